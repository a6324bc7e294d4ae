"""The environments: the controller's and the adversary's, single and vector, and two for PettingZoo."""

from typing import TYPE_CHECKING, Any

from dmac_gym._support.checks import Usual, import_extra
from dmac_gym.envs.shell import make_match, require_edges
from dmac_gym.envs.shielding import GuardAction, ShieldAction
from dmac_gym.game.rules import lists_rules
from dmac_gym.networks import NetworkSource
from dmac_gym.policies.sources import DisturbanceSource
from dmac_gym.tasks.table import TASK_NETWORK

if TYPE_CHECKING:
    from dmac_gym.envs.multiagent import EdgeEnv, GameEnv

__all__ = ["GuardAction", "ShieldAction", "edge_env", "game_env"]


_NOISE, _TEAM, _TREE = Usual("noise"), Usual("team"), Usual("tree:31")


@lists_rules()
def edge_env(
    network: NetworkSource = "tree:31",
    disturbance: DisturbanceSource = _NOISE,
    *,
    task: str | None = None,
    reward: str = _TEAM,
    render_mode: str | None = None,
    **rules: Any,
) -> "EdgeEnv":
    """A PettingZoo parallel environment with an agent per edge: `edge_0`, `edge_1`, ...

    Action: the edge's flow, `(1,)`.

    Observation: the rows of the edge's source and target, `(2, 10)`, or their levels, `(2,)`.

    Reward: with "team", minus the stage cost. With "local", minus the edge's part of its two nodes' shares,
    each share being split evenly between that node's edges. With "ends", minus its own flow's cost and all
    of its two nodes' own costs.

    With a `task`, such as "Mixed-v1", the agents play that task: its flaws, disturbances, units and reward.
    Each sees the part of the task's observation that is about its own edge. See docs/tasks.md.

    The start and the end are those of `dmac_gym/BufferNetwork-v0`.

    Args:
        network: as in `dmac_gym/BufferNetwork-v0`, like `disturbance`, `render_mode` and the rules.
        task: the name of a controller's task, or None for the game in physical units.
        reward: "team", "local" or "ends". A -v0 task has no "ends", and its default is "local".

    >>> edge_env("path:3").possible_agents
    ['edge_0', 'edge_1']
    """
    import_extra("pettingzoo", "multiagent")
    from dmac_gym.envs.multiagent import EdgeEnv, TaskEdgeEnv

    require_edges(task)
    opponent = None if task and disturbance is _NOISE else disturbance
    match = make_match("edge_env", task, "controller", network, None, opponent, rules)
    reward = match.reward.edge_default if reward is _TEAM else reward
    return (TaskEdgeEnv if task else EdgeEnv)(match, reward, render_mode)


@lists_rules()
def game_env(
    network: NetworkSource = _TREE, *, task: str | None = None, render_mode: str | None = None, **rules: Any
) -> "GameEnv":
    """The zero-sum game as a PettingZoo parallel environment.

    The agent `controller` acts, observes and is rewarded as in `dmac_gym/BufferNetwork-v0`, and the agent
    `adversary` as in `dmac_gym/Adversary-v0`. The start and the end are theirs too.

    With a -v1 `task`, the controller plays that task and the adversary as in `dmac_gym/Attack-v1`, with the
    task's flaws, and by default on its network.

    Args:
        network: as in those two, like `render_mode` and the rules.
        task: the name of a -v1 task, or None for the paper's game.

    >>> game_env("path:3", delay=1).possible_agents
    ['controller', 'adversary']
    """
    import_extra("pettingzoo", "multiagent")
    from dmac_gym.envs.multiagent import GameEnv, TaskGameEnv

    network = TASK_NETWORK if task and network is _TREE else network
    return (TaskGameEnv if task else GameEnv)(
        make_match("game_env", task, None, network, None, None, rules), render_mode
    )
