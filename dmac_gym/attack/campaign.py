"""The stages of an attack, and the effort that each is given. docs/attack.md describes them."""

import heapq
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from dmac_gym._support.progress import part, report
from dmac_gym.attack.examination import examined
from dmac_gym.attack.growth import longer_gain, retimed
from dmac_gym.attack.impulse import worst_linear
from dmac_gym.attack.known import KNOWN, known_scenarios
from dmac_gym.attack.neighbourhoods import Neighbourhood, neighbourhood, weak_nodes
from dmac_gym.attack.search import Effort, members_for, search
from dmac_gym.attack.target import Rated, Target, at_unit_energy, shares_of
from dmac_gym.game.protocol import offered
from dmac_gym.game.rules import Rules
from dmac_gym.game.scenario import Scenario, unchecked
from dmac_gym.policies.sources import policy_source
from dmac_gym.theory.spectrum import lowest_mode

ITERATIONS = {"gradient": 80, "black box": 200}
FEWEST_ITERATIONS = 30
SEARCH_STEPS = 120_000_000  # node-steps, over members and iterations, past which the default search shortens
POLISH_STEPS = 12_000  # node-steps per planned iteration, if a neighbourhood has already been searched
PROBED_CASES = 4


class Campaign:
    """Plans an attack's stages, and runs them. Each adds to `cases`, which the later ones start from."""

    def __init__(
        self, target: Target, iterations: int | None, effort: float = 1, start: Sequence[Scenario] = ()
    ) -> None:
        self.target, self.rng, self.cases = target, np.random.default_rng(target.seed), list[Rated]()
        self._asked, self._start = (iterations, effort), start
        self.stages: list[tuple[Callable[[], None], float]] = []  # each with its work
        player = target.player(1)
        # A long episode costs more and needs no more iterations, so the default shrinks with the horizon.
        usual = round(ITERATIONS[target.method] * min(1, Rules.horizon / target.rules.horizon) ** 0.5)
        members, length = members_for(target), max(FEWEST_ITERATIONS, usual)
        default = min(length, max(FEWEST_ITERATIONS, SEARCH_STEPS // (members * target.node_steps)))
        length, planned = (math.ceil(effort * (iterations or each)) for each in (length, default))
        self.whole, self.quick = Effort(members, planned), effort < 1 or planned < default
        self.longer, self.longer_target = Effort(2, math.ceil(self.whole.iterations / 6)), target

        self.stages.append((self._try_known, (len(KNOWN) + 3) * target.work()))
        if (bare := offered(getattr(player.policy, "original", player.policy), "bare")) is not None:
            self._plan_borrowing(examined(replace(target, controller=policy_source(bare))))
        if target.rules.drift:
            self._plan_borrowing(target.without_drift())
        if target.rules.horizon >= 2 * Rules.horizon:  # a long search can miss a brief worst case
            self._plan_borrowing(target.over(Rules.horizon))
        slow = lowest_mode(target.network, target.extreme_leaks()[0])[1] ** 2
        if home := neighbourhood(target, int(slow.argmax())):
            self._plan_sites(home, length, local=home.holds(slow))
        self.stages.append((self._search_whole, self.whole.work(target)))
        if target.method == "black box":
            batches = 2 + min(target.network.n_nodes, 100) // self.whole.members
            self.stages.append((self._try_linear, PROBED_CASES * batches * target.work(self.whole.members)))

    def work(self) -> float:
        return sum(work for _, work in self.stages)

    def worst_case(self) -> Rated:
        done, total = 0.0, self.work()
        for stage, work in self.stages:
            with part(done / total, (done + work) / total):
                stage()
            done += work
            self.cases.sort(key=lambda case: -case.harm)
        return self.cases[0]

    def run(self) -> tuple[Rated, float | None]:
        """The worst case, and the gain that it leads to over twice the steps."""
        twice = self.longer_target.doubled()
        share = self.work() / (self.work() + self.longer.work(twice) + twice.work(9) + 2 * self.target.work())
        with part(0, share):
            worst = self.worst_case()
        with part(share, 1):
            return worst, longer_gain(self.target, worst.scenario, self.longer, self.rng)

    def _plan_borrowing(self, other: Target) -> None:
        with suppress(ValueError):  # a policy may be made for one horizon
            inner = Campaign(other, *self._asked)
            self.stages.append((partial(self._borrow, inner), inner.work()))

    def _plan_sites(self, home: Neighbourhood, length: int, *, local: bool) -> None:
        """`home` is around the peak of the slowest mode, and `local` says whether it holds that mode."""
        target, count = self.target, round(1.5 * math.log10(self.target.network.n_nodes))
        brief = Effort(8, math.ceil(length / 4))
        choosing = 2 * target.work() + count * brief.work(home.part)
        work = choosing + Effort(members_for(home.part), length).work(home.part) + target.work()
        self.stages.append((partial(self._search_sites, home, count, brief, length, choosing / work), work))
        if local:
            self.whole = Effort(2, math.ceil(length * POLISH_STEPS / (2 * target.node_steps)))
            self.longer, self.longer_target = Effort(2, math.ceil(length / 6)), home.part
        else:
            self.whole = Effort(self.whole.members, math.ceil(self.whole.iterations / 2))

    def _try_known(self) -> None:
        # Two of the known disturbances choose their own energy, so the best three are played at the attack's.
        leaders = heapq.nlargest(3, known_scenarios(self.target, self.rng), key=lambda case: case.harm)
        self.cases += self.target.strongest([each.scenario for each in leaders], 1)
        given = (
            unchecked(each.a if self.target.a is None else self.target.a, each.w) for each in self._start
        )
        self.cases += self.target.strongest(map(at_unit_energy, given), self.whole.members)

    def _borrow(self, inner: "Campaign") -> None:
        """Replay another campaign's worst case, with no pushes in any steps that are left."""
        with suppress(ValueError):  # without its shield, the policy may overflow
            found = inner.worst_case().scenario
            self.cases += self.target.strongest(
                [retimed(found, np.arange(len(found.w)), self.target.rules.horizon)], 1
            )

    def _search_sites(
        self, home: Neighbourhood, count: int, brief: Effort, length: int, share: float
    ) -> None:
        """Search `count` neighbourhoods briefly, in this share of the work, and then the worst at length."""
        others = (node for node in weak_nodes(self.target) if node != home.nodes[0])
        around = (neighbourhood(self.target, node) for node in islice(others, count - 1))
        sites = [home, *filter(None, around)]
        found = []
        for done, site in enumerate(sites):
            with part(share * done / len(sites), share * (done + 1) / len(sites)):
                found.append(search(site.part, [], brief, self.rng, site.inner)[0])
        site, start = max(zip(sites, found, strict=True), key=lambda pair: pair[1].harm)
        starts = [start.scenario, *(site.cut(each) for _, each in self.cases if site.holds(shares_of(each)))]
        with part(share, 1):
            best = search(site.part, starts, Effort(members_for(site.part), length), self.rng, site.inner)[0]
        self.cases += self.target.strongest([site.embed(best.scenario)], 1)

    def _search_whole(self) -> None:
        starts = [each.scenario for each in self.cases[: self.whole.members // 2]]
        self.cases += search(self.target, starts, self.whole, self.rng)

    def _try_linear(self) -> None:
        self.cases += self.target.strongest(self._linear_cases(), 1)

    def _linear_cases(self) -> Iterator[Scenario]:
        """For the leading cases' leaks, the signals that are worst if the controller is linear."""
        leaders: dict[bytes, Scenario] = {}
        for _, scenario in self.cases:
            leaders.setdefault(scenario.a.tobytes(), scenario)
        for done, scenario in enumerate(islice(leaders.values(), PROBED_CASES)):
            report(done / PROBED_CASES)
            yield worst_linear(self.target, scenario, self.whole.members)
