"""Views of one step: the controller's and the adversary's, single and vector, and two for PettingZoo."""

from typing import TYPE_CHECKING, Unpack

from dmac_gym._checks import import_extra
from dmac_gym.envs.game import Game, Rules
from dmac_gym.envs.players import DisturbanceSource
from dmac_gym.networks import NetworkSource

if TYPE_CHECKING:
    from dmac_gym.envs.multiagent import EdgeEnv, GameEnv

__all__ = ["edge_env", "game_env"]


def edge_env(
    network: NetworkSource = "tree:31",
    disturbance: DisturbanceSource = "noise",
    *,
    reward: str = "team",
    render_mode: str | None = None,
    **rules: Unpack[Rules],
) -> "EdgeEnv":
    """A PettingZoo parallel environment with an agent per edge: `edge_0`, `edge_1`, ...

    Action: the edge's flow, `(1,)`.

    Observation: the rows of the edge's source and target, `(2, 10)`, or their levels, `(2,)`.

    Reward: with "team", minus the stage cost. With "local", minus the edge's part of its two nodes' shares,
    each share being split evenly between that node's edges.

    The start, the end and the other arguments are those of `dmac_gym/BufferNetwork-v0`.
    """
    import_extra("pettingzoo", "multiagent")
    from dmac_gym.envs.multiagent import EdgeEnv

    return EdgeEnv(Game(network, None, **rules), disturbance, reward, render_mode)


def game_env(
    network: NetworkSource = "tree:31", *, render_mode: str | None = None, **rules: Unpack[Rules]
) -> "GameEnv":
    """The zero-sum game as a PettingZoo parallel environment.

    The agent `controller` acts, observes and is rewarded as in `dmac_gym/BufferNetwork-v0`, and the agent
    `adversary` as in `dmac_gym/Adversary-v0`. The start, the end and the arguments are theirs too.
    """
    import_extra("pettingzoo", "multiagent")
    from dmac_gym.envs.multiagent import GameEnv

    return GameEnv(Game(network, None, **rules), render_mode)
