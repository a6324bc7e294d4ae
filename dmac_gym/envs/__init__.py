"""Shells on the game: the controller's and the adversary's, single and vector, and two for PettingZoo."""

from typing import TYPE_CHECKING, Any

from dmac_gym._checks import import_extra
from dmac_gym.envs.shielding import ShieldAction
from dmac_gym.game.game import Game
from dmac_gym.game.rules import lists_rules, read_rules
from dmac_gym.game.sources import DisturbanceSource
from dmac_gym.networks import NetworkSource

if TYPE_CHECKING:
    from dmac_gym.envs.multiagent import EdgeEnv, GameEnv

__all__ = ["ShieldAction", "edge_env", "game_env"]


@lists_rules()
def edge_env(
    network: NetworkSource = "tree:31",
    disturbance: DisturbanceSource = "noise",
    *,
    reward: str = "team",
    render_mode: str | None = None,
    **rules: Any,
) -> "EdgeEnv":
    """A PettingZoo parallel environment with an agent per edge: `edge_0`, `edge_1`, ...

    Action: the edge's flow, `(1,)`.

    Observation: the rows of the edge's source and target, `(2, 10)`, or their levels, `(2,)`.

    Reward: with "team", minus the stage cost. With "local", minus the edge's part of its two nodes' shares,
    each share being split evenly between that node's edges.

    The start, the end and the other arguments are those of `dmac_gym/BufferNetwork-v0`.

    >>> edge_env("path:3").possible_agents
    ['edge_0', 'edge_1']
    """
    import_extra("pettingzoo", "multiagent")
    from dmac_gym.envs.multiagent import EdgeEnv

    return EdgeEnv(Game(network, None, read_rules("edge_env", rules)), disturbance, reward, render_mode)


@lists_rules()
def game_env(
    network: NetworkSource = "tree:31", *, render_mode: str | None = None, **rules: Any
) -> "GameEnv":
    """The zero-sum game as a PettingZoo parallel environment.

    The agent `controller` acts, observes and is rewarded as in `dmac_gym/BufferNetwork-v0`, and the agent
    `adversary` as in `dmac_gym/Adversary-v0`. The start, the end and the arguments are theirs too.

    >>> game_env("path:3", delay=1).possible_agents
    ['controller', 'adversary']
    """
    import_extra("pettingzoo", "multiagent")
    from dmac_gym.envs.multiagent import GameEnv

    return GameEnv(Game(network, None, read_rules("game_env", rules)), render_mode)
