"""What several commands share."""

import inspect
import os
import sys
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import dataclass, fields
from functools import partial, wraps
from typing import Annotated, Any, TypeAlias

from typer import Argument, BadParameter, Context, Option

from dmac_gym._support.checks import printable
from dmac_gym.game.rules import rule_fields
from dmac_gym.networks import Network, NetworkSource
from dmac_gym.networks.load import load_with_default
from dmac_gym.tasks.table import TASK_NETWORK, TASKS, task_row

DEFAULT_NETWORK = "tree:31"
NETWORK_HELP = "A file, or a spec: tree:31, random-tree:1000, path:20, ring:20, star:6, grid:10x10."
CONTROLLER_HELP = (
    "zero, hinf, minimax, robust, lqr, robust-lqr, damped, cautious, mpc, mpc-oracle, learned-graph, "
    "learned-robust, learned, learned-noise; any of them with -guarded, -shielded or -pooled behind it; "
    "a policy file or run folder, or, running their code, an SB3 .zip or module:attribute."
)
DISTURBANCE_HELP = (
    "noise, step, sine, worst, decoy, flip, square, bursts, none, learned-adversary, an adversary's file, "
    "a scenario's .json, module:attribute, or a recording: a .npy or a table, with a row per step and a "
    "column per node. "
    "Positive adds to a level. In demands.csv,rows=0..6000,missing=0,scale=-0.01 rows may be dates, and "
    "their end is left out; missing is for nodes with no column, and scale is a factor. With any option, "
    "episodes start at random rows, unless windows=false."
)

Source = Annotated[str, Argument(metavar="NETWORK", help=NETWORK_HELP)]
Controller = Annotated[str, Option(metavar="NAME|PATH", help=CONTROLLER_HELP)]
Shield = Annotated[
    bool,
    Option("--shield", help="Filter each --controller's flows, so that its worst case is that of robust."),
]
Pooled = Annotated[bool, Option("--pooled", help="As --shield, with one budget for the whole network.")]
Guard = Annotated[
    bool, Option("--guard", help="Filter each --controller's flows, so that it keeps a proved worst score.")
]
Seed = Annotated[int, Option(help="The seed of the episodes or the search.")]
Task = Annotated[
    str | None, Option(metavar="NAME", help=f"Take the defaults from a task: {', '.join(TASKS)}.")
]
Json = Annotated[bool, Option("--json", help="Print only JSON.")]
Resume = Annotated[
    bool | None,
    Option(
        "--resume/--no-resume",
        help="Reuse the trainings in --out even after an edit, or reuse nothing.",
    ),
]
Jobs = Annotated[int, Option(help="Local processes to use.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="The scheduler of a running Dask cluster.")]
GivenRules: TypeAlias = dict[str, Any]
Command: TypeAlias = Callable[..., None]


@dataclass(frozen=True)
class NetworkFlags:
    candidates: Annotated[
        str | None,
        Option(
            metavar="A,A|FILE|slow",
            help="The values that a may take, where a is the share KEPT each step, not the share that leaks: "
            "one list for every node, as in 0.95,0.99, a table of each node's label and values, or slow, "
            "where two nodes in three may keep 0.98.",
        ),
    ] = None
    b: Annotated[
        float | None,
        Option("--b", help="The pipes' coefficient: 0.1, or less if a degree or a candidate needs it."),
    ] = None
    models: Annotated[
        int | None,
        Option(help="Candidates to draw per node, where none are given. Without it, a -v1 task takes slow."),
    ] = 2
    network_seed: Annotated[int, Option(help="The seed of drawn candidates and of random graphs.")] = 0
    columns: Annotated[
        str | None,
        Option(metavar="FROM,TO", help="An edge list's two end columns: names, or places counted from 0."),
    ] = None
    two_way: Annotated[
        str | None, Option(metavar="merge|keep", help="Whether two opposite edges are one pipe or two.")
    ] = None
    matrix: Annotated[
        str | None, Option(metavar="KIND", help="The table is a matrix: adjacency, incidence or laplacian.")
    ] = None

    def load(self, source: NetworkSource, task: str | None = None) -> Network:
        return load_with_default(
            source,
            task_row(task).candidates,
            candidates=self._candidates(),
            b=self.b,
            models=self.models,
            seed=self.network_seed,
            columns=self._columns(),
            two_way=self.two_way,
            matrix=self.matrix,
        )

    def _candidates(self) -> str | list[float] | None:
        if self.candidates and not os.path.isfile(self.candidates):  # noqa: PTH113 - Path fails on a long list
            with suppress(ValueError):
                return [float(value) for value in self.candidates.strip("[]").replace(",", " ").split()]
        return self.candidates

    def _columns(self) -> list[str] | list[int] | None:
        if self.columns is None:
            return None
        ends = [end.strip() for end in self.columns.split(",")]
        return list(map(int, ends)) if all(map(str.isdecimal, ends)) else ends


def _steps_or_auto(text: str) -> int | str:
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise BadParameter(f"{text!r} is neither a whole number nor auto") from None


AttackHorizon = Annotated[
    Any,
    Option(
        parser=_steps_or_auto,
        metavar="STEPS|auto",
        help="Steps in an episode. With auto, an attack takes as many as its gain needs to settle.",
    ),
]


def shared_flags(
    without: Collection[str] = (), *, attacks: bool = False, **defaults: Any
) -> Callable[[Command], Command]:
    """Replace a command's parameters `rules` and `network_flags` by a flag for each of their fields.

    `rules` gets only the command's own `defaults` and the flags that were typed, which override a task's.
    """
    flag = partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY)
    groups: dict[str, list[inspect.Parameter]] = {"rules": [], "network_flags": []}
    for rule in rule_fields(without):
        plain: Any = Annotated[rule.type, Option(help=rule.metadata["meaning"])]
        kind = AttackHorizon if attacks and rule.name == "horizon" else plain
        default = defaults.get(rule.name, rule.default)
        groups["rules"].append(flag(rule.name, default=default, annotation=kind))
    for each in fields(NetworkFlags):
        groups["network_flags"].append(flag(each.name, default=each.default, annotation=each.type))

    def decorate(command: Command) -> Command:
        own = inspect.signature(command).parameters

        @wraps(command)
        def run(context: Context, **values: Any) -> None:
            rules = {each.name: values.pop(each.name) for each in groups["rules"]}
            network = {each.name: values.pop(each.name) for each in groups["network_flags"]}
            given = defaults | {name: rules[name] for name in typed(context) & rules.keys()}
            if "models" not in typed(context):  # so that a task's candidates apply
                network["models"] = None
            values |= {"context": context} if "context" in own else {}
            command(rules=given, network_flags=NetworkFlags(**network), **values)

        listed = {"context": [flag("context", annotation=Context)]}
        listed |= {
            name: groups.get(name, [each.replace(kind=each.KEYWORD_ONLY)]) for name, each in own.items()
        }
        signature = inspect.Signature([each for group in listed.values() for each in group])
        vars(run)["__signature__"] = signature
        run.__annotations__ = {name: each.annotation for name, each in signature.parameters.items()}
        return run

    return decorate


def all_rules_but(*names: str) -> list[str]:
    return [rule.name for rule in rule_fields(names)]


def typed(context: Context) -> set[str]:
    """The parameters that the user gave, even at their defaults."""
    sources = {name: context.get_parameter_source(name) for name in context.params}
    return {name for name, source in sources.items() if source and source.name == "COMMANDLINE"}


def named_controllers(names: list[str] | None, shield: bool, pooled: bool, guard: bool) -> list[Any]:
    """Each once, and behind the shield that the flags ask for."""
    from dmac_gym.policies.names import HINDSIGHT
    from dmac_gym.policies.sources import Shielded

    kind = "pooled" if pooled else "shielded" if shield else "guarded" if guard else None
    if guard and kind != "guarded":
        raise ValueError("give --guard or a shield, not both, since each would void the other's promise")
    if kind and not names:
        raise ValueError("only the controllers that you name are filtered; give at least one --controller")
    return [
        Shielded(name, kind) if kind and name != HINDSIGHT else name for name in dict.fromkeys(names or ())
    ]


def network_for(context: Context, network: str, task: str | None) -> str:
    """The network that was typed, or else the task's."""
    return network if task is None or "network" in typed(context) else TASK_NETWORK


@contextmanager
def working(hint: str | None = None) -> Iterator[None]:
    """Keeps what a user's code prints away from the results, and gives `hint` after Ctrl-C."""
    try:
        with redirect_stdout(sys.stderr):
            yield
    except KeyboardInterrupt:
        if hint:
            print(f"interrupted: {printable(hint)}", file=sys.stderr)
        raise
