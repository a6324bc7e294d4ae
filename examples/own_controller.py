"""Write a controller by hand, find its worst case, and bound that with the shield.

python examples/own_controller.py [the attack's iterations]
"""

import sys

import numpy as np

import dmac_gym
from dmac_gym import analysis

iterations = int(sys.argv[1]) if len(sys.argv) > 1 else None
network = dmac_gym.load_network("tree:7")
source, target = network.edges.T


def level_out(observation: np.ndarray) -> np.ndarray:
    """Each pipe carries material from its fuller end to its emptier one."""
    level = observation[:, dmac_gym.FEATURES.index("level")]
    return 0.2 * (level[source] - level[target])


safe = dmac_gym.shielded(level_out)
print(dmac_gym.compare(network, ["minimax", level_out, safe, "hindsight"], ["noise", "step", "sine"]))
for name, controller in {"bare": level_out, "shielded": safe}.items():
    worst = analysis.attack(network, controller, iterations=iterations)
    print(f"{name}: the attack finds a gain of {worst.gain:.2f}")
