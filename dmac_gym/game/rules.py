"""The rules of a game. Environments, `compare`, `attack`, training, flags and records take them from here.

The commands read this file to make their flags, so it imports nothing slow.
"""

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import Field, dataclass, field, fields, make_dataclass
from functools import partial
from typing import Any, TypeVar

from dmac_gym._support.checks import LARGEST, MAX_HORIZON, finite_number, one_of, whole_number

OBSERVATIONS = ("local", "levels")
MAX_DELAY = 1000
ENDLESS = 2**60  # the horizon of a deployed controller, which no run reaches
# Scores start from rest, so `initial_std` has no effect, and `action_bound` only sizes the action space.
NOT_IN_SCORES = ("initial_std", "action_bound")
# These options are accepted wherever rules are, and say how to load the network. `read_network` reads them.
NETWORK_OPTIONS = {
    "candidates": 'The values that a node\'s a may take, as `load_network` takes them, or "slow".',
    "models": "How many candidates to draw for each node, where none are given.",
    "b": "How much a flow of 1 moves in a step. By default 0.1, or less where the network needs it.",
}

Function = TypeVar("Function", bound=Callable[..., Any])


def _rule(default: Any, meaning: str, check: Callable[[str, Any], Any], *, flaw: bool = False) -> Any:
    """A field of `Rules`, with its help text and its check. None is allowed only if it is the default."""
    return field(default=default, metadata={"meaning": meaning, "check": check, "flaw": flaw})


def _horizon(name: str, value: Any) -> int:
    return ENDLESS if type(value) is int and value == ENDLESS else whole_number(name, value, 1, MAX_HORIZON)


_size = partial(finite_number, most=LARGEST)
_spread = partial(finite_number, zero=True, most=LARGEST / 100)


@dataclass(frozen=True, kw_only=True)
class Rules:
    power: float = _rule(0.1, "The disturbance's mean w² per node and step.", _size)
    horizon: int = _rule(100, "Steps in an episode.", _horizon)
    gamma: float | None = _rule(
        None,
        "The game's ℓ2 level, not a discount. By default 1.2 × the lower bound; 0 leaves the plain cost.",
        partial(_size, zero=True),
    )
    initial_std: float = _rule(1.0, "The spread of the first levels; 0 starts from rest.", _spread)
    action_bound: float = _rule(10.0, "The size of the action space. It does not limit the flows.", _size)
    observation: str = _rule(
        "local", "What your own policy sees: local or levels.", partial(one_of, known=OBSERVATIONS)
    )
    sensor_noise: float = _rule(0.0, "The spread of the error in each measured level.", _spread, flaw=True)
    delay: int = _rule(
        0,
        "Steps from choosing a flow until it acts.",
        partial(whole_number, low=0, high=MAX_DELAY),
        flaw=True,
    )
    flow_limit: float | None = _rule(
        None, "Flows are clipped to ± this. By default they are not.", partial(_size, zero=True), flaw=True
    )
    drift: float = _rule(
        0.0,
        "The chance, per node and step, that its a is drawn anew.",
        partial(finite_number, zero=True, most=1),
        flaw=True,
    )

    def __post_init__(self) -> None:
        for rule in rule_fields():
            value = getattr(self, rule.name)
            if value is not None or rule.default is not None:
                object.__setattr__(self, rule.name, rule.metadata["check"](rule.name, value))

    @property
    def limit(self) -> float:
        """`flow_limit` as a number."""
        return math.inf if self.flow_limit is None else self.flow_limit

    def flaws(self) -> dict[str, Any]:
        """The rules in which this plant differs from the paper's. The bounds hold only if there are none."""
        return {name: getattr(self, name) for name in FLAWS if getattr(self, name) != getattr(Rules, name)}

    def record(self, without: Collection[str] = ()) -> dict[str, Any]:
        return {rule.name: getattr(self, rule.name) for rule in rule_fields(without)}


FLAWS = tuple(rule.name for rule in fields(Rules) if rule.metadata["flaw"])


def rule_fields(without: Collection[str] = ()) -> list[Field[Any]]:
    return [rule for rule in fields(Rules) if rule.name not in without]


def read_rules(
    caller: str, given: Mapping[str, Any], without: Collection[str] = (), **defaults: Any
) -> Rules:
    """Check a caller's `**rules`. Its own `defaults` replace those of `Rules`."""
    known = [rule.name for rule in rule_fields(without)] + [*NETWORK_OPTIONS]
    for name in given:
        if name not in known:  # in Python's own words, which libraries look for
            raise TypeError(
                f"{caller}() got an unexpected keyword argument {name!r}; its rules are: {', '.join(known)}"
            )
    return Rules(**defaults | {name: given[name] for name in given.keys() - NETWORK_OPTIONS})


def lists_rules(without: Collection[str] = (), **defaults: Any) -> Callable[[Function], Function]:
    """Spell out a function's `**rules` in its signature and its docstring, for `help` and for editors."""

    def decorate(function: Function) -> Function:
        signature, rules = inspect.signature(function), rule_fields(without)
        own = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
        keyword = partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY)
        listed = [
            keyword(rule.name, default=defaults.get(rule.name, rule.default), annotation=rule.type)
            for rule in rules
        ]
        listed += [keyword(name, default=None) for name in NETWORK_OPTIONS]
        vars(function)["__signature__"] = signature.replace(parameters=[*own, *listed])
        meanings = "".join(f"\n    {rule.name}: {rule.metadata['meaning']}" for rule in rules)
        meanings += "".join(f"\n    {name}: {meaning}" for name, meaning in NETWORK_OPTIONS.items())
        function.__doc__ = f"{inspect.cleandoc(function.__doc__ or '')}\n\nRules:{meanings}".lstrip()
        return function

    return decorate


def with_rule_fields(without: Collection[str]) -> Any:
    """A base for a frozen dataclass, which gives it these rules as keyword-only fields."""
    own = [(rule.name, rule.type, field(default=rule.default)) for rule in rule_fields(without)]
    return make_dataclass("RuleFields", own, frozen=True, kw_only=True)


def flaws_in(record: Mapping[str, Any]) -> dict[str, Any]:
    """The flaws that a stored record names. One that names none is of the flawless plant."""
    return Rules(**{name: record[name] for name in FLAWS if name in record}).flaws()


def flaws_text(flaws: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {value:g}" for name, value in flaws.items())
