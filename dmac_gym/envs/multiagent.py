"""The PettingZoo parallel environments."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray
from pettingzoo import ParallelEnv

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import float_array, notify, one_of, require_finite
from dmac_gym.envs.screen import METADATA, Screen
from dmac_gym.envs.shell import OneSidedEnv, Shell
from dmac_gym.envs.single import FIRST_INFO
from dmac_gym.envs.tasks import TaskAttributes
from dmac_gym.game.context import Context
from dmac_gym.game.dynamics.plant import limit_power
from dmac_gym.game.game import RESET_OPTIONS, Game, Outcome, Start
from dmac_gym.game.match import Match
from dmac_gym.game.protocol import SIDES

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
    """What the two share: every agent acts at every step, and all leave at the horizon."""

    _terminates = False

    def __init__(
        self, game: Game, whole: Box, spaces: dict[str, tuple[Box, Box]], render_mode: str | None
    ) -> None:
        self._game, self._screen = game, Screen(game, render_mode)
        self.render_mode = render_mode
        self.possible_agents = list(spaces)
        self.agents: list[str] = []
        self.observation_spaces = {agent: pair[0] for agent, pair in spaces.items()}
        self.action_spaces = {agent: pair[1] for agent, pair in spaces.items()}
        self.state_space = whole

    @abstractmethod
    def _start(self, start: Start) -> Floats:
        """The plant's first observation."""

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
        observations = self._observe(self._start(start))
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
        terminated = dict.fromkeys(agents, ended and self._terminates)
        truncated = dict.fromkeys(agents, ended and not self._terminates)
        return self._observe(outcome.local), rewards, terminated, truncated, infos

    def state(self) -> Floats:
        """The whole network's observation, for centralised training."""
        return self._for_user(self._whole(self.tell("controller_observation")))

    def _whole(self, local: Floats) -> Floats:
        return self._game.observe("controller", local, self.observation_kind)

    def render(self) -> NDArray[np.uint8] | None:
        frames = self._screen.render()
        return frames[0] if frames else None

    def close(self) -> None:
        self._screen.close()


class EdgeEnv(OneSidedEnv, AgentsEnv):
    metadata = METADATA | {"name": "dmac_gym_edges_v0"}

    def __init__(self, match: Match, reward: str, render_mode: str | None) -> None:
        self._shares_reward = one_of("reward", reward, ("team", "local")) == "team"
        self._begin(match)
        self._terminates, self.state_space = match.terminates, match.spaces()[0]
        spaces = {f"edge_{edge}": self._edge_spaces() for edge in range(self.network.n_edges)}
        super().__init__(match.game, self.state_space, spaces, render_mode)

    def _edge_spaces(self) -> tuple[Box, Box]:
        whole, bound = self.state_space, self.rules.action_bound
        return Box(whole.low[:2], whole.high[:2]), Box(-bound, bound, (1,))

    def _start(self, start: Start) -> Floats:
        return self._match.reset(self._game.all_copies, start)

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
        if self._shares_reward:
            return outcome, dict.fromkeys(self.agents, float(reward))
        return outcome, dict(zip(self.agents, self._match.edge_rewards()[0].tolist(), strict=True))

    def _whole(self, local: Floats) -> Floats:
        return self._match.observe(local)

    def _observe(self, local: Floats) -> Observations:
        return dict(zip(self.possible_agents, self._per_edge(self._whole(local))[0], strict=True))

    def _per_edge(self, observations: Floats) -> Floats:
        return observations[:, self.network.edges]


class TaskEdgeEnv(TaskAttributes, EdgeEnv):
    def _edge_spaces(self) -> tuple[Box, Box]:
        return self._match.units.spaces(self.task, per_edge=True)

    def _per_edge(self, observations: Floats) -> Floats:
        return self._match.units.per_edge(observations)


class GameEnv(AgentsEnv):
    metadata = METADATA | {"name": "dmac_gym_game_v0"}

    def __init__(self, game: Game, render_mode: str | None) -> None:
        contexts = [Context(game, side) for side in SIDES]
        spaces: dict[str, Any] = {each.side: (each.observation_space, each.action_space) for each in contexts}
        super().__init__(game, contexts[0].observation_space, spaces, render_mode)

    def _start(self, start: Start) -> Floats:
        self._game.reset(self._game.all_copies, start)
        return self._game.plant.observe()

    def _play(self, actions: Mapping[str, ArrayLike]) -> tuple[Outcome, dict[str, float]]:
        u, w = (self._game.read_action(side, actions[side], f"the {side}'s action") for side in SIDES)
        outcome = self._game.step(u, limit_power(w, self.power), self._game.plant.everyone)
        stage_cost = float(self._game.stage_cost(outcome))
        return outcome, {"controller": -stage_cost, "adversary": stage_cost}

    def _observe(self, local: Floats) -> Observations:
        return {side: self._game.observe(side, local, self.observation_kind)[0] for side in SIDES}
