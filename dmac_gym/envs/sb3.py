"""What the Stable-Baselines3 vector environments share."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from copy import deepcopy
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import float_array
from dmac_gym.envs.shell import OneSidedEnv
from dmac_gym.game.game import Outcome, ResetOptions


class AgentsVecEnv(OneSidedEnv, VecEnv):
    """Each agent of each copy is one of Stable-Baselines3's environments. All episodes end together."""

    render_mode = None
    _agents: int  # in one copy
    _per_copy: tuple[str, ...] = ("a", "x")  # for these, `get_attr` gives each agent its own copy's value
    _next_seeds: Sequence[int | None] = ()
    _next_options: list[dict[str, Any]] | dict[str, Any] | None = None

    @abstractmethod
    def _inputs(self, local: Floats) -> Floats:
        """Each agent's observation, from the plant's."""

    @abstractmethod
    def _play(self, actions: Floats) -> tuple[Outcome, Floats]:
        """The step, and each agent's reward."""

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        self._next_seeds = super().seed(seed)
        return self._next_seeds

    def set_options(self, options: list[dict[str, Any]] | dict[str, Any] | None = None) -> None:
        """For the next `reset` only. A list has options for each agent, and a copy uses its first agent's."""
        self._next_options = deepcopy(options)

    def reset(self) -> Floats:
        game, options = self._game, self._next_options or None
        if isinstance(listed := options, list):
            if len(listed) != self.num_envs:
                raise ValueError(
                    f"there are {len(listed)} sets of options for {self.num_envs} environments, one for each "
                    "agent of each copy; give that many, or one dict whose values have an entry for each copy"
                )
            if any(other.keys() != listed[0].keys() for other in listed):
                raise ValueError("the reset options differ between environments; give all the same ones")
            options = {name: [other[name] for other in listed[:: self._agents]] for name in listed[0]}
        start = game.read_options(options)  # type: ignore[arg-type]
        game.seed(dict(enumerate(self._next_seeds[: game.plant.copies])))
        self._next_seeds, self._next_options = [], None
        return self._inputs(self._match.reset(game.all_copies, start))

    def step_async(self, actions: Floats) -> None:
        self._actions = float_array("the action", actions)
        shape = (self.num_envs, *(self.action_space.shape or ()))
        if self._actions.shape != shape:
            raise ValueError(f"the action has shape {self._actions.shape}; give shape {shape}")

    def step_wait(self) -> VecEnvStepReturn:
        game, match = self._game, self._match
        game.require_running()
        outcome, reward = self._play(self._actions)
        inputs, ended = self._inputs(outcome.local), bool(game.ended()[0])
        truncated, agents = ended and not match.reward.terminates, range(self._agents)
        by_copy: list[dict[str, Any]] = [
            {"cost": cost, "energy": energy, "TimeLimit.truncated": truncated}
            for cost, energy in zip(outcome.cost.tolist(), outcome.energy.tolist(), strict=True)
        ]
        # Wrappers write in the infos, so each agent needs its own.
        infos = [info.copy() for info in by_copy for _ in agents]
        if ended:
            for info, last in zip(infos, inputs, strict=True):
                info["terminal_observation"] = last
            inputs = self._inputs(match.reset(game.all_copies, ResetOptions()))
        return inputs, reward.ravel().astype(np.float32), np.full(self.num_envs, ended), infos

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if attr_name in self._per_copy:
            return self._per_environment(getattr(self, attr_name), indices)
        return [getattr(self, attr_name)] * len([*self._chosen(indices)])

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        self._require_all(indices, attr_name)
        setattr(self, attr_name, value)

    def env_method(
        self, method_name: str, *method_args: Any, indices: VecEnvIndices = None, **method_kwargs: Any
    ) -> list[Any]:
        if method_name == "node_costs":
            return self._per_environment(self.node_costs(), indices)
        self._require_all(indices, method_name)
        return [getattr(self, method_name)(*method_args, **method_kwargs)] * self.num_envs

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._chosen(indices)]

    def close(self) -> None:
        pass

    def _chosen(self, indices: VecEnvIndices) -> Iterable[int]:
        return range(self.num_envs) if indices is None else [indices] if isinstance(indices, int) else indices

    def _per_environment(self, per_copy: Floats, indices: VecEnvIndices) -> list[Any]:
        return [per_copy[index // self._agents] for index in self._chosen(indices)]

    def _require_all(self, indices: VecEnvIndices, name: str) -> None:
        if set(self._chosen(indices)) != set(range(self.num_envs)):
            raise ValueError(f"{name} applies to all of these environments at once; leave out indices")
