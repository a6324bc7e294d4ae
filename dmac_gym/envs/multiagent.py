"""The PettingZoo parallel environments."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray
from pettingzoo import ParallelEnv

from dmac_gym._arrays import Floats
from dmac_gym._checks import float_array, notify, one_of, require_finite
from dmac_gym.envs.one_sided import OneSidedEnv
from dmac_gym.envs.screen import METADATA, Screen
from dmac_gym.envs.single import FIRST_INFO
from dmac_gym.envs.tasks import TaskAttributes
from dmac_gym.game.game import RESET_OPTIONS, Game, Outcome, Start
from dmac_gym.game.match import Match
from dmac_gym.game.seat import GameAttributes, Seat
from dmac_gym.tasks.v0 import ControlTask

Observations = dict[str, Floats]
Infos = dict[str, dict[str, np.float64]]


class AgentsEnv(GameAttributes, ParallelEnv):  # type: ignore[misc]
    """What the two share: every agent acts at every step, and all leave at the horizon."""

    def __init__(
        self, game: Game, seat: Seat, spaces: dict[str, tuple[Box, Box]], render_mode: str | None
    ) -> None:
        self._game, self._screen, self._seat = game, Screen(game, render_mode), seat
        self.render_mode = render_mode
        self.possible_agents = list(spaces)
        self.agents: list[str] = []
        self.observation_spaces = {agent: pair[0] for agent, pair in spaces.items()}
        self.action_spaces = {agent: pair[1] for agent, pair in spaces.items()}
        self.state_space = self._seat.observation_space

    @abstractmethod
    def _start(self, start: Start) -> Floats:
        """The plant's first observation."""

    @abstractmethod
    def _play(self, actions: Mapping[str, ArrayLike]) -> Outcome: ...

    @abstractmethod
    def _observe(self, local: Floats) -> Observations: ...

    @abstractmethod
    def _rewards(self, stage_cost: float) -> dict[str, float]: ...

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
        return observations, {agent: dict(FIRST_INFO) for agent in self.agents}

    def step(
        self, actions: Mapping[str, ArrayLike]
    ) -> tuple[Observations, dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        self._game.require_running()
        agents = self.agents
        for agent in sorted(actions.keys() ^ set(agents), key=str):
            problem = "is not an agent" if agent in actions else "has no action"
            raise ValueError(f"{agent!r} {problem}; give one action for each of env.agents")
        local, cost, energy, stage_cost = self._play(actions)
        ended = bool(self._game.ended()[0])
        self.agents = [] if ended else agents
        self._screen.after_step()
        observations, rewards = self._observe(local), self._rewards(float(stage_cost))
        infos = {agent: {"cost": cost, "energy": energy} for agent in agents}
        return observations, rewards, dict.fromkeys(agents, False), dict.fromkeys(agents, ended), infos

    def state(self) -> Floats:
        """The whole network's observation, for centralised training."""
        return self._game.for_user(self._seat.observe(self._game.plant.observe()))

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
        spaces = {f"edge_{edge}": self._edge_spaces() for edge in range(self.network.n_edges)}
        super().__init__(match.game, match.seat, spaces, render_mode)

    def _edge_spaces(self) -> tuple[Box, Box]:
        whole, bound = self._match.seat.observation_space, self.rules.action_bound
        return Box(whole.low[:2], whole.high[:2]), Box(-bound, bound, (1,))

    def _start(self, start: Start) -> Floats:
        return self._match.reset(self._game.all_copies, start)

    def _play(self, actions: Mapping[str, ArrayLike]) -> Outcome:
        u = np.empty((1, len(self.agents)))
        for edge, agent in enumerate(self.agents):
            name = f"the action of {agent}"
            flow = float_array(name, actions[agent]).ravel()
            if flow.shape != (1,):
                raise ValueError(f"{name} has {flow.size} values; give one flow, shape (1,)")
            require_finite(name, flow)
            u[0, edge] = flow[0]
        return self._match.step(self._seat.in_game_units(u), self._game.plant.everyone)

    def _rewards(self, stage_cost: float) -> dict[str, float]:
        if self._shares_reward:
            return dict.fromkeys(self.possible_agents, -stage_cost)
        return dict(zip(self.possible_agents, (-self._edge_costs()).tolist(), strict=True))

    def _edge_costs(self) -> Floats:
        per_edge = self.node_costs() / np.maximum(self.network.degree, 1)
        costs: Floats = per_edge[self.network.edges].sum(axis=1)
        return costs

    def _observe(self, local: Floats) -> Observations:
        return dict(zip(self.possible_agents, self._seat.observe(local)[0, self.network.edges], strict=True))


class TaskEdgeEnv(TaskAttributes, EdgeEnv):
    _match: ControlTask

    def _edge_spaces(self) -> tuple[Box, Box]:
        return self._match.seat.units.spaces(self.task, per_edge=True)

    def _edge_costs(self) -> Floats:
        costs: Floats = self._match.edge_costs[0, :-1]
        return costs

    def _observe(self, local: Floats) -> Observations:
        seat = self._match.seat
        return dict(zip(self.possible_agents, seat.units.per_edge(seat.observe(local))[0], strict=True))


class GameEnv(AgentsEnv):
    metadata = METADATA | {"name": "dmac_gym_game_v0"}

    def __init__(self, game: Game, render_mode: str | None) -> None:
        self._seats = {"controller": Seat(game, "controller"), "adversary": Seat(game, "adversary")}
        spaces = {agent: (seat.observation_space, seat.action_space) for agent, seat in self._seats.items()}
        super().__init__(game, self._seats["controller"], spaces, render_mode)

    def _start(self, start: Start) -> Floats:
        self._game.reset(self._game.all_copies, start)
        return self._game.plant.observe()

    def _play(self, actions: Mapping[str, ArrayLike]) -> Outcome:
        u, w = (
            seat.read_action(actions[agent], f"the {agent}'s action") for agent, seat in self._seats.items()
        )
        return self._game.step(u, w, self._game.plant.everyone)

    def _rewards(self, stage_cost: float) -> dict[str, float]:
        return {"controller": -stage_cost, "adversary": stage_cost}

    def _observe(self, local: Floats) -> Observations:
        return {agent: seat.observe(local)[0] for agent, seat in self._seats.items()}
