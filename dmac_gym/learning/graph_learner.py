"""Trains the graph policy by the gradient of the true cost, taken through the simulator."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np
import torch
from stable_baselines3.common.logger import Logger
from torch import Tensor

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import describe, notify
from dmac_gym._support.memory import require_memory
from dmac_gym._support.versions import library_versions
from dmac_gym.controllers import graph_network as graph
from dmac_gym.game.protocol import Side
from dmac_gym.game.rules import Rules
from dmac_gym.learning.options import TrainingOptions
from dmac_gym.learning.simulator import Simulator
from dmac_gym.learning.soap import Soap
from dmac_gym.learning.torch_plant import Episode, PlantState, TorchPlant
from dmac_gym.networks import Network, load_network
from dmac_gym.policies.policy_file import GraphWeights
from dmac_gym.policies.sources import disturbance_source
from dmac_gym.tasks.table import BENCHMARK_TASKS
from dmac_gym.tasks.v1 import LocalUnits
from dmac_gym.theory.gains import lower_bound
from dmac_gym.theory.spectrum import lowest_mode

NODES = 72  # of one update's networks together; each task is played on each of them
NETWORKS_EVERY = 2  # updates
COMPILED_FROM = 10_000_000  # samples. Compiling takes a minute or two, and more than halves the rest.
MOST_GRADIENT = 0.5
ATTACKS, ATTACK_STEPS, ATTACK_EVERY = 24, 300, 4
ATTACK_NODES = 200  # a large network of the user's has fewer attacks
SAMPLE_BYTES = 4000  # what the gradient keeps of one node's step
ATTACKS_FROM = 0.3  # they begin after this share of the run, as an early policy's weak spots do not last
ALLOWED_GAIN = 0.97  # times the lower bound. It is below 1, since so short an attack cannot reach the bound.
ATTACK_WEIGHT = 9.0


class GraphLearner:
    """With no `network`, the updates draw new small ones, so that the policy fits any."""

    takes_callbacks = False

    def __init__(self, side: Side, network: Network | None, options: TrainingOptions, seed: int) -> None:
        network = None if options.network is None else network
        self.network, self.options, self.steps, self._updates = network, options.filled(), 0, 0
        self.logger, self._rng = Logger(None, []), np.random.default_rng(seed)
        assert self.options.layers is not None
        samples = (network.n_nodes if network else NODES) * (
            len(options.tasks) * options.horizon + ATTACK_STEPS
        )
        require_memory(
            SAMPLE_BYTES * samples, "an update", "train on a smaller network, since the policy fits any"
        )
        self._weights = _first_weights(self.options.layers[0], self._rng)
        self._optimiser = Soap(self._weights.values())
        self._attacks: list[TrainingAttack] = []
        self._step: Any = None if (self.options.steps or 0) >= COMPILED_FROM else _step  # None until compiled
        self._pushes = self.options.disturbances
        if self.network:  # a long recording is then read only once
            self._pushes = [disturbance_source(each, self.network) for each in self._pushes]
        self._sim = self._simulator()  # options that do not fit fail now, not mid-run

    @staticmethod
    def check(options: TrainingOptions) -> None:
        if options.role == "adversary" or options.observation != "local":
            raise ValueError("the graph view trains a controller on the local observation; use another view")
        if options.task not in (None, *BENCHMARK_TASKS):
            raise ValueError(f"the graph view trains on the -v1 tasks, and {options.task} is not one of them")
        if options.layers is not None and (len(options.layers) != 1 or options.layers[0] < graph.SHARED):
            raise ValueError(
                f"the graph view has one layer, of at least {graph.SHARED}; give layers such as (32,)"
            )
        if options.network is None and (options.candidates, options.models, options.b) != (None, None, None):
            raise ValueError("candidates, models and b are for a network that you name; give one")

    @staticmethod
    def usual_network(options: TrainingOptions) -> None:
        return None

    def learn(
        self, steps: int, done: float, advance: Callable[[], None], callbacks: Sequence[Any] = ()
    ) -> bool:
        """Train for at least `steps` samples."""
        assert self.options.steps and self.options.learning_rate
        end = self.steps + steps
        while self.steps < end:
            done = min(self.steps / self.options.steps, 1)
            self._optimiser.param_groups[0]["lr"] = self.options.learning_rate * min(
                1.3 * (1 - done) + 0.01, 1
            )
            sim = self._sim = self._sim if self._updates % NETWORKS_EVERY else self._simulator()
            sim.reset(int(self._rng.integers(2**40)))
            try:  # compiling is lazy, so it can fail in any step, forwards or backwards
                self._step = self._step or torch.compile(_step, dynamic=True, fullgraph=True)
                self._find_gradient(sim, done)
            except Exception as error:
                if self._step is _step:
                    raise
                notify(
                    f"training goes on more slowly, since torch cannot compile here ({describe(error):.200})"
                )
                self._step = _step
                self._find_gradient(sim, done)
            self.steps += sim.horizon * len(sim.batch)
            if torch.nn.utils.clip_grad_norm_(self._weights.values(), MOST_GRADIENT).isfinite():
                self._optimiser.step()
            self._updates += 1
            advance()
        return True

    def weights(self) -> GraphWeights:
        record = {"options": self.options.record(), "seed": self.options.seed, "steps": self.steps}
        arrays = {name: weight.detach().numpy().copy() for name, weight in self._weights.items()}
        return GraphWeights(arrays, record | {"versions": library_versions()})

    def state(self) -> dict[str, Any]:
        return {"steps": self.steps, "parameters": self._weights, "optimiser": self._optimiser.state_dict()}

    def restore(self, state: dict[str, Any]) -> None:
        self.steps = state["steps"]
        for name, weight in self._weights.items():
            weight.data.copy_(state["parameters"][name])
        self._optimiser.load_state_dict(state["optimiser"])

    def _simulator(self) -> Simulator:
        options, networks = self.options, list[Network]()
        while sum(network.n_nodes for network in networks) < NODES:
            networks.append(self.network or random_network(self._rng, 20))
        rules = {"horizon": options.horizon, "power": options.power, **options.rules.flaws()}
        pushes = self._pushes
        return Simulator(options.tasks, networks, disturbance=pushes if pushes[1:] else pushes[0], **rules)

    def _find_gradient(self, sim: Simulator, done: float) -> None:
        """Of the mean of log(cost/optimum). The logarithm keeps one bad episode from ruling the update."""
        self._optimiser.zero_grad()
        loss = (self._costs(sim.plant, sim.episode) / sim.optimum).log().mean()
        if self.options.role == "game" and done >= ATTACKS_FROM and self._updates % ATTACK_EVERY == 0:
            self._meet_attacks()
        loss.backward()

    def _costs(self, plant: TorchPlant, episode: Episode) -> Tensor:
        """Each part's cost over the episode."""
        episode.w.requires_grad_()  # always, so that one compiled step serves the attacks too
        state, memory, costs = plant.start(episode), None, []
        for t in range(len(episode.a)):
            step = self._step if t > 1 else _step  # at first, some tensors have no gradient yet
            state, memory, cost = step(self._weights, plant, state, memory, *episode.at(t))
            costs.append(cost)
        return torch.stack(costs).sum(0)

    def _meet_attacks(self) -> None:
        """Add the gradient of the attacks' excess gain to the policy's, and move each attack uphill."""
        attacks, rules = self._attacks, Rules(horizon=ATTACK_STEPS, power=self.options.power)
        count = ATTACKS if self.network is None else min(ATTACKS, 1 + ATTACK_NODES // self.network.n_nodes)
        while len(attacks) < count:
            attacks.append(TrainingAttack.drawn(self.network or random_network(self._rng, 12), self._rng))
        plant = TorchPlant([LocalUnits(each.network, rules) for each in attacks], torch.float32, "cpu")
        tensor, sizes = plant.units.tensor, [each.network.n_nodes for each in attacks]
        energies = rules.power * ATTACK_STEPS * np.array(sizes)
        w = tensor(np.hstack([each.signal for each in attacks]) * np.repeat(energies**0.5, sizes))
        a = tensor(np.concatenate([each.a for each in attacks])).expand(w.shape)
        costs = self._costs(plant, Episode(a, w, w.new_zeros((len(w) + 1, sum(sizes)))))
        ratios = (costs / tensor(energies)).sqrt() / tensor([each.bound for each in attacks])
        # An attack below the allowed gain still needs its gradient, so it keeps a tiny weight.
        weight = torch.where(ratios > ALLOWED_GAIN, 1, 1e-4)
        (ATTACK_WEIGHT * weight * ratios.log()).mean().backward()
        assert w.grad is not None
        for each, gradient, ratio in zip(attacks, w.grad.split(sizes, dim=1), ratios.tolist(), strict=True):
            each.climb(gradient.numpy(), ratio)
        # The weakest of those that have had time to climb makes way for a new one.
        if grown := [each for each in attacks if each.age > 6]:
            attacks.remove(min(grown, key=lambda each: each.ratio - each.age / 1000))


def _step(
    weights: Any, plant: TorchPlant, state: PlantState, memory: Any, *given: Tensor
) -> tuple[PlantState, Any, Tensor]:
    actions, memory = graph.act(torch, weights, *state.rows, plant.units.edge_index, memory)
    state, cost = plant.step(state, actions, *given)
    return state, memory, cost


@dataclass(eq=False)
class TrainingAttack:
    """Leaks and a disturbance of unit energy, which climbs towards the policy's worst case."""

    network: Network
    bound: float
    a: Floats
    signal: Floats
    age: int = 0
    ratio: float = 0.0  # of its last gain to the lower bound

    @classmethod
    def drawn(cls, network: Network, rng: np.random.Generator) -> "TrainingAttack":
        """A slow push on the plant's weakest mode, with a wave that may mislead the policy."""
        a = np.where(rng.random(network.n_nodes) < rng.choice([0, 0, 0.3]), network.lowest, network.highest)
        t = np.arange(1, ATTACK_STEPS + 1)[:, None]
        wave = np.cos(t * rng.choice([0, 0.1, 1]) * rng.uniform(0, np.pi) + rng.uniform(0, 2 * np.pi, len(a)))
        signal = (
            np.sin(np.pi * t / (ATTACK_STEPS + 1))
            * lowest_mode(network, a)[1]
            * (1 + rng.uniform(0, 2) * wave)
        )
        return cls(network, lower_bound(network), a, _unit(signal))

    def climb(self, gradient: Floats, ratio: float) -> None:
        self.age, self.ratio = self.age + 1, ratio
        if np.isfinite(gradient).all():
            self.signal = _unit(self.signal + _unit(gradient.astype(float)))


def random_network(rng: np.random.Generator, most_nodes: int) -> Network:
    """A tree, a grid or a tree with loops. Most have the slow candidates, and some have drawn ones."""
    nodes, seed = int(rng.integers(most_nodes // 4, most_nodes + 1)), int(rng.integers(2**31))
    match rng.choice(["binary", "tree", "loops", "grid"], p=[0.35, 0.25, 0.2, 0.2]):
        case "binary":
            shape = nx.full_rary_tree(2, nodes)
        case "grid":
            shape = nx.grid_2d_graph(rows := math.isqrt(nodes), nodes // rows)
        case kind:
            shape = nx.random_labeled_tree(nodes, seed=seed)
            shape.add_edges_from(
                rng.choice(nodes, 2, replace=False) for _ in range(nodes // 3 * (kind == "loops"))
            )
    # In a new order, so that a drain may be anywhere.
    shape = nx.relabel_nodes(shape, dict(zip(shape, rng.permutation(len(shape)).tolist(), strict=True)))
    return load_network(shape, candidates="slow" if rng.random() < 0.85 else None, seed=seed)


def _first_weights(width: int, rng: np.random.Generator) -> dict[str, Tensor]:
    """Random weights, biased to give a gentle flow from high levels to low, and running means."""
    arrays = {name: rng.normal(0, shape[0] ** -0.5, shape) for name, shape in graph.shapes(width).items()}
    arrays["sizes"][:5, :5] += np.diag([0.3, 1, 1, 5, 5])
    arrays["averages"] = 0.1 * arrays["averages"] + np.eye(graph.PRESENT)[:, [0, 0, 1, 1, 1, 2, 2, 2]]
    arrays["hidden_bias"] = np.r_[np.zeros(width), np.linspace(-2, 1, width)]
    arrays["gates"] *= 0.02
    arrays["gates_bias"] = np.r_[0.5, np.zeros(graph.SIGNALS - 1), 0, -1, 0, -0.8, -1.6, 0, -0.8, -1.6]
    return {
        name: torch.tensor(array, dtype=torch.float32, requires_grad=True) for name, array in arrays.items()
    }


def _unit(signal: Floats) -> Floats:
    return signal / (np.linalg.norm(signal) or 1)
