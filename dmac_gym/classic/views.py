"""How a policy's neural network meets the game: what it is fed, and what its outputs mean.

Training and the saved policy use the same view, so they cannot drift apart. Observations are
`(K, N, columns)`. The network's inputs and outputs have `agents` rows per copy, and `scale` is the size of a
learner's action at an output of 1. A controller's view also passes gradients back, for the attack.
"""

from typing import TypeAlias

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym.classic import node_features as nodes
from dmac_gym.game.dynamics.kernels import DEGREE, LEVEL, PREVIOUS_LEVEL, TRUE_A, B
from dmac_gym.game.protocol import Side
from dmac_gym.game.spaces import observation_shape
from dmac_gym.networks import Network
from dmac_gym.theory.operators import downhill_flows, net_outflows

VIEWS = ("shared", "whole")
View: TypeAlias = "SharedController | SharedAdversary | Whole"
Gradients: TypeAlias = tuple[Floats, Floats]  # by the observations, and by the outputs


class SharedController:
    """Every node turns its own signals into a potential, and u = −Bᵀv, as in the paper."""

    n_inputs, n_outputs, scale = nodes.N_FEATURES, 3, 1.0

    def __init__(self, network: Network) -> None:
        self.network, self.agents = network, network.n_nodes

    def inputs(self, observations: Floats) -> Floats:
        return _node_features(_rows(observations))

    def actions(self, observations: Floats, outputs: Floats) -> Floats:
        v = np.empty(observations.shape[:2])
        nodes.potential(_rows(observations), outputs, v.ravel())
        return downhill_flows(self.network, v, np.float32)

    def actions_adjoint(self, observations: Floats, outputs: Floats, d_actions: Floats) -> Gradients:
        d_observations, d_outputs = np.zeros_like(observations), np.empty_like(outputs)
        d_v = net_outflows(self.network, d_actions).ravel()
        nodes.potential_adjoint(_rows(observations), outputs, d_v, _rows(d_observations), d_outputs)
        return d_observations, d_outputs

    def inputs_adjoint(self, observations: Floats, d_inputs: Floats, d_observations: Floats) -> None:
        """Add to `d_observations` the gradient that arrives through the inputs."""
        nodes.node_features_adjoint(_rows(observations), d_inputs, _rows(d_observations))


class SharedAdversary:
    """Every node mixes a steady push with feedback on its last two levels.

    Feedback through 1/(1 − a), cut back to the power limit, is a power iteration towards the network's
    weakest mode. That lets a local rule find a global direction.
    """

    n_inputs, n_outputs, scale = nodes.N_FEATURES + 3, 3, 1.0

    def __init__(self, network: Network, power: float) -> None:
        self.agents, self.amplitude = network.n_nodes, power**0.5

    def inputs(self, observations: Floats) -> Floats:
        rows = _rows(observations)
        a = rows[:, TRUE_A]
        stiffness = (1 - a) ** 2 + rows[:, B] ** 2 * rows[:, DEGREE] + 1e-14
        size = np.log1p(np.abs(rows[:, LEVEL]) / self.amplitude)
        extra = [2 * a - 1, -0.4 * np.log(stiffness) - 1, 0.5 * size - 1]
        return np.column_stack([_node_features(rows), *extra])

    def actions(self, observations: Floats, outputs: Floats) -> Floats:
        rows = _rows(observations)
        feedback = outputs[:, 1] * rows[:, LEVEL] + outputs[:, 2] * rows[:, PREVIOUS_LEVEL]
        w: Floats = self.amplitude * outputs[:, 0] + feedback / np.maximum(1 - rows[:, TRUE_A], 1e-7)
        return w.reshape(observations.shape[:2])


class Whole:
    """One neural network sees every node and sets every action. It fits only networks of one size."""

    agents = 1

    def __init__(self, network: Network, side: Side, observation: str, power: float) -> None:
        self.n_inputs = int(np.prod(observation_shape(network, side, observation)))
        self.n_outputs = network.n_edges if side == "controller" else network.n_nodes
        self.scale: float = 4 * power**0.5 if side == "controller" else (network.n_nodes * power) ** 0.5
        levels = [LEVEL] if side == "controller" else [LEVEL, -1]
        self.columns = slice(None) if observation == "local" else levels

    def inputs(self, observations: Floats) -> Floats:
        return observations[..., self.columns].reshape(len(observations), -1)

    def actions(self, observations: Floats, outputs: Floats) -> Floats:
        return self.scale * outputs

    def actions_adjoint(self, observations: Floats, outputs: Floats, d_actions: Floats) -> Gradients:
        return np.zeros_like(observations), self.scale * d_actions

    def inputs_adjoint(self, observations: Floats, d_inputs: Floats, d_observations: Floats) -> None:
        d_observations[..., self.columns] += d_inputs.reshape(*observations.shape[:2], -1)


def make_view(view: str, side: Side, network: Network, observation: str, power: float) -> View:
    if view == "whole":
        return Whole(network, side, observation, power)
    return SharedController(network) if side == "controller" else SharedAdversary(network, power)


def _rows(observations: Floats) -> Floats:
    return observations.reshape(-1, observations.shape[-1])


def _node_features(rows: Floats) -> Floats:
    features = np.empty((nodes.N_FEATURES, len(rows)), np.float32)
    nodes.node_features(rows, features)
    return features.T
