"""What the benchmark consists of. A change to its episodes changes every score, and needs a new `VERSION`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dmac_gym.attack.replay import play_alone
from dmac_gym.attack.result import Attack
from dmac_gym.attack.score_search import STARTS
from dmac_gym.attack.worst_case import Search, find_attack, find_score_attack, make_target, result_of
from dmac_gym.evaluation.benchmark.records import read_records
from dmac_gym.evaluation.benchmark.waves import WithWaves
from dmac_gym.evaluation.episodes import Episodes, Figures
from dmac_gym.evaluation.trials import AgainstEach, Attacked, Pushing
from dmac_gym.game.disturbances import DISTURBANCES, Disturbance, Setting
from dmac_gym.game.rules import Rules
from dmac_gym.game.scenario import Scenario, changed, joined, taken
from dmac_gym.networks.network import Network, fingerprint
from dmac_gym.policies.sources import PolicySource, Source, listed_sources, policy_source
from dmac_gym.tasks.table import BENCHMARK_TASKS, MIXED, TASK_NETWORK, TASKS, read_network
from dmac_gym.theory.running_optimum import MAX_NODES

VERSION = 1
EPISODES = 64  # for each task and disturbance
FIRST_SEED = 2**40  # an episode's seed is 2³² times this or more, which no 64-bit seed reaches
FLAWLESS = "Mixed-v1"
PLAIN = Rules(gamma=0, initial_std=0)
ATTACK, ATTACK_STEPS, WORST_SCORE = "attack", 400, "worst score"
DRAWS, DRAWS_SEED = 16, FIRST_SEED + 100  # of the leaks, on which an adversary meets each controller
TRANSFER_NETWORKS = ("grid:10x10", "random-tree:1000")
# Nothing that is shipped may be trained or tuned on a shift.
SHIFTS, SHIFTS_SEED, SHIFTED_POWER = ("square", "bursts", "leaks", "power"), FIRST_SEED + 200, 10


def standard_network() -> Network:
    return read_network(TASK_NETWORK, {}, FLAWLESS)


def is_standard(network: Network) -> bool:
    return fingerprint(network) == fingerprint(standard_network())


def task_trial(
    task: str, network: Network, name: str | None = None, count: int = EPISODES, pushes: Sequence[Source] = ()
) -> AgainstEach:
    # No two tasks or disturbances share an episode, so their luck is independent.
    seed = FIRST_SEED + max(len(MIXED), len(pushes)) * BENCHMARK_TASKS.index(task)
    episodes = Episodes(network, replace(PLAIN, **TASKS[task].flaws), count, seed)
    pushes = tuple(pushes or listed_sources(MIXED, "adversary", network))
    return AgainstEach(name or task, episodes, pushes, f"benchmark {VERSION}")


def shift_trial(shift: str, network: Network, count: int = EPISODES) -> AgainstEach:
    """`FLAWLESS` with one change. It is not in the rules, since a policy may read those."""
    pushes = listed_sources([shift] if shift in DISTURBANCES else MIXED, "adversary", network)
    if shift == "power":
        pushes = [replace(each, value=partial(_stronger, each.value)) for each in pushes]
    seed, count = SHIFTS_SEED + len(MIXED) * SHIFTS.index(shift), count * len(MIXED) // len(pushes)
    episodes = Episodes(network, PLAIN, count, seed, between=shift == "leaks")
    return AgainstEach(shift, episodes, tuple(pushes), f"benchmark {VERSION}, {shift}")


def _stronger(kind: type[Disturbance], setting: Setting) -> Disturbance:
    return kind(replace(setting, power=SHIFTED_POWER * setting.power))


def adversaries_episodes(network: Network) -> Episodes:
    return Episodes(network, PLAIN, DRAWS, DRAWS_SEED, on_score=True)


def pushing_trial(controller: PolicySource, network: Network | None = None) -> Pushing:
    """It has records only for the benchmark's own controllers, on its own network."""
    source, episodes = policy_source(controller), adversaries_episodes(network or standard_network())
    known = (
        each.harm for name, each in read_records().items() if policy_source(name).identity == source.identity
    )
    records, stored_as = next(known, ()) if is_standard(episodes.network) else (), f"benchmark {VERSION}"
    if source.is_users:  # no digest covers a user's code, so stored work is known by how the controller plays
        (noise,) = listed_sources("noise", "adversary", episodes.network)
        stored_as += f", against costs of {replace(episodes, count=2).figures(source, noise).get('cost')}"
    return WithWaves(source.name, episodes, source, tuple(records), stored_as)


def attack_trials(network: Network, task: str = FLAWLESS) -> list[Any]:
    """The attacks on a policy for this task: on the gain if the plant is flawless, and on the score."""
    gain = WorstGain(ATTACK, Episodes(network, replace(PLAIN, horizon=ATTACK_STEPS), 1, 0))
    return [gain] * (task == FLAWLESS) + [worst_score_trial(network, task)] * (network.n_nodes <= MAX_NODES)


def worst_score_name(task: str) -> str:
    return WORST_SCORE if task == FLAWLESS else f"{WORST_SCORE} on {task}"


def worst_score_trial(network: Network, task: str = FLAWLESS, **rules: Any) -> "WorstScore":
    return WorstScore(
        worst_score_name(task), Episodes(network, replace(PLAIN, **TASKS[task].flaws, **rules), 1, 0)
    )


@dataclass(frozen=True)
class WorstScore(Attacked):
    """The default attack on the score, which also starts from the records that harm this controller most."""

    effort: float = 1
    start: tuple[Scenario, ...] = ()  # further ones, which the key of stored work leaves out

    def search(self, source: Source) -> Attack:
        network, rules = self.episodes.network, self.episodes.rules
        start = [*self.start, *(_records_for(network) if rules.horizon == PLAIN.horizon else ())]
        return find_score_attack(
            network, source, rules, Search(self.episodes.seed, effort=self.effort, start=start)
        )

    def run(self, source: Source) -> Figures:
        return super().run(source) | self._unusual

    def key(self, source: Source) -> dict[str, Any]:
        return super().key(source) | self._unusual

    @property
    def _unusual(self) -> dict[str, Any]:
        return {} if self.effort == 1 else {"starts": round(self.effort * STARTS)}


class WorstGain(Attacked):
    """The highest gain of the default attack, and of the shorter episodes that are known, followed by rest.

    The shorter ones have less energy, at which a nonlinear controller may have a higher gain.
    """

    def search(self, source: Source) -> Attack:
        network, rules, found = self.episodes.network, self.episodes.rules, super().search(source)
        brief = replace(rules, horizon=min(rules.horizon, PLAIN.horizon))
        known = [find_attack(network, source, brief, Search(self.episodes.seed)).scenario]
        known += _records_for(network) if rules.horizon >= PLAIN.horizon else []
        known = [
            changed(each, w=np.pad(each.w, ((0, rules.horizon - len(each.w)), (0, 0)))) for each in known
        ]
        target, batch = make_target(network, source, rules), joined(known)
        worst = known[int(np.argmax(target.costs(batch) / np.einsum("tkn,tkn->k", batch.w, batch.w)))]
        other = result_of(
            target, play_alone(network, rules, source, worst), [], longer_gain=found.longer_gain
        )
        return max(found, other, key=lambda each: each.gain)


def _records_for(network: Network) -> list[Scenario]:
    records = read_records().values() if is_standard(network) else ()
    return [taken(each.scenario, k) for each in records for k in range(DRAWS)]
