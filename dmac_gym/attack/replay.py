"""One scenario, played by one controller, beside the best that could have been done in it."""

from __future__ import annotations  # so that help() shows the types by their names

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import data_frame, notify, printable
from dmac_gym._support.storage import PathLike
from dmac_gym._support.threads import one_thread
from dmac_gym.attack.rollouts import lone_player, roll_out
from dmac_gym.game.dynamics.kernels import ESTIMATE
from dmac_gym.game.rules import NOT_IN_SCORES, Rules, flaws_text, lists_rules, read_rules
from dmac_gym.game.scenario import (
    Scenario,
    checked,
    leaks_by_step,
    loaded,
    note_other_plant,
    require_fit,
    snapped,
    taken,
)
from dmac_gym.game.tally import best_play, ratio_of
from dmac_gym.networks import Network, NetworkSource
from dmac_gym.policies.doubts import DOUBTS
from dmac_gym.policies.loader import note_forgotten_flaws
from dmac_gym.policies.sources import PolicySource, Source, policy_source
from dmac_gym.tasks.table import read_network, task_row
from dmac_gym.theory.operators import node_costs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NOT_IN_REPLAYS = (*NOT_IN_SCORES, "gamma")


@dataclass(frozen=True, eq=False, repr=False)
class Episode:
    """What `replay` returns. Each array has a row for each step, and the levels are those before the step."""

    network: Network
    rules: Rules
    controller: str  # its name
    scenario: Scenario
    levels: Floats  # (T, N): the true ones
    flows: Floats  # (T, E): those that acted, after any limit and delay
    estimates: Floats  # (T, N): the candidate for `a` that each node's own past points to
    cost: float  # the sum of the squared levels and flows
    told_truth: bool  # whether the controller read the true leaks, levels or pushes

    @cached_property
    def _best(self) -> tuple[float, Floats, Floats]:
        return best_play(self.network, self.rules, self.scenario)

    @property
    def optimum(self) -> float:
        """The least that this episode can cost, for a controller that knows all of it in advance."""
        return self._best[0]

    @property
    def best_levels(self) -> Floats:
        """The levels that give the optimum."""
        return self._best[1]

    @property
    def best_flows(self) -> Floats:
        """The flows that give the optimum."""
        return self._best[2]

    @property
    def score(self) -> float:
        """The optimum ÷ the cost, where each counts as at least the floor."""
        return float(1 / ratio_of(self.cost, self.optimum, self.network.n_nodes, self.rules))

    @property
    def extra_costs(self) -> Floats:
        """`(T, N)`: the cost less the optimum's. A node pays for its level and half of its pipes' flows."""
        return node_costs(self.network, self.levels, self.flows) - node_costs(self.network, *self._best[1:])

    def plot(self, path: PathLike | None = None) -> Figure:
        """A Matplotlib figure of where and why the controller lost. With a `path`, it is also saved there."""
        from matplotlib.figure import Figure

        from dmac_gym.drawing.episode import SIZE, draw_episode
        from dmac_gym.drawing.plots import save_figure

        draw_episode(figure := Figure(SIZE, layout="constrained"), self, repr(self))
        if path is not None:
            save_figure(figure, path)
        return figure

    def to_pandas(self) -> Any:
        """A `pandas.DataFrame` with a row for each step. `frame["level"]` has a column for each node's label.

        So have "push", "a", "estimate", "best_level" and "extra_cost". "flow" and "best_flow" have one for
        each edge's number.
        """
        arrays = {"push": self.scenario.w, "a": leaks_by_step(self.scenario), "estimate": self.estimates}
        arrays |= {"level": self.levels, "best_level": self.best_levels, "extra_cost": self.extra_costs}
        arrays |= {"flow": self.flows, "best_flow": self.best_flows}
        columns = {
            (name, place): column
            for name, values in arrays.items()
            for place, column in zip(
                range(self.network.n_edges) if "flow" in name else self.network.labels, values.T, strict=True
            )
        }
        return data_frame(columns).rename_axis("step")

    def __repr__(self) -> str:
        flaws = f", with {flaws}" if (flaws := flaws_text(self.rules.flaws())) else ""
        return (
            f"{printable(self.controller)} scores {self.score:.3f}: it costs {self.cost:.4g}, and the "
            f"optimum is {self.optimum:.4g}{flaws}"
        )


@lists_rules(NOT_IN_REPLAYS, horizon=None)
def replay(
    network: NetworkSource,
    controller: PolicySource,
    scenario: Scenario | PathLike,
    *,
    task: str | None = None,
    **rules: Any,
) -> Episode:
    """Play one scenario with one controller, to see what it did and what would have been best.

    Args:
        network: a `Network`, a networkx graph, a path or a spec.
        controller: whatever `load_policy` takes.
        scenario: a `Scenario`, or its file. The horizon is its own.
        task: a task's name, which sets the flaws and the candidates that you do not give. A scenario holds no
            delay and no flow limit, so give the task that it was found on.

    >>> pair = Network([[0, 1]], [[0.9], [0.9]])
    >>> episode = replay(pair, "zero", Scenario([0.9, 0.9], [[1, -1]] * 50))
    >>> episode
    zero scores 0.396: it costs 7073, and the optimum is 2800
    >>> episode.levels.shape, episode.best_flows.shape
    ((50, 2), (50, 1))
    """
    network, source, played = read_network(network, rules, task), policy_source(controller), loaded(scenario)
    if rules.get("horizon") is None:
        rules["horizon"] = len(played.w) if isinstance(played, Scenario) else Rules.horizon
    given = read_rules("replay", rules, NOT_IN_REPLAYS, gamma=0, initial_std=0, **task_row(task).flaws)
    require_fit(played, network, given)
    if not isinstance(scenario, Scenario):
        note_other_plant(scenario, given)
    else:
        note_forgotten_flaws(source, task, rules)
    with one_thread():
        episode = play_alone(network, given, source, played := snapped(played, network))
        if source.is_users and not math.isclose(
            episode.cost, play_alone(network, given, source, played).cost
        ):
            notify(f"{source.name} {DOUBTS['unsteady']}")
    return episode


def play_alone(network: Network, rules: Rules, controller: Source, scenario: Scenario) -> Episode:
    played = roll_out(player := lone_player(network, rules, controller), taken(scenario, None))
    arrays = played.x[:, 0], played.u[:, 0], np.array(played.observations[:, 0, :, ESTIMATE], float)
    told = bool(player.context.truths_read)
    return Episode(network, rules, controller.name, checked(scenario), *arrays, played.cost.item(), told)
