"""What the benchmark consists of. A change to its episodes changes every score, and needs a new `VERSION`."""

from dmac_gym.evaluation.episodes import Episodes
from dmac_gym.evaluation.trials import AgainstEach, Attacked
from dmac_gym.game.rules import Rules
from dmac_gym.networks import Network
from dmac_gym.policies.sources import listed_sources
from dmac_gym.tasks.table import BENCHMARK_TASKS, MIXED, TASKS

VERSION = 1
EPISODES = 64  # for each task and disturbance
FIRST_SEED = 2**40  # an episode's seed is 2³² times this or more, which no 64-bit seed reaches
FLAWLESS = "Mixed-v1"
ATTACK, ATTACK_STEPS = "attack", 400
TRANSFER_NETWORKS = ("grid:10x10", "random-tree:1000")


def task_trial(task: str, network: Network, name: str | None = None, count: int = EPISODES) -> AgainstEach:
    # No two tasks or disturbances share an episode, so their luck is independent.
    seed = FIRST_SEED + len(MIXED) * BENCHMARK_TASKS.index(task)
    episodes = Episodes(network, Rules(gamma=0, initial_std=0, **TASKS[task].flaws), count, seed)
    pushes = tuple(listed_sources(MIXED, "adversary", network))
    return AgainstEach(name or task, episodes, pushes, f"benchmark {VERSION}")


def gain_trial(network: Network) -> Attacked:
    return Attacked(ATTACK, Episodes(network, Rules(gamma=0, initial_std=0, horizon=ATTACK_STEPS), 1, 0))
