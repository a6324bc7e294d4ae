"""Write a controller by hand, find its worst score, and raise that with the guard.

python examples/own_controller.py [the attack's iterations]
"""

import sys

import numpy as np

import dmac_gym

iterations = int(sys.argv[1]) if len(sys.argv) > 1 else None
network = dmac_gym.load_network("tree:7", candidates="slow")
source, target = network.edges.T


def level_out(observation: np.ndarray) -> np.ndarray:
    """Each pipe carries water from its fuller end to its emptier one."""
    level = observation[..., dmac_gym.FEATURES.index("level")]
    return 0.2 * (level[..., source] - level[..., target])


for name, controller in {"bare": level_out, "guarded": dmac_gym.guarded(level_out)}.items():
    score = dmac_gym.benchmark(controller, tasks="Mixed-v1").score
    found = dmac_gym.analysis.attack(network, controller, objective="score", iterations=iterations)
    print(f"{name}: it scores {score:.3f}, and the attack finds a worst score of {found.score:.3f}")
