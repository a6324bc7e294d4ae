"""The native vector environments: K copies in one compiled step."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from dmac_gym._arrays import Floats, Ints, Mask
from dmac_gym._checks import one_of, whole_number
from dmac_gym.envs.making import SerialisableSpec, with_time_limit
from dmac_gym.envs.one_sided import OneSidedEnv
from dmac_gym.envs.screen import METADATA, Screen
from dmac_gym.game.game import Game, Start
from dmac_gym.game.match import Match
from dmac_gym.loading.sources import DisturbanceSource, PolicySource
from dmac_gym.networks import NetworkSource
from dmac_gym.rules import lists_rules, read_rules


class BatchEnv(OneSidedEnv, SerialisableSpec, VectorEnv[Any, Any, Any]):
    """Copy k equals a single environment seeded `seed + k`, in each of Gymnasium's autoreset modes."""

    metadata = METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(self, match: Match, autoreset_mode: AutoresetMode | str, render_mode: str | None) -> None:
        if not isinstance(autoreset_mode, AutoresetMode):
            known = (mode.value for mode in AutoresetMode)
            autoreset_mode = AutoresetMode(one_of("autoreset_mode", autoreset_mode, known))
        self._begin(match)
        self._screen = Screen(match.game, render_mode)
        self.render_mode, self.autoreset_mode = render_mode, autoreset_mode
        self.metadata = METADATA | {"autoreset_mode": autoreset_mode}
        self.num_envs = match.game.plant.copies
        self.single_observation_space = self._match.seat.observation_space
        self.single_action_space = self._match.seat.action_space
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
        local = self._match.reset(which, start)
        self._screen.after_reset()
        present = np.isin(self._game.all_copies, which)
        return self._match.seat.observe(local), _infos(
            np.zeros(self.num_envs), np.zeros(self.num_envs), present
        )

    def step(self, actions: ArrayLike) -> tuple[Floats, Floats, Mask, Mask, dict[str, Any]]:
        game, match = self._game, self._match
        if self.autoreset_mode is AutoresetMode.NEXT_STEP:
            game.require_started()
        else:
            game.require_running()
        seat, everyone, active = match.seat, game.plant.everyone, ~game.ended()
        local, cost, energy, stage_cost = match.step(seat.read_action(actions), active)
        truncated = game.ended() & active
        infos = _infos(cost, energy, everyone)
        if not active.all():
            local = match.reset(np.flatnonzero(~active), Start())
        elif self.autoreset_mode is AutoresetMode.SAME_STEP and truncated.any():
            final, last = np.full(self.num_envs, None, dtype=object), seat.observe(local)
            for k in np.flatnonzero(truncated):
                final[k] = last[k]
            infos = _infos(cost * ~truncated, energy * ~truncated, everyone) | {
                "final_obs": final,
                "_final_obs": truncated.copy(),
                "final_info": _infos(cost * truncated, energy * truncated, truncated),
                "_final_info": truncated.copy(),
            }
            local = match.reset(np.flatnonzero(truncated), Start())
        self._screen.after_step()
        return (
            seat.observe(local),
            match.sign * stage_cost,
            np.zeros(self.num_envs, dtype=bool),
            truncated,
            infos,
        )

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
        if len(seed) != self.num_envs:
            raise ValueError(
                f"there are {len(seed)} seeds for {self.num_envs} copies; give one each, or one in all"
            )
        return list(seed)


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
        game = Game(
            network, num_envs, read_rules(type(self).__name__, with_time_limit(rules, max_episode_steps))
        )
        super().__init__(Match(game, "controller", disturbance), autoreset_mode, render_mode)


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
        game = Game(
            network, num_envs, read_rules(type(self).__name__, with_time_limit(rules, max_episode_steps))
        )
        super().__init__(Match(game, "adversary", controller), autoreset_mode, render_mode)
