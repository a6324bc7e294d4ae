"""Makes the shipped `learned`: one shared controller for all disturbances.

With seed 0 it takes about 11 minutes on one core. To ship it, copy it to dmac_gym/classic/shipped.

Each step descends two losses, by exact gradients through the dynamics:

- the cost under noise, step and sine, each relative to minimax's on the same draws;
- the excess of the attacked gain over the lower bound, on a pool of small networks whose disturbances
  climb their own gradients meanwhile.
"""

from dataclasses import asdict, dataclass
from itertools import pairwise
from pathlib import Path

import networkx as nx
import numpy as np
import torch
import typer
from rich.progress import track

from dmac_gym import Network, load_network
from dmac_gym._support.arrays import Floats, Ints
from dmac_gym._support.threads import one_blas_thread
from dmac_gym.analysis import lower_bound
from dmac_gym.attack.rollouts import Rollout, cost_gradient, roll_out
from dmac_gym.classic.mlp import Mlp
from dmac_gym.classic.policy import LearnedPolicy, Weights
from dmac_gym.classic.views import SharedController
from dmac_gym.game.dynamics.kernels import LEVEL
from dmac_gym.game.episodes import play
from dmac_gym.game.game import Game
from dmac_gym.game.rules import Rules
from dmac_gym.game.scenario import unchecked
from dmac_gym.networks.admissible import b_limit
from dmac_gym.policies.players import Player, make_opponent
from dmac_gym.policies.policy_file import library_versions, write_weights

HORIZON = 100
RULES = Rules(horizon=HORIZON, gamma=0, initial_std=0)
DISTURBANCES = {"noise": 1.5, "step": 1.0, "sine": 1.5}  # with their weights in the loss


@dataclass(frozen=True)
class Options:
    seed: int = 0
    steps: int = 3000
    width: int = 32
    learning_rate: float = 4e-3
    nodes: int = 300  # in each step's networks
    arenas: int = 6
    allowed_gain: float = 1.05  # times the lower bound
    robustness: float = 2.0  # the weight of the second loss


def random_graph(nodes: int, rng: np.random.Generator) -> nx.Graph:
    seed = int(rng.integers(2**31))
    tree = nx.random_labeled_tree(nodes, seed=seed)
    match rng.choice(["binary", "tree", "loops", "grid", "path", "hubs"], p=[0.15, 0.15, 0.3, 0.2, 0.1, 0.1]):
        case "binary":
            return nx.full_rary_tree(2, nodes)
        case "loops":
            return nx.compose(tree, nx.gnm_random_graph(nodes, int(1.5 * nodes * rng.random()), seed=seed))
        case "grid" if nodes > 3:
            return nx.grid_2d_graph(int(nodes**0.5), nodes // int(nodes**0.5))
        case "path":
            return nx.path_graph(nodes)
        case "hubs":
            return nx.barabasi_albert_graph(nodes, 1, seed=seed) if nodes > 31 else nx.star_graph(nodes - 1)
    return tree


def random_parts(sizes: list[int], rng: np.random.Generator) -> list[Network]:
    """Networks that share one b, so that they can be joined. It is usually the default."""
    b = rng.choice([0.1, rng.uniform(0.02, 0.2)], p=[0.6, 0.4])
    parts: list[Network] = []
    for size in sizes:
        graph = random_graph(size, rng)
        while b > 0.9 * b_limit(max(degree for _, degree in graph.degree)):
            graph = random_graph(size, rng)
        models = int(rng.choice([2, 3, 5], p=[0.7, 0.2, 0.1]))
        parts.append(load_network(graph, b=float(b), models=models, seed=int(rng.integers(2**31))))
    return parts


def join(parts: list[Network]) -> Network:
    offsets = np.cumsum([0, *(part.n_nodes for part in parts[:-1])])
    edges = np.vstack([part.edges + offset for part, offset in zip(parts, offsets, strict=True)])
    rows = [row for part in parts for row in part.candidates]
    return Network(edges, rows, b=parts[0].b)


def backward(player: Player, rollout: Rollout, node_weights: Floats, gradients: list[Floats]) -> Floats:
    """Add to `gradients` those of the cost weighted by `(K, N)` weights. Returns the plain cost's by w."""
    policy, scale = player.policy, node_weights.reshape(-1, 1).astype(np.float32)
    assert isinstance(policy, LearnedPolicy)

    def pullback(t: int, d_actions: Floats, _: None) -> tuple[Floats, None]:
        d_observations, layer_inputs, d_sums = policy.gradients(rollout.observations[t], d_actions)
        for layer, (inputs, d_sum) in enumerate(zip(layer_inputs, d_sums, strict=True)):
            weighted = d_sum * scale
            gradients[layer] += inputs.T @ weighted
            gradients[len(d_sums) + layer] += weighted.sum(axis=0)
        return d_observations, None

    return cost_gradient(rollout, pullback)


def average_loss(
    weights: Weights, network: Network, rng: np.random.Generator, gradients: list[Floats]
) -> Floats:
    """The costs relative to minimax's, whose gradient it adds to `gradients`."""
    count = len(DISTURBANCES)
    a, w, baseline = (
        np.empty((count, network.n_nodes)),
        np.empty((HORIZON, count, network.n_nodes)),
        np.zeros(count),
    )
    for k, name in enumerate(DISTURBANCES):
        game = Game(network, 1, RULES)
        game.seed({0: int(rng.integers(2**31))})
        for t, step in enumerate(
            play(Player(game, "controller", "minimax"), make_opponent(game, "controller", name))
        ):
            w[t, k] = game.plant.last_w[0]
            baseline[k] += step.outcome.cost[0]
        a[k] = game.plant.a[0]
    player = Player(Game(network, count, RULES), "controller", weights)
    rollout = roll_out(player, unchecked(a, w))
    backward(
        player, rollout, np.repeat(np.array([*DISTURBANCES.values()]) / baseline, network.n_nodes), gradients
    )
    return rollout.cost / baseline


class Arena:
    """Many small networks, joined so that they step as one, each under its own climbing attack."""

    def __init__(self, weights: Weights, nodes: int, rng: np.random.Generator) -> None:
        sizes = np.exp(rng.uniform(np.log(2), np.log(20), nodes // 7)).astype(int).tolist()
        parts = random_parts(sizes, rng)
        self.rng, self.network = rng, join(parts)
        self.part: Ints = np.repeat(np.arange(len(parts)), [part.n_nodes for part in parts])
        self.bound = np.array([lower_bound(part) for part in parts])
        self.player = Player(Game(self.network, 2, RULES), "controller", weights)
        self.a = np.empty((2, self.network.n_nodes))
        self.w: Floats = np.zeros((HORIZON, *self.a.shape))
        self.velocity = np.zeros_like(self.w)
        self.ratio = np.zeros((2, len(parts)))
        self.restart(np.ones(self.a.shape, dtype=bool))

    def restart(self, which: np.ndarray) -> None:
        """New models and signals for these `(2, N)` nodes."""
        network, rng = self.network, self.rng
        drawn = network.candidates[
            np.arange(network.n_nodes), rng.integers(network.n_candidates, size=self.a.shape)
        ]
        a = np.where(
            rng.random(self.a.shape) < rng.random(self.ratio.shape)[:, self.part] * 1.5,
            network.highest,
            drawn,
        )
        frequency = (np.pi * rng.random(self.ratio.shape) ** 4)[:, self.part]
        w = np.cos(frequency * np.arange(HORIZON)[:, None, None]) * rng.normal(1, 1, a.shape) / (1 - a)
        w += rng.standard_normal(w.shape)
        self.a[which], self.w[:, which], self.velocity[:, which] = a[which], w[:, which], 0
        self.w = self.unit(self.w)

    def restart_weaker(self) -> None:
        """Of each network's two attacks, the stronger goes on."""
        self.restart((np.arange(2)[:, None] == self.ratio.argmin(axis=0))[:, self.part])

    def by_part(self, values: Floats, part: Ints) -> Floats:
        return np.stack([np.bincount(part, row) for row in values.sum(axis=0)])

    def unit(self, w: Floats) -> Floats:
        length: Floats = np.sqrt(self.by_part(w * w, self.part) + 1e-300)[:, self.part]
        return w / length

    def step(self, options: Options, gradients: list[Floats]) -> None:
        rollout = roll_out(self.player, unchecked(self.a, self.w))
        cost = self.by_part(rollout.observations[..., LEVEL] ** 2, self.part)
        cost += self.by_part(rollout.u**2, self.part[self.network.edges[:, 0]])
        self.ratio = np.sqrt(cost) / self.bound
        # The loss is the mean of 10·excess², and this is its slope by each cost.
        excess = np.clip(self.ratio - options.allowed_gain, 0, 0.3)
        slope = options.robustness * 10 * excess * self.ratio / cost / len(self.bound)
        d_w = backward(self.player, rollout, slope[:, self.part], gradients)
        d_w -= self.w * self.by_part(d_w * self.w, self.part)[:, self.part]
        self.velocity = 0.7 * self.velocity + self.unit(d_w)
        self.w = self.unit(self.w + self.rng.choice([0.02, 0.1]) * self.velocity)


def train(options: Options) -> Weights:
    rng = np.random.default_rng(options.seed)
    sizes = [SharedController.n_inputs, options.width, options.width, SharedController.n_outputs]
    layers = [rng.normal(0, n**-0.5, (n, m)).astype(np.float32) for n, m in pairwise(sizes)]
    layers[-1] *= 0.01  # outputs of 0 are close to the minimax controller
    mlp = Mlp(layers, [np.zeros(size, np.float32) for size in sizes[1:]], ["tanh"] * 3)
    record = {"recipe": "training/classic/learned.py", **asdict(options), "versions": library_versions()}
    weights = Weights("controller", "shared", mlp, record=record)

    parameters = [torch.from_numpy(array) for array in (*mlp.weights, *mlp.biases)]  # they share memory
    optimiser = torch.optim.Adam(parameters, options.learning_rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, options.steps)
    arenas = [Arena(weights, options.nodes, rng) for _ in range(options.arenas)]
    ratios = []
    for step in track(range(options.steps), "training"):
        gradients: list[Floats] = [np.zeros_like(parameter.numpy()) for parameter in parameters]
        ratios.append(
            average_loss(weights, join(random_parts([options.nodes // 3] * 3, rng)), rng, gradients)
        )
        visit, turn = divmod(step, options.arenas)
        age = (visit + 20 * turn) % 120
        if age == 0:
            arenas[turn] = Arena(weights, options.nodes, rng)
        elif age % 30 == 0:
            arenas[turn].restart_weaker()
        arenas[turn].step(options, gradients)

        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = torch.from_numpy(gradient)
        torch.nn.utils.clip_grad_norm_(parameters, 0.5)
        optimiser.step()
        schedule.step()
        if (step + 1) % 100 == 0:
            gains = np.concatenate([arena.ratio.max(axis=0) for arena in arenas])
            costs, worst = np.mean(ratios[-100:], axis=0), np.quantile(gains, [0.5, 0.95, 1])
            print(f"{step + 1}: cost {costs.round(3)}; gain median, 95%, most {worst.round(3)}", flush=True)
    return weights


def main(seed: int = 0, steps: int = Options.steps, out: Path = Path("runs/learned.npz")) -> None:
    torch.set_num_threads(1)
    with one_blas_thread():
        write_weights(train(Options(seed=seed, steps=steps)), out)


if __name__ == "__main__":
    typer.run(main)
