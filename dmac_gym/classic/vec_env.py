"""A Stable-Baselines3 `VecEnv` on the batched step."""

from collections.abc import Iterable, Sequence
from copy import deepcopy
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import float_array, one_of, whole_number
from dmac_gym.classic.views import VIEWS, make_view
from dmac_gym.envs.shell import OneSidedEnv, make_match
from dmac_gym.game.game import Start
from dmac_gym.game.protocol import Side
from dmac_gym.game.rules import lists_rules
from dmac_gym.game.spaces import stamped
from dmac_gym.networks import NetworkSource

FOR_LEARNERS: dict[str, Any] = {"gamma": 0, "initial_std": 0}


class TrainingVecEnv(OneSidedEnv, VecEnv):
    """Either side of the game. `save_policy` exports a model trained on it.

    With `view="whole"`, each copy of the network is one environment, with the game's actions and reward.
    With `view="shared"`, each node of each copy is one, rewarded for the costs that its move can change.

    Args:
        network: a `Network`, a networkx graph, a path or a spec.
        opponent: a disturbance for the controller, or a controller for the adversary.
            By default `noise` or `minimax`.
        side: "controller" or "adversary".
        view: "shared" or "whole".
        copies: of the network.
        rules: as for the environments, but `gamma` and `initial_std` default to 0, which suits learners.

    >>> TrainingVecEnv("tree:7", "step", copies=2, delay=1).reset().shape
    (14, 13)
    """

    render_mode = None
    _next_seeds: Sequence[int | None] = ()
    _next_options: Sequence[dict[str, Any]] = ({},)

    @lists_rules(**FOR_LEARNERS)
    def __init__(
        self,
        network: NetworkSource = "tree:31",
        opponent: Any = None,
        *,
        side: Side = "controller",
        view: str = "shared",
        copies: int = 8,
        **rules: Any,
    ) -> None:
        one_of("side", side, ("controller", "adversary"))
        self.view_name = one_of("view", view, VIEWS)
        if view == "shared" and rules.get("observation", "local") != "local":
            raise ValueError(
                "a shared policy reads the nodes' estimator; use observation='local' or view='whole'"
            )
        if opponent is None:
            opponent = "noise" if side == "controller" else "minimax"
        copies = whole_number("copies", copies, 1)
        self._begin(
            make_match("TrainingVecEnv", None, side, network, copies, opponent, rules, **FOR_LEARNERS)
        )
        game = self._game
        self._view = make_view(view, side, game.network, game.rules.observation, game.rules.power)
        if view == "shared":  # only its rewards need these, and around a hub they are large
            self._own_edges = game.network.input_matrix != 0
            self._neighbourhood = self._own_edges @ self._own_edges.T
        bound = self._view.scale
        observations = stamped(Box(-np.inf, np.inf, (self._view.n_inputs,)), action_bound=bound)
        # A model keeps its spaces through `save` and `load`, so they tell `save_policy` what it needs.
        training = {
            "side": side,
            "view": view,
            "observation": game.rules.observation,
            "power": game.rules.power,
            "size": (game.network.n_nodes, game.network.n_edges) if view == "whole" else None,
            "flaws": game.rules.flaws(),
        }
        actions = stamped(Box(-bound, bound, (self._view.n_outputs,)), action_bound=bound, training=training)
        super().__init__(copies * self._view.agents, observations, actions)

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        self._next_seeds = super().seed(seed)
        return self._next_seeds

    def set_options(self, options: list[dict[str, Any]] | dict[str, Any] | None = None) -> None:
        self._next_options = deepcopy(
            options if isinstance(options, list) else [options or {}] * self.num_envs
        )

    def reset(self) -> Floats:
        game, options = self._game, self._next_options
        if any(other.keys() != options[0].keys() for other in options):
            raise ValueError("the reset options differ between environments; give all the same ones")
        by_copy = {name: [other[name] for other in options[:: self._view.agents]] for name in options[0]}
        start = game.read_options(by_copy)
        game.seed(dict(enumerate(self._next_seeds[: game.plant.copies])))
        self._next_seeds, self._next_options = [], [{}]
        return self._inputs(self._match.reset(game.all_copies, start))

    def step_async(self, actions: Floats) -> None:
        self._outputs = float_array("the action", actions).astype(np.float32) / self._view.scale
        shape = (self.num_envs, self._view.n_outputs)
        if self._outputs.shape != shape:
            raise ValueError(f"the action has shape {self._outputs.shape}; give shape {shape}")

    def step_wait(self) -> VecEnvStepReturn:
        game, match = self._game, self._match
        game.require_running()
        outcome, reward = match.step(self._view.actions(self._seen, self._outputs), game.plant.everyone)
        if self.view_name == "shared":
            reward = self._nearby_costs() * (-1 if self.side == "controller" else 1)
        inputs, ended = self._inputs(outcome.local), bool(game.ended()[0])
        infos: list[dict[str, Any]] = [{"TimeLimit.truncated": ended} for _ in range(self.num_envs)]
        if ended:
            for info, last in zip(infos, inputs, strict=True):
                info["terminal_observation"] = last
            inputs = self._inputs(match.reset(game.all_copies, Start()))
        return inputs, reward.ravel().astype(np.float32), np.full(self.num_envs, ended), infos

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        value, chosen = getattr(self, attr_name), self._chosen(indices)
        return self._per_environment(value, indices) if attr_name in ("a", "x") else [value for _ in chosen]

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

    def _inputs(self, local: Floats) -> Floats:
        observations = self._match.role.observe(local)
        self._seen = observations.reshape(*observations.shape[:2], -1)  # bare levels become a column
        return self._view.inputs(self._seen)

    def _nearby_costs(self) -> Floats:
        """`(K, N)`: the costs a node can change: its edges' u², and its own and its neighbours' new x²."""
        plant = self._game.plant
        touched = (self._own_edges @ plant.last_u.T**2 + self._neighbourhood @ plant.x.T**2).T
        costs: Floats = touched - (self.gamma * plant.last_w) ** 2
        return costs

    def _chosen(self, indices: VecEnvIndices) -> Iterable[int]:
        return range(self.num_envs) if indices is None else [indices] if isinstance(indices, int) else indices

    def _per_environment(self, per_copy: Floats, indices: VecEnvIndices) -> list[Any]:
        return [per_copy[index // self._view.agents] for index in self._chosen(indices)]

    def _require_all(self, indices: VecEnvIndices, name: str) -> None:
        if set(self._chosen(indices)) != set(range(self.num_envs)):
            raise ValueError(f"{name} applies to all of these environments at once; leave out indices")
