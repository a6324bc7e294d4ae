"""How far a controller looks, found by playing pairs of episodes that differ in one push."""

import math
from contextlib import suppress

import numpy as np
from scipy.sparse.csgraph import shortest_path

from dmac_gym._support.arrays import Floats, Ints, Mask
from dmac_gym._support.checks import notify
from dmac_gym._support.threads import one_thread
from dmac_gym.controllers import BASELINES
from dmac_gym.game.dynamics import StateOverflow
from dmac_gym.game.episodes import play
from dmac_gym.game.game import Game
from dmac_gym.game.rules import Rules
from dmac_gym.game.scenario import unchecked
from dmac_gym.game.spaces import task_stamp
from dmac_gym.networks import Network, NetworkSource
from dmac_gym.networks.topology import adjacency
from dmac_gym.policies.graph import GraphSource
from dmac_gym.policies.players import Player, for_scoring
from dmac_gym.policies.policy_file import Saved
from dmac_gym.policies.sources import PolicySource, Source, policy_source
from dmac_gym.tasks.table import read_network
from dmac_gym.theory.spectrum import lowest_mode

LONG_NETWORK = "path:16"
MOST_NODES = 16  # that are probed
TIMES = (4, 0, 1, 20, 80)  # of the push that differs. A shield may act only late, once its budget is spent.
# The kinds of episode, by the sizes in √power of their noise, of a random constant push, and of the constant
# push that is worst. Only at rest does rounding hide nothing, not even an effect that fades with distance.
KINDS = np.array([(0, 0, 0), (1, 0, 0), (1, 10, 0), (0, 0, 30)])
ROUNDING = 1e-5  # of the largest flow: a smaller change is not counted


def reach(controller: PolicySource, *, network: NetworkSource | None = None) -> float:
    """The most hops over which a level was seen to change a flow in the same step.

    Hops count from the edge's nearer end, so a controller that reads only each edge's two ends has 0. It is
    `math.inf` if a change crossed the whole network, and NaN, with a notice, for a random policy. Only some
    nodes, times and episodes are probed, so a dependence can be missed: the true reach may be greater.

    Args:
        controller: whatever `load_policy` takes.
        network: for a policy that plays on only one. By default it is a path of 16 nodes. One with no
            candidates of its own gets those of the -v1 tasks.

    >>> reach("minimax"), reach("learned-graph"), reach("robust-lqr")
    (0, 1, inf)
    """
    source, loaded = policy_source(controller), _loaded(LONG_NETWORK if network is None else network)
    try:
        found = _probe(source, loaded, Rules(gamma=0))
    except ValueError as error:
        if network is None:
            raise ValueError(f"{error}; if it cannot play on {LONG_NETWORK}, give its network=") from error
        raise
    is_told_the_network = source.bare.kind == "factory" and source.is_users
    if network is None and not (is_told_the_network or _plays_anywhere(source)):
        notify(f"{source.name} was probed on {LONG_NETWORK}; if it was made for another, give its network=")
    if math.isnan(found):
        notify(f"{source.name} is random, or keeps a memory outside its state, so its reach is not known")
    return found


def reach_anywhere(source: Source, network: Network, rules: Rules) -> float | None:
    """The reach on `network`, or None if the policy fails.

    One that is known to play on any network is first tried on the long path, which tells more reaches apart.
    """
    for each in (_loaded(LONG_NETWORK), network) if _plays_anywhere(source) else (network,):
        with suppress(ValueError):
            return _probe(source, each, rules)
    return None


def _plays_anywhere(source: Source) -> bool:
    """Playing without an error proves nothing, since the shapes of another network may happen to fit."""
    value = source.bare.value
    if isinstance(value, Saved):
        return bool(value.contents()[0]["view"] != "whole")
    is_built_in = any(value is each for each in BASELINES.values())
    return is_built_in or isinstance(value, GraphSource) or bool(task_stamp(value).get("per_edge"))


def _loaded(network: NetworkSource) -> Network:
    return read_network(network, {}, "Mixed-v1")


def _probe(source: Source, network: Network, rules: Rules) -> float:
    rng, links = np.random.default_rng(0), adjacency(network.edges, network.n_nodes)
    ends = [0]
    for _ in range(2):  # the node that is farthest from another is at an end of the network
        ends.append(int(shortest_path(links, unweighted=True, indices=ends[-1]).argmax()))
    others = np.setdiff1d(rng.permutation(network.n_nodes), ends[1:], assume_unique=True)
    nodes = np.concatenate([np.repeat(ends[1:], len(KINDS)), others[: MOST_NODES - 2]])
    hops = shortest_path(links, unweighted=True, indices=nodes)[:, network.edges].min(axis=2)
    farthest = 0.0
    for turn, time in enumerate(TIMES):
        probed = nodes if time < 10 else nodes[: 2 * len(KINDS)]  # a late probe takes long
        kinds = (np.arange(len(probed)) + turn) % len(KINDS)
        try:
            changed = _changed(source, network, rules, *_pairs(network, rules, probed, kinds, time, rng))
        except StateOverflow:  # the earlier probes of an unstable controller still count
            continue
        if changed is None:
            return math.nan
        farthest = hops[: len(probed)][changed].max(initial=farthest)
        if farthest == hops.max() > 0:
            return math.inf
    return int(farthest)


def _pairs(
    network: Network, rules: Rules, nodes: Ints, kinds: Ints, time: int, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """The leaks of each pair, and its two episodes' pushes. A last pair, under noise, differs in nothing."""
    noise, steady, worst = KINDS[[*kinds, 1]].T[..., None]
    shape = len(noise), network.n_nodes
    a = np.where((rng.random(shape) < 0.5) | (worst > 0), network.highest, network.lowest)
    w = noise * rng.standard_normal((time + 2, *shape)) + steady * rng.standard_normal(shape)
    w += worst * lowest_mode(network, network.highest)[1]
    other = w.copy()
    other[time, np.arange(len(nodes)), nodes] += rng.choice([-3, 3], len(nodes))
    return a, math.sqrt(rules.power) * w, math.sqrt(rules.power) * other


def _changed(
    source: Source, network: Network, rules: Rules, a: Floats, w: Floats, other: Floats
) -> Mask | None:
    """Which of each pair's last flows differ, or None if the same episodes do not repeat."""

    def flows(pushes: Floats, copies: slice) -> Floats:
        game = Game(network, len(a[copies]), rules)
        game.seed({k: k for k in game.all_copies.tolist()})
        player = Player(game, "controller", for_scoring(source))
        batch = unchecked(a[copies], pushes[:, copies])
        return np.array([step.chosen for step in play(player, batch)])

    def differ(pushes: Floats, copies: slice = slice(None)) -> Mask:
        # Rounding may depend on the place in a batch, so a pair has the same place in two batches.
        with one_thread():
            first, second = flows(w, copies), flows(pushes, copies)
        return np.asarray(np.abs(first - second) > ROUNDING * np.abs(first).max(axis=2, keepdims=True))

    found = differ(other)
    if not (found[:-1].any() or found[-1, -1].any()):
        return np.asarray(found[-1, :-1])
    if differ(w).any():
        return None
    # The controller lets the episodes of a batch affect each other, so each is played alone.
    return np.concatenate([differ(other, slice(k, k + 1))[-1] for k in range(len(a) - 1)])
