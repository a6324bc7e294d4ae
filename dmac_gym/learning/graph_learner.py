"""Trains the graph policy by the gradient of the true cost, taken through the simulator."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.logger import Logger
from torch import Tensor

from dmac_gym._support.checks import describe, notify
from dmac_gym._support.memory import require_memory
from dmac_gym.controllers import graph_network as graph
from dmac_gym.game.protocol import Side
from dmac_gym.game.rules import Rules
from dmac_gym.learning.gain_attacks import ATTACK_STEPS, GainAttacks
from dmac_gym.learning.options import TrainingOptions
from dmac_gym.learning.score_attacks import ScoreAttacks
from dmac_gym.learning.simulator import Simulator
from dmac_gym.learning.small_networks import random_network
from dmac_gym.learning.soap import Soap
from dmac_gym.learning.torch_plant import PlantState, TorchPlant, given_at
from dmac_gym.networks import Network
from dmac_gym.policies.policy_file import GraphWeights, library_versions
from dmac_gym.policies.sources import disturbance_source
from dmac_gym.tasks.table import BENCHMARK_TASKS

NODES = 72  # of one update's networks together; each task is played on each of them
NETWORKS_EVERY = 2  # updates
COMPILED_FROM = 10_000_000  # samples. Compiling takes a minute or two, and more than halves the rest.
MOST_GRADIENT = 0.5
SAMPLE_BYTES = 4000  # what the gradient keeps of one node's step
ADVERSARIES: dict[str, type[GainAttacks | ScoreAttacks]] = {"gain": GainAttacks, "score": ScoreAttacks}
ATTACKS_FROM = 0.3  # they begin after this share of the run, as an early policy's weak spots do not last


class GraphLearner:
    """With no `network`, the updates draw new small ones, so that the policy fits any."""

    takes_callbacks = False

    def __init__(self, side: Side, network: Network | None, options: TrainingOptions, seed: int) -> None:
        network = None if options.network is None else network
        self.network, self.options, self.steps, self._updates = network, options.filled(), 0, 0
        self.logger, self._rng = Logger(None, []), np.random.default_rng(seed)
        assert self.options.layers is not None
        nodes, steps = network.n_nodes if network else NODES, len(options.tasks) * options.horizon
        remedy = "train on a smaller network, since the policy fits any"
        require_memory(SAMPLE_BYTES * nodes * (steps + ATTACK_STEPS), "an update", remedy)
        self._weights = _first_weights(self.options.layers[0], self._rng)
        self._optimiser = Soap(self._weights.values())
        rules = Rules(gamma=0, initial_std=0, horizon=options.horizon, power=options.power)
        self._adversary = ADVERSARIES[options.objective](network, rules, self._rng)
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
            share = min(1.3 * (1 - done) + 0.01, 1)
            self._optimiser.param_groups[0]["lr"] = self.options.learning_rate * share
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
        policy = {"steps": self.steps, "parameters": self._weights, "optimiser": self._optimiser.state_dict()}
        return policy | {"attacks": self._adversary.state()}

    def restore(self, state: dict[str, Any]) -> None:
        self.steps = state["steps"]
        for name, weight in self._weights.items():
            weight.data.copy_(state["parameters"][name])
        self._optimiser.load_state_dict(state["optimiser"])
        self._adversary.restore(state.get("attacks", []))  # a checkpoint of release 0.3 has none

    def _simulator(self) -> Simulator:
        options, networks = self.options, list[Network]()
        while sum(network.n_nodes for network in networks) < NODES:
            networks.append(self.network or random_network(self._rng, 20))
        rules = {"horizon": options.horizon, "power": options.power, **options.rules.flaws()}
        pushes = self._pushes
        return Simulator(options.tasks, networks, disturbance=pushes if pushes[1:] else pushes[0], **rules)

    def _find_gradient(self, sim: Simulator, done: float) -> None:
        """The loss is the mean of log(cost/optimum), so that one bad episode cannot rule the update."""
        self._optimiser.zero_grad()
        ratios = self._costs(sim.plant, sim.episode) / sim.optimum
        loss = ratios.clamp(min=1e-3).log().mean()  # an episode with no pushes may cost nothing
        if self.options.role == "game" and done >= ATTACKS_FROM:
            self._adversary.add_gradient(self._updates, self._costs, self.weights)
        loss.backward()

    def _costs(self, plant: TorchPlant, episode: Any) -> Tensor:
        """Each part's cost over the episode."""
        episode.w.requires_grad_()  # always, so that one compiled step serves the attacks too
        state, memory, costs = plant.start(episode), None, []
        for t in range(len(episode.a)):
            step = self._step if t > 1 else _step  # at first, some tensors have no gradient yet
            state, memory, cost = step(self._weights, plant, state, memory, *given_at(episode, t))
            costs.append(cost)
        return torch.stack(costs).sum(0)


def _step(
    weights: Any, plant: TorchPlant, state: PlantState, memory: Any, *given: Tensor
) -> tuple[PlantState, Any, Tensor]:
    actions, memory = graph.act(torch, weights, *state.rows, plant.units.edge_index, memory)
    state, cost = plant.step(state, actions, *given)
    return state, memory, cost


def _first_weights(width: int, rng: np.random.Generator) -> dict[str, Tensor]:
    """Random weights, biased to give a gentle flow from high levels to low, and running means."""
    arrays = {name: rng.normal(0, shape[0] ** -0.5, shape) for name, shape in graph.shapes(width).items()}
    arrays["sizes"][:5, :5] += np.diag([0.3, 1, 1, 5, 5])
    arrays["averages"] = 0.1 * arrays["averages"] + np.eye(graph.PRESENT)[:, [0, 0, 1, 1, 1, 2, 2, 2]]
    arrays["hidden_bias"] = np.r_[np.zeros(width), np.linspace(-2, 1, width)]
    arrays["gates"] *= 0.02
    arrays["gates_bias"] = np.r_[0.5, np.zeros(graph.SIGNALS - 1), 0, -1, 0, -0.8, -1.6, 0, -0.8, -1.6]
    return {name: torch.tensor(array, dtype=torch.float32).requires_grad_() for name, array in arrays.items()}
