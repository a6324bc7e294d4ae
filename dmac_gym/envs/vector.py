"""The native vector environments: K copies in one compiled step."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from dmac_gym._support.arrays import Floats, Ints, Mask
from dmac_gym._support.checks import one_of, whole_number
from dmac_gym.envs.making import SerialisableSpec, with_time_limit
from dmac_gym.envs.screen import METADATA, Screen
from dmac_gym.envs.shell import OneSidedEnv, make_match, require_edges
from dmac_gym.game.game import ResetOptions
from dmac_gym.game.rules import lists_rules
from dmac_gym.networks import NetworkSource
from dmac_gym.policies.sources import DisturbanceSource, PolicySource
from dmac_gym.tasks.match import Match

PER_COPY = ("a", "first_a", "x", "in_transit", "node_costs", "unit", "local_observation", "render")


class BatchEnv(OneSidedEnv, SerialisableSpec, VectorEnv[Any, Any, Any]):
    """Copy k equals a single environment seeded `seed + k`, in each of Gymnasium's autoreset modes."""

    metadata = METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}
    _rewards: Floats | None = None  # of the last step
    _kept: dict[str, Floats]  # the last step's edge rewards by kind, saved before an autoreset erases them

    def __init__(self, match: Match, autoreset_mode: AutoresetMode | str, render_mode: str | None) -> None:
        if not isinstance(autoreset_mode, AutoresetMode):
            known = (mode.value for mode in AutoresetMode)
            autoreset_mode = AutoresetMode(one_of("autoreset_mode", autoreset_mode, known))
        self._begin(match)
        self._screen = Screen(match.game, render_mode)
        self.render_mode, self.autoreset_mode = render_mode, autoreset_mode
        self.metadata = METADATA | {"autoreset_mode": autoreset_mode}
        self.num_envs = match.game.plant.copies
        self._foreign: dict[int, Any] = {}  # the generators that `set_attr` gave, whose seeds are unknown
        self.single_observation_space, self.single_action_space = match.role.spaces()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        """The options `a` and `x0` are `(N,)` or `(K, N)`; `reset_mask` resets only some copies."""
        start = self._game.read_options(options, also=("reset_mask",))
        which = self._read_mask((options or {}).get("reset_mask"))
        seeds = self._read_seeds(seed)
        self._game.seed({k: seeds[k] for k in which.tolist()})
        super().reset(seed=None if seeds[0] is None else int(seeds[0]))
        local, self._rewards = self._match.reset(which, start), None
        self._screen.after_reset()
        (cost, energy), present = np.zeros((2, self.num_envs)), np.isin(self._game.all_copies, which)
        return self._match.role.observe(local), _infos(cost, energy, present)

    def step(self, actions: ArrayLike) -> tuple[Floats, Floats, Mask, Mask, dict[str, Any]]:
        game, match = self._game, self._match
        if self.autoreset_mode is AutoresetMode.NEXT_STEP:
            game.require_started()
        else:
            game.require_running()
        everyone, active = game.plant.everyone, ~game.ended()
        outcome, rewards = match.step(actions, active, self._shield)
        local, cost, energy, ended = outcome.local, outcome.cost, outcome.energy, game.ended() & active
        infos, self._rewards, self._kept = _infos(cost, energy, everyone), rewards.copy(), {}
        if not active.all():
            local = match.reset(np.flatnonzero(~active), ResetOptions())
        elif self.autoreset_mode is AutoresetMode.SAME_STEP and ended.any():
            final, last = np.full(self.num_envs, None, dtype=object), match.role.observe(local)
            for k in np.flatnonzero(ended):
                final[k] = last[k]
            infos = _infos(cost * ~ended, energy * ~ended, everyone) | {
                "final_obs": final,
                "_final_obs": ended.copy(),
                "final_info": _infos(cost * ended, energy * ended, ended),
                "_final_info": ended.copy(),
            }
            if self.side == "controller":  # the reset erases what these are made from
                self._kept = {kind: self.edge_rewards(kind) for kind in match.reward.edge_kinds}
            local = match.reset(np.flatnonzero(ended), ResetOptions())
        self._screen.after_step()
        never = np.zeros(self.num_envs, dtype=bool)
        terminated, truncated = (ended, never) if match.reward.terminates else (never, ended)
        return match.role.observe(local), rewards, terminated, truncated, infos

    def per_edge(self, observations: ArrayLike) -> Floats:
        """`(K, E, ...)`: each edge's part of a batch of observations, as an agent of `edge_env` sees it."""
        require_edges(self._match.task, self.side)
        given, shape = np.asarray(observations), self.single_observation_space.shape
        if given.shape[1:] != shape:
            raise ValueError(f"per_edge got shape {given.shape}; give a batch, each of shape {shape}")
        return self._match.role.units.per_edge(given)

    def edge_rewards(self, kind: str) -> Floats:
        """`(K, E)`: each edge's reward for the last step. `kind` is the `reward` of `edge_env`."""
        require_edges(self._match.task, self.side)
        if self._rewards is None:
            raise ResetNeeded("edge_rewards gives those of the last step; call step() first")
        if self._match.reward.check_edge_kind(kind) in self._kept:
            return self._kept[kind].copy()
        stepped = self._game.plant.times()[:, None] > 0  # a step that only resets a copy earns nothing
        return np.where(stepped, self._match.reward.for_edges(kind, self._rewards), 0.0)

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Each copy's attribute, or its method's result, as in Gymnasium's own vector environments."""
        if name in ("reset", "step", "close"):
            raise ValueError(f"the copies share one {name}; call envs.{name} itself")
        if name == "get_wrapper_attr":
            return self._of_each(*args, **kwargs)
        if name in ("has_wrapper_attr", "set_wrapper_attr"):
            known = hasattr(self, args[0])
            if name == "set_wrapper_attr" and (known or kwargs.get("force", True)):
                self.set_attr(args[0], [args[1]] * self.num_envs)
            return (known,) * self.num_envs
        if not inspect.ismethod((values := self._of_each(name))[0]):
            return values
        result = values[0](*args, **kwargs)  # once, since the copies share each method
        return tuple(result) if name in PER_COPY and result is not None else (result,) * self.num_envs

    def _of_each(self, name: str) -> tuple[Any, ...]:
        if name == "np_random":
            self._game.streams.fill()
            return tuple(self._game.streams.episode)
        if name == "np_random_seed":
            return tuple(
                -1 if rng is self._foreign.get(k) else rng.bit_generator.seed_seq.entropy
                for k, rng in enumerate(self._of_each("np_random"))
            )
        value = getattr(self, f"single_{name}" if name in ("observation_space", "action_space") else name)
        return tuple(value) if name in PER_COPY and not callable(value) else (value,) * self.num_envs

    def get_attr(self, name: str) -> tuple[Any, ...]:
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        """A list or a tuple has a value for each copy. Only `np_random` may differ between them."""
        values = values if isinstance(values, list | tuple) else [values] * self.num_envs
        require_one_each("values", values, self.num_envs)
        if name == "np_random":
            for k, rng in enumerate(values):
                self._game.streams.use(k, rng)
            self._foreign = dict(enumerate(self._game.streams.episode))
        elif all(value is values[0] or np.array_equal(value, values[0]) for value in values):
            getattr(self, name)  # a misspelt name must not pass in silence
            setattr(self, name, values[0])
        else:
            raise ValueError(f"the copies share one {name}; give one value, or use vectorization_mode='sync'")

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "np_random":
            raise AttributeError(
                "each copy has a generator of its own; use set_attr('np_random', generators)"
            )
        super().__setattr__(name, value)

    def render(self) -> tuple[Any, ...] | None:
        return self._screen.render()

    def close_extras(self, **kwargs: Any) -> None:
        if hasattr(self, "_screen"):  # Gymnasium also closes an environment whose making failed
            self._screen.close()

    def _read_mask(self, mask: Any) -> Ints:
        if mask is None:
            return self._game.all_copies
        mask = np.asarray(mask)
        if mask.dtype != bool or mask.shape != (self.num_envs,) or not mask.any():
            raise ValueError(f"reset_mask is {mask!r:.80}; give {self.num_envs} booleans, at least one true")
        if not mask.all():
            self._game.require_started()
        return np.flatnonzero(mask)

    def _read_seeds(self, seed: Any) -> Sequence[int | None]:
        if seed is None:
            return [None] * self.num_envs
        if np.ndim(seed) == 0:
            first = whole_number("seed", seed, 0)
            return range(first, first + self.num_envs)
        require_one_each("seeds", seed, self.num_envs)
        return list(seed)


def require_one_each(what: str, given: Sequence[Any], copies: int) -> None:
    if len(given) != copies:
        raise ValueError(f"there are {len(given)} {what} for {copies} copies; give one each, or one in all")


def _infos(cost: Floats, energy: Floats, present: Mask) -> dict[str, Any]:
    return {"cost": cost, "_cost": present.copy(), "energy": energy, "_energy": present.copy()}


class BufferNetworkVectorEnv(BatchEnv):
    """`num_envs` copies of `BufferNetworkEnv`, with its arguments."""

    @lists_rules()
    def __init__(
        self,
        num_envs: int = 1,
        network: NetworkSource = "tree:31",
        disturbance: DisturbanceSource = "noise",
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        **rules: Any,
    ) -> None:
        rules = with_time_limit(rules, max_episode_steps)
        match = make_match(type(self).__name__, None, "controller", network, num_envs, disturbance, rules)
        super().__init__(match, autoreset_mode, render_mode)


class AdversaryVectorEnv(BatchEnv):
    """`num_envs` copies of `AdversaryEnv`, with its arguments."""

    @lists_rules()
    def __init__(
        self,
        num_envs: int = 1,
        network: NetworkSource = "tree:31",
        controller: PolicySource = "minimax",
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        **rules: Any,
    ) -> None:
        rules = with_time_limit(rules, max_episode_steps)
        match = make_match(type(self).__name__, None, "adversary", network, num_envs, controller, rules)
        super().__init__(match, autoreset_mode, render_mode)
