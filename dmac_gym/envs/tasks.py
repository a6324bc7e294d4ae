"""The tasks' Gymnasium environments, single and vector. docs/tasks.md gives their units and rewards."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode

from dmac_gym._support.arrays import Floats, Ints
from dmac_gym.envs.making import with_time_limit
from dmac_gym.envs.shell import OPPONENTS, OneSidedEnv, Shell, make_match
from dmac_gym.envs.single import SingleEnv
from dmac_gym.envs.vector import BatchEnv
from dmac_gym.game.policy import Turn, waiting_turn
from dmac_gym.game.protocol import Side
from dmac_gym.game.rules import lists_rules
from dmac_gym.networks import NetworkSource
from dmac_gym.policies.sources import DisturbanceSource, PolicySource
from dmac_gym.tasks.table import NOT_IN_TASKS, TASK_NETWORK, TASKS, task_name
from dmac_gym.tasks.v1 import RowUnits


class GraphAttributes(Shell):
    @property
    def task(self) -> str:
        return str(self._match.task)

    @property
    def edge_index(self) -> Ints:
        """`(2, E)`: each edge's source and target, as PyTorch Geometric takes them."""
        return self.network.edges.T.copy()

    def graph(self, observation: Any) -> tuple[Any, Any]:
        """A -v1 task's observation, or a batch of them, as a row for each node and a row for each edge."""
        observation = observation if hasattr(observation, "shape") else np.asarray(observation)
        sides = [role.units for role in self._match.roles.values() if isinstance(role.units, RowUnits)]
        if not sides:
            raise ValueError(f"the observation of {self.task}-v0 is not made of rows; use a -v1 task")
        units = next((each for each in sides if observation.shape[-1:] == (each.size,)), sides[0])
        return units.graph(observation)


class TaskAttributes(GraphAttributes, OneSidedEnv):
    """The attributes that a task's environment adds. In a vector, arrays have a row for each copy."""

    _unit_read: tuple[Turn | None, Floats | None] = None, None

    @property
    def unit(self) -> Floats:
        """What an action of 1 stands for in the coming step: `(1,)`, or `(E,)` in a -v1 task."""
        self._game.require_started()
        (earlier, then), turn, unit = self._unit_read, waiting_turn(), self._match.role.unit
        # If the policy being scored has taken a step and this environment has not, it plays in another one.
        if turn and earlier and turn is not earlier and unit is then:
            raise ValueError(
                "it reads the unit of an environment that is not the one it plays in; take each edge's unit "
                "from the observation, as exp(10·edges[:, 4])·√power"
            )
        self._unit_read = turn, unit
        return self._for_user(np.asarray(unit))

    @property
    def local_observation(self) -> Floats:
        """What `BufferNetwork-v0`, or `Adversary-v0`, would show now."""
        return self._for_user(self.tell(f"{self.side}_observation"))


class TaskEnv(TaskAttributes, SingleEnv):
    """The game, made ready for a learner. Registered as `dmac_gym/Mixed-v1`, `dmac_gym/Noise-v0` and so on.

    Action: one value in [−1, 1] per edge, or per node for an adversary. It is multiplied by `unit`.

    Observation: flat, and of unit size. In a -v1 task it is a row per node and a row per edge: see `graph`.

    Reward: in a -v1 task, an episode's rewards add up to 1 − cost/optimum, or for an adversary to the
    negative. In a -v0 task they are a hint that is easier to learn from. `info` has the true `cost`,
    |x|² + |u|², and `energy`, |w|².

    Start: at rest. End: the horizon terminates a -v1 task, and truncates a -v0 task.

    Args:
        task: its name, such as "Delay-v1". The id gives it.
        network: a `Network`, a networkx graph, a path, or a spec such as `tree:31`.
        disturbance: in place of the task's own; of a list, each episode meets one. Rules that you give also
            replace the task's.
        controller: in `Attack-v1` and `Attack-v0`, in place of "minimax"; or a list of them.
        render_mode: "rgb_array", "human" or None.

    >>> import gymnasium
    >>> env = gymnasium.make("dmac_gym/Delay-v0")
    >>> env.reset(seed=0)[0].shape, env.action_space.shape
    ((40,), (6,))
    """

    @lists_rules(NOT_IN_TASKS, initial_std=0.0)
    def __init__(
        self,
        task: str,
        network: NetworkSource = TASK_NETWORK,
        *,
        disturbance: DisturbanceSource | None = None,
        controller: PolicySource | None = None,
        render_mode: str | None = None,
        **rules: Any,
    ) -> None:
        side, opponent = _sides(self, task, disturbance=disturbance, controller=controller)
        super().__init__(task, side, network, opponent, render_mode, rules)
        self._earlier_steps = 0  # of the episodes before this one
        self._on_report: Callable[[Any, int], None] | None = None  # a benchmark sets it

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        played, first = int(self._game.plant.t), super().reset(seed=seed, options=options)
        self._earlier_steps += played
        return first

    def report(self, policy: Any, steps: int | None = None) -> None:
        """Score the policy so far, as a point of a benchmark's learning curve. Elsewhere this does nothing.

        It never ends a training. A second report at one step replaces the first, and one that cannot be
        scored is left out, with a notice.

        Args:
            policy: anything that a training function may return.
            steps: how far the training is. By default, the steps that this environment has taken.
        """
        if self._on_report:
            self._on_report(policy, self._earlier_steps + int(self._game.plant.t) if steps is None else steps)


class TaskVectorEnv(TaskAttributes, BatchEnv):
    """`num_envs` copies of `TaskEnv`, with its arguments."""

    @lists_rules(NOT_IN_TASKS, initial_std=0.0)
    def __init__(
        self,
        task: str,
        num_envs: int = 1,
        network: NetworkSource = TASK_NETWORK,
        *,
        disturbance: DisturbanceSource | None = None,
        controller: PolicySource | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        **rules: Any,
    ) -> None:
        rules = with_time_limit(rules, max_episode_steps)
        side, opponent = _sides(self, task, disturbance=disturbance, controller=controller)
        match = make_match(type(self).__name__, task, side, network, num_envs, opponent, rules)
        super().__init__(match, autoreset_mode, render_mode)


def _sides(env: OneSidedEnv, task: str, **opponents: Any) -> tuple[Side, Any]:
    """The user's side, and the opponent that was given for the other."""
    side = TASKS[task_name(task)].side
    opponent = opponents.pop(OPPONENTS[side])
    if (own := opponents.popitem())[1] is not None:
        raise TypeError(
            f"{type(env).__name__}() got an unexpected keyword argument {own[0]!r}; "
            f"in the task {task}, you play that side"
        )
    return side, opponent
