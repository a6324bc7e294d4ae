"""Three controllers on a plant that is not ours and is not linear, simulated by python-control.

python examples/square_root_tanks.py

A real tank drains by the square root of its depth. Near its target depth that is almost a linear leak, whose
`a` depends on whether a second outlet is open. Those two values are the candidates. The proofs are for the
linear plant, so here even the guard promises nothing: this shows only what happens.
"""

import control
import numpy as np
from matplotlib.figure import Figure

import dmac_gym

NAMES, PIPES, B = ["Lund", "Dalby", "Eslöv", "Höör"], np.array([(0, 1), (0, 2), (2, 3)]), 0.07
TARGET, STEPS = 12.0, 200  # the depth, in the unit of the levels
# A tank loses outlet·√depth in a step. Each has one of its two outlets, and the controller is not told which.
OUTLETS = np.array([[2.5, 0.15], [8.0, 2.5], [2.5, 0.15], [2.5, 0.15]])
TRUE_OUTLETS = OUTLETS[range(4), [1, 0, 1, 0]]
network = dmac_gym.Network(PIPES, np.exp(-OUTLETS / (2 * np.sqrt(TARGET))), b=B, labels=NAMES)


def rates(t, depths, inputs, _):
    """How fast each depth changes. A steady supply would hold it at the target."""
    flows, rain = np.split(inputs, [len(PIPES)])
    drained = TRUE_OUTLETS * (np.sqrt(depths.clip(0)) - np.sqrt(TARGET))
    return network.input_matrix @ flows + rain - drained


plant = control.nlsys(rates, inputs=len(PIPES) + len(NAMES), states=len(NAMES))


def close_the_loop(controller, rain):
    """The depths, and the cost of each step."""
    live, depths, costs = dmac_gym.deploy(controller, network), [np.full(len(NAMES), TARGET)], []
    for shower in rain:
        flows = live.step(levels := depths[-1] - TARGET)
        held = np.tile(np.r_[flows, shower], (2, 1)).T  # the inputs stay the same through a step
        depths.append(control.input_output_response(plant, [0, 1], held, depths[-1]).states[:, -1])
        costs.append(levels @ levels + flows @ flows)
    return np.array(depths), np.array(costs)


rain = np.random.default_rng(0).normal(0, 0.1, (STEPS, len(NAMES)))
rain[20:70, 0] += 0.6  # a storm over Lund
rain[100:150, 2] -= 0.4  # and a high demand in Eslöv
figure = Figure((10, 3), layout="constrained")
*tanks, total = figure.subplots(1, 3)
for controller in ("minimax", "mpc", "mpc-guarded", "zero"):
    depths, costs = close_the_loop(controller, rain)
    style = {"label": controller, "linestyle": "--" if controller == "mpc-guarded" else "-"}
    for panel, node in zip(tanks, (0, 2), strict=True):
        panel.plot(depths[:, node], **style)
        panel.set(title=f"depth in {NAMES[node]}", xlabel="step")
    total.plot(costs.cumsum(), **style)
    print(f"{controller} costs {costs.sum():.0f}")
total.set(title="cost so far", xlabel="step")
total.legend(frameon=False)
figure.savefig("square-root-tanks.png", dpi=130)
