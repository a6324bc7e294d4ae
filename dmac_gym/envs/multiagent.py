"""The PettingZoo parallel environments."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray
from pettingzoo import ParallelEnv

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import float_array, notify, require_finite
from dmac_gym.envs.screen import METADATA, Screen
from dmac_gym.envs.shell import OneSidedEnv, Shell
from dmac_gym.envs.single import FIRST_INFO
from dmac_gym.envs.tasks import GraphAttributes, TaskAttributes
from dmac_gym.game.game import RESET_OPTIONS, Outcome
from dmac_gym.tasks.match import Match

Observations = dict[str, Floats]
Infos = dict[str, dict[str, np.float64]]


class _FirstInfo(dict[str, np.float64]):
    """A reset's cost and energy, which are 0.

    They are not stored, because SuperSuit unpacks this dict over the last step's info and would erase that
    step's cost. They are among the `items`, because TorchRL keeps only the entries that it finds there.
    """

    def __missing__(self, key: str) -> np.float64:
        return FIRST_INFO[key]

    def get(self, key: str, default: Any = None) -> Any:
        return super().get(key, FIRST_INFO.get(key, default))

    def items(self) -> Any:
        return {**FIRST_INFO, **self}.items()


class AgentsEnv(Shell, ParallelEnv):  # type: ignore[misc]
    """The base of both environments: every agent acts at every step, and all leave at the horizon."""

    def __init__(self, match: Match, spaces: dict[str, tuple[Box, Box]], render_mode: str | None) -> None:
        self._begin(match)
        self._screen = Screen(match.game, render_mode)
        self.render_mode = render_mode
        self.possible_agents = list(spaces)
        self.agents: list[str] = []
        self.observation_spaces = {agent: pair[0] for agent, pair in spaces.items()}
        self.action_spaces = {agent: pair[1] for agent, pair in spaces.items()}
        self.state_space = match.role.spaces()[0]

    @abstractmethod
    def _play(self, actions: Mapping[str, ArrayLike]) -> tuple[Outcome, dict[str, float]]:
        """The step, and each agent's reward."""

    @abstractmethod
    def _observe(self, local: Floats) -> Observations: ...

    def observation_space(self, agent: str) -> Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Box:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, Infos]:
        known = {name: value for name, value in (options or {}).items() if name in RESET_OPTIONS}
        # Only a warning, because PettingZoo's own test passes an unknown option.
        for name in (options or {}).keys() - known:
            notify(
                f"ignoring the unknown reset option {name!r}; the known ones are: {', '.join(RESET_OPTIONS)}"
            )
        start = self._game.read_options(known)
        self._game.seed({0: seed})
        observations = self._observe(self._match.reset(self._game.all_copies, start))
        self.agents = list(self.possible_agents)
        self._screen.after_reset()
        return observations, {agent: _FirstInfo() for agent in self.agents}

    def step(
        self, actions: Mapping[str, ArrayLike]
    ) -> tuple[Observations, dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        self._game.require_running()
        agents = self.agents
        for agent in sorted(actions.keys() ^ set(agents), key=str):
            problem = "is not an agent" if agent in actions else "has no action"
            raise ValueError(f"{agent!r} {problem}; give one action for each of env.agents")
        outcome, rewards = self._play(actions)
        ended = bool(self._game.ended()[0])
        self.agents = [] if ended else agents
        self._screen.after_step()
        infos = {agent: {"cost": outcome.cost, "energy": outcome.energy} for agent in agents}
        terminated = dict.fromkeys(agents, ended and self._match.reward.terminates)
        truncated = dict.fromkeys(agents, ended and not self._match.reward.terminates)
        return self._observe(outcome.local), rewards, terminated, truncated, infos

    def state(self) -> Floats:
        """The whole network's observation, for centralised training."""
        return self._for_user(self._match.role.observe(self.tell("controller_observation")))

    def render(self) -> NDArray[np.uint8] | None:
        frames = self._screen.render()
        return frames[0] if frames else None

    def close(self) -> None:
        self._screen.close()


class EdgeEnv(OneSidedEnv, AgentsEnv):
    metadata = METADATA | {"name": "dmac_gym_edges_v0"}

    def __init__(self, match: Match, reward: str, render_mode: str | None) -> None:
        self._kind = match.reward.check_edge_kind(reward)
        units, edges = match.role.units, range(match.game.network.n_edges)
        spaces = {f"edge_{edge}": units.spaces(match.game, match.task, per_edge=True) for edge in edges}
        super().__init__(match, spaces, render_mode)

    def _play(self, actions: Mapping[str, ArrayLike]) -> tuple[Outcome, dict[str, float]]:
        u = np.empty(len(self.agents))
        for edge, agent in enumerate(self.agents):
            name = f"the action of {agent}"
            flow = float_array(name, actions[agent]).ravel()
            if flow.shape != (1,):
                raise ValueError(f"{name} has {flow.size} values; give one flow, shape (1,)")
            require_finite(name, flow)
            u[edge] = flow[0]
        outcome, reward = self._match.step(u, self._game.plant.everyone)
        rewards = self._match.reward.for_edges(self._kind, reward)[0]
        return outcome, dict(zip(self.agents, rewards.tolist(), strict=True))

    def _observe(self, local: Floats) -> Observations:
        role = self._match.role
        return dict(zip(self.possible_agents, role.units.per_edge(role.observe(local))[0], strict=True))


class TaskEdgeEnv(TaskAttributes, EdgeEnv):
    pass


class GameEnv(AgentsEnv):
    metadata = METADATA | {"name": "dmac_gym_game_v0"}

    def __init__(self, match: Match, render_mode: str | None) -> None:
        super().__init__(match, {side: role.spaces() for side, role in match.roles.items()}, render_mode)

    def _play(self, actions: Mapping[str, ArrayLike]) -> tuple[Outcome, dict[str, float]]:
        u, w = (role.moves(actions[side], f"the {side}'s action") for side, role in self._match.roles.items())
        outcome, reward = self._match.reward.play(u, w, self._game.plant.everyone)
        return outcome, {"controller": float(reward), "adversary": -float(reward)}

    def _observe(self, local: Floats) -> Observations:
        return {side: role.observe(local)[0] for side, role in self._match.roles.items()}


class TaskGameEnv(GraphAttributes, GameEnv):
    pass
