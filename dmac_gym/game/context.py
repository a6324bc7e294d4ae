"""What a policy may read about the game that it plays in. Only oracles read more than is `OBSERVABLE`."""

from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box

from dmac_gym._support.arrays import Floats, Ints, Mask
from dmac_gym._support.checks import MAX_HORIZON
from dmac_gym.game.dynamics.kernels import FIT, LEVEL
from dmac_gym.game.protocol import Side
from dmac_gym.game.rules import Rules
from dmac_gym.game.spaces import observation_shape, stamped
from dmac_gym.networks import Network
from dmac_gym.networks.network import fingerprint

# A controller that reads any other name from its game is marked as told the truth.
OBSERVABLE = ("controller_known", "controller_observation", "in_transit", "measured")


class Known(NamedTuple):
    """What a controller knows besides its observation."""

    t: Ints  # (K,): steps since each episode's start
    in_transit: Floats  # (K, delay, E): the flows that have yet to act, the next one first
    last_flows: Floats  # (K, E): those that set out last
    acted: Floats  # (K, E): those that acted in the last step, which under a delay are older


class Truth(NamedTuple):
    """What an adversary in a -v1 task knows besides its observation."""

    t: Ints
    last_pushes: Floats  # (K, N)
    planned: Floats  # (K, N): the levels that the optimum so far would have
    figures: Floats  # each copy's cost, optimum and ratio so far, in the columns of tally.py


class Facts(Protocol):
    """A game, or what stands in for one."""

    network: Network
    rules: Rules
    gamma: float
    single: bool  # one episode, which users see without a batch axis

    def tell(self, name: str) -> Any:
        """The value of this name for each copy. `Game.tell` lists the names."""

    def note_shield(self, name: str, nodes: Mask) -> None: ...


class GameAttributes:
    """The attributes that environments and contexts share. In a vector, arrays have a row for each copy."""

    _game: Facts

    @property
    def network(self) -> Network:
        return self._game.network

    @property
    def rules(self) -> Rules:
        """The arguments that set the game, the flaws among them, as attributes that cannot be changed."""
        return self._game.rules

    @property
    def gamma(self) -> float:
        """The game's ℓ2 level."""
        return self._game.gamma

    @property
    def power(self) -> float:
        return self.rules.power

    @property
    def horizon(self) -> int:
        return self.rules.horizon

    @property
    def observation_kind(self) -> str:
        return self.rules.observation

    @property
    def a(self) -> Floats:
        """Each node's true `a`, the share of its level that it keeps: `(N,)`, as a float64 copy."""
        return self._for_user(self.tell("a"))

    @property
    def first_a(self) -> Floats:
        """The true `a` at the start of the episode. Only under `drift` does it differ from `a`."""
        return self._for_user(self.tell("first_a"))

    @property
    def x(self) -> Floats:
        """The true levels, `(N,)`, as a float64 copy."""
        return self._for_user(self.tell("x"))

    @property
    def in_transit(self) -> Floats:
        """`(delay, E)`: the flows that are chosen and have yet to act, the next one first."""
        return self._for_user(self.tell("in_transit"))

    def node_costs(self) -> Floats:
        """`(N,)` shares that sum to the last stage cost: a node's x and w terms, and half its edges' u²."""
        return self._for_user(self.tell("node_costs"))

    def tell(self, name: str) -> Any:
        return self._game.tell(name)

    def _note_shield(self, name: str, nodes: Mask) -> None:
        self._game.note_shield(name, nodes)

    def _for_user(self, batch: Floats) -> Floats:
        return np.array(batch[0] if self._game.single else batch)


class Context(GameAttributes):
    """One side's view of a game. A policy's factory gets it as `env`, so it has an env's attributes."""

    def __init__(self, game: Facts, side: Side, observation: str | None = None) -> None:
        self._game, self.side, self._kind = game, side, observation or game.rules.observation
        self.truths_read: set[str] = set()  # shared with the contexts that `showing` makes

    @property
    def unwrapped(self) -> Self:
        return self

    @property
    def observation_kind(self) -> str:
        return self._kind

    @property
    def has_game(self) -> bool:
        """False for a bare `Network`, which has no episodes to read."""
        return not isinstance(self._game, _Unplayed)

    def showing(self, observation: str) -> "Context":
        """The same context, with another kind of observation."""
        other = Context(self._game, self.side, observation)
        other.truths_read = self.truths_read
        return other

    def without_game(self) -> "Context":
        """For a policy that reads nothing from this game, and so need not carry it to another process."""
        return Context(_Unplayed(self.network), self.side)

    @cached_property
    def observation_space(self) -> Box:
        shape = observation_shape(self.network, self.side, self._kind)
        low = np.full(shape, -np.inf, np.float32)
        low[..., FIT:] = 0 if self._kind == "local" else -np.inf
        return stamped(Box(low, np.inf, shape, np.float32), action_bound=self._action_bound)

    @cached_property
    def action_space(self) -> Box:
        size = self.network.n_edges if self.side == "controller" else self.network.n_nodes
        bound = self._action_bound
        return stamped(Box(-bound, bound, (size,), np.float32), action_bound=bound)

    @property
    def _action_bound(self) -> float:
        pushes = np.sqrt(self.network.n_nodes * self.power)
        return float(self.rules.action_bound if self.side == "controller" else pushes)

    def tell(self, name: str) -> Any:
        if name not in OBSERVABLE:
            self.truths_read.add(name)
        return self._game.tell(name)

    def truth(self, name: str, copies: int) -> Floats:
        """What `tell` gives an oracle, with `copies` rows or one. Do not change or keep the array."""
        values: Floats = self.tell(name)
        if len(values) not in (1, copies):
            raise ValueError(
                f"the policy got {copies} observations, but its environment has {len(values)} copies; "
                "make the policy for the environment that it runs in"
            )
        return values

    def shows(self, observations: Floats) -> bool:
        """Whether the levels in this batch are the ones that the game has now."""
        try:
            levels = np.float32(self._game.tell("measured" if self.side == "controller" else "x"))
        except (ResetNeeded, ValueError):  # there is no episode
            return False
        return np.array_equal(levels, observations[..., LEVEL] if observations.ndim == 3 else observations)


class _Unplayed:
    """Stands in for a game where there is only a network. It has no flaws and the longest horizon."""

    rules, gamma, single = Rules(horizon=MAX_HORIZON), 0.0, True

    def __init__(self, network: Network) -> None:
        self.network = network

    def tell(self, name: str) -> Any:
        raise ValueError(
            f"this policy reads {name!r} from its game, so it needs an environment, not a Network"
        )

    def note_shield(self, name: str, nodes: Mask) -> None:
        """There are no true leaks to check."""


class _Separate:
    """A vector of separate environments, Gymnasium's or Stable-Baselines3's, read as one game."""

    single = False

    def __init__(self, envs: Any) -> None:
        self._envs, self._method = envs, "env_method" if hasattr(envs, "env_method") else "call"
        shared = (envs.get_attr(name)[0] for name in ("network", "rules", "gamma"))
        self.network, self.rules, self.gamma = shared

    def tell(self, name: str) -> Any:
        parts = getattr(self._envs, self._method)("tell", name)
        if isinstance(parts[0], tuple):
            return type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))
        return np.concatenate(parts)

    def note_shield(self, name: str, nodes: Mask) -> None:
        getattr(self._envs, self._method)("_note_shield", name, nodes)


def context_of(env: Any) -> Context:
    """The context of an environment of any kind, or of a `Network`."""
    bare = getattr(env, "unwrapped", env)
    if isinstance(bare, Context):
        return bare
    if isinstance(bare, Network):
        return Context(_Unplayed(bare), "controller")
    if isinstance(bare, GameAttributes):
        return Context(bare._game, getattr(bare, "side", "controller"))
    if hasattr(bare, "get_attr"):
        return Context(_Separate(bare), bare.get_attr("side")[0])
    raise ValueError(f"this needs a dmac-gym environment, not {bare!r:.80}")


def require_same_network(made_for: Network, playing: Network) -> None:
    if made_for is not playing and fingerprint(made_for) != fingerprint(playing):
        raise ValueError(
            f"it was made for {made_for}, whose edges, candidates or b are not those of {playing}; "
            "give its name or its class instead"
        )
