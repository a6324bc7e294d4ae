"""Classifies what a user gives as a controller or a disturbance. The rest of the package sees a `Source`."""

import hashlib
import numbers
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dmac_gym._support.storage import PathLike
from dmac_gym._version import __version__
from dmac_gym.controllers import BASELINES
from dmac_gym.game.disturbances import DISTURBANCES
from dmac_gym.game.disturbances.custom import DisturbanceFunction
from dmac_gym.game.disturbances.drawn import Drawn
from dmac_gym.game.disturbances.recorded import Recording, named_recording
from dmac_gym.game.protocol import Policy, Side, is_policy, is_torch_module
from dmac_gym.game.scenario import Scenario, digest_of, from_record
from dmac_gym.networks.network import Network
from dmac_gym.networks.readers.tables import ALL_ROWS
from dmac_gym.networks.text import suffix_of
from dmac_gym.policies.names import HINDSIGHT, SHIPPED_CONTROLLERS, read_named
from dmac_gym.policies.policy_file import Saved
from dmac_gym.policies.signatures import signature_of, takes
from dmac_gym.shields.guard import check_promise
from dmac_gym.shields.shield import check_gamma
from dmac_gym.shields.table import KINDS, SHOWN

Kind: TypeAlias = Literal[
    "policy",  # an object with `predict`
    "factory",  # it makes a policy from an environment
    "function",  # from an observation to its action
    "factory or function",  # only calling it can tell
    "shielded",  # a `Shielded`, whose `bare` is a `Source`
    "optimum",
    "disturbance",  # the class of a built-in one
    "recording",  # a row of pushes for each step
    "windows",  # a longer recording, in which each episode starts at a random row
    "scenario",
    "pushes",  # a function (t, x, rng) -> w
    "drawn",  # a function (rng, network, horizon) -> w
    "pool",  # a list of sources, of which each episode meets one
]


@dataclass(frozen=True, eq=False)
class Source:
    name: str
    kind: Kind
    value: Any
    # It changes whenever the source does. It is None for a user's code or model, which no digest can cover.
    identity: str | None = None
    text: str | None = None  # what another process can read it from

    @property
    def is_users(self) -> bool:
        return self.identity is None

    @property
    def bare(self) -> "Source":
        """What is inside any shields and guards."""
        return self.value.bare.bare if self.kind == "shielded" else self


@dataclass(frozen=True)
class Shielded:
    """What `shielded` and `guarded` return."""

    bare: Any
    kind: str  # a key of `KINDS`
    level: float | None = None  # what it is asked to promise

    @property
    def gamma(self) -> float | None:
        return None if self.kind == "guarded" else self.level

    @property
    def pooled(self) -> bool:
        return self.kind == "pooled"

    def __getattr__(self, name: str) -> Any:
        remedy = "; load_policy(it, env) gives a policy that has" if name in ("predict", *SHOWN) else ""
        raise AttributeError(f"the source of a shielded or guarded policy has no {name!r}{remedy}")


PolicySource: TypeAlias = (
    PathLike | Policy | Shielded | Source | Callable[[Any], Policy] | Callable[[Any], ArrayLike]
)
DisturbanceSource: TypeAlias = PolicySource | DisturbanceFunction | Drawn | Recording | Scenario | ArrayLike

OPTIMUM = Source(HINDSIGHT, "optimum", None, HINDSIGHT)


def shielded(policy: PolicySource, *, gamma: float | None = None, pooled: bool = False) -> Shielded:
    """Any controller, filtered so that its worst case is provably that of `robust`. See docs/shield.md.

    The result goes wherever a controller does: to `compare`, `attack`, an environment or `load_policy`.

    Args:
        policy: whatever `load_policy` takes.
        gamma: the ℓ2 gain to promise, on the flawless plant and from rest. By default it is the certified
            bound of `robust`, and a lower one is refused. A higher one leaves the policy more freedom.
        pooled: keep one budget for the whole network, not one per node. That costs a good policy less, and
            on most networks the promise then holds under drift, but each flow depends on every level.

    >>> import dmac_gym
    >>> bare, safe = dmac_gym.compare("tree:7", ["zero", shielded("zero")], "worst", episodes=4).rows
    >>> safe.controller, safe.gain < dmac_gym.analysis.lower_bound("tree:7") < bare.gain
    ('zero-shielded', True)
    """
    return Shielded(policy, "pooled" if pooled else "shielded", None if gamma is None else check_gamma(gamma))


def guarded(policy: PolicySource, *, promise: float | None = None) -> Shielded:
    """Any controller, filtered so that no episode's score is below a proved `promise`. See docs/guard.md.

    The result goes wherever a controller does: to `benchmark`, `attack`, `deploy` or `load_policy`.

    Args:
        policy: whatever `load_policy` takes.
        promise: the worst score to keep. By default it is 0.9 × the `low` of `analysis.score_bounds`, for the
            network and the flaws that it meets. A lower one leaves the policy more freedom.

    >>> import dmac_gym, gymnasium
    >>> env = gymnasium.make("dmac_gym/Mixed-v1")
    >>> round(dmac_gym.load_policy(guarded("mpc"), env).promise, 2)
    0.5
    """
    return Shielded(policy, "guarded", check_promise(promise))


def policy_source(given: Any, side: Side = "controller") -> Source:
    """For a policy of this side. It reads the file or imports the code that `given` names, if any."""
    if isinstance(given, Source):
        return given
    name = label(given)
    if isinstance(given := _with_shield(given), Shielded):
        if side != "controller":
            raise ValueError(f"{name} is a controller, and cannot play the adversary's side")
        bare = policy_source(given.bare)
        identity = bare.identity and f"{__version__} {bare.identity}, {given.kind} at {given.level}"
        return Source(name, "shielded", replace(given, bare=bare), identity)
    if isinstance(given, str) and given in BASELINES:
        return Source(name, "factory", BASELINES[given], given)
    if not isinstance(given, str | os.PathLike):
        return Source(name, _kind_of(given, side), given)
    value, files = read_named(given, side)
    if files and isinstance(value, Saved):
        return Source(name, "factory", value, _digest(files[0].read_bytes()))
    text = "+".join(str(file.resolve()) for file in files) or name
    return replace(policy_source(value, side), name=name, identity=None, text=text)


def disturbance_source(given: Any, network: Network) -> Source:
    """The `Source` of a disturbance. A table's columns are matched to the nodes of `network`."""
    if isinstance(given, dict) and given.get("kind") == "scenario":  # as in an environment's spec
        given = from_record(given)
    if isinstance(given, Scenario):
        return Source("scenario", "scenario", given, digest_of(given))
    name = label(given)
    if name in ("Attack", "Episode") and isinstance(getattr(given, "scenario", None), Scenario):
        raise ValueError(f"an {name} is no disturbance; give its attribute scenario")
    if is_scenario_file(given):
        return replace(disturbance_source(Scenario.load(given), network), name=name)
    if isinstance(given, str) and given in DISTURBANCES:
        return Source(name, "disturbance", DISTURBANCES[given], given)
    if isinstance(given, str | os.PathLike):
        given = named_recording(given) or given
    elif hasattr(given, "iloc"):
        given = Recording(given, name, ALL_ROWS)
    if isinstance(given, Recording | np.ndarray):
        w, windows = (given.read(network), given.windows) if isinstance(given, Recording) else (given, False)
        identity = _digest(f"{w.shape}{w.dtype}".encode() + w.tobytes()) + " in windows" * windows
        return Source(name, "windows" if windows else "recording", w, identity)
    # A list of numbers, or of rows of them, is a recording.
    if isinstance(given, list | tuple) and any(map(_is_source, given)):
        return pool_of([disturbance_source(each, network) for each in given])
    return policy_source(given, "adversary")


def is_scenario_file(given: Any) -> bool:
    return isinstance(given, str | os.PathLike) and suffix_of(given) == ".json"


def pool_of(sources: list[Source]) -> Source:
    if not sources:
        raise ValueError("the list of opponents is empty; give at least one")
    identities = [each.identity or "" for each in sources]
    names = [each.name for each in sources if each.name != "scenario"]
    count = len(sources) - len(names)
    name = " or ".join([f"{count} scenario{'s' * (count > 1)}"] * (count > 0) + names)
    return Source(name, "pool", sources, " or ".join(identities) if all(identities) else None)


def listed_sources(given: Any, side: Side, network: Network | None = None) -> list[Source]:
    """For one source, a list of them, or a mapping that names them. Disturbances need the `network`."""
    if network is not None and _is_table(given):
        given = [given]
    sources = []
    for name, each in named(given, "controller" if side == "controller" else "disturbance").items():
        if network is not None:
            source = disturbance_source(each, network)
        else:
            source = OPTIMUM if isinstance(each, str) and each == HINDSIGHT else policy_source(each)
        sources.append(replace(source, name=name))
    return sources


def named(given: Any, what: str) -> dict[str, Any]:
    """One thing, a list of them, or a mapping from names to them, as such a mapping."""
    if isinstance(given, Mapping):
        things = {str(name): each for name, each in given.items()}
    else:
        listed = given if isinstance(given, list | tuple) else [given]
        things, texts = {}, {label(each) for each in listed if isinstance(each, str | os.PathLike)}
        for each in listed:
            is_text = isinstance(each, str | os.PathLike)
            name = stem = label(each) if is_text or what != "network" else what
            count = 1
            while (name in things or name in texts) and not is_text:
                count += 1
                name = f"{stem} ({count})"
            things[name] = each
    if not things:
        raise ValueError(f"there is no {what} to compare; give at least one")
    return things


def label(given: object) -> str:
    """What to call a policy or a disturbance in tables and errors."""
    if isinstance(given, str | os.PathLike):
        return str(os.fspath(given))
    if isinstance(given, Source | Recording):
        return given.name
    if isinstance(given, Scenario):
        return "scenario"
    if isinstance(given, Shielded):
        return f"{label(given.bare)}-{given.kind}"
    if isinstance(given, Saved):
        return f"saved {given.side}"
    kind = given if isinstance(given, type) else type(given)
    name = next((name for name, baseline in BASELINES.items() if baseline is kind), None)
    is_array = isinstance(given, np.ndarray | list | tuple)
    return name or ("array" if is_array else str(getattr(given, "__name__", kind.__name__)))


def _with_shield(given: Any) -> Any:
    """`given`, or the `Shielded` that a name such as `mpc-pooled` stands for."""
    bare, _, kind = given.rpartition("-") if isinstance(given, str) else ("", "", "")
    return Shielded(bare, kind) if kind in KINDS and bare in (*BASELINES, *SHIPPED_CONTROLLERS) else given


def _kind_of(given: Any, side: Side) -> Kind:
    """The kind of a source. As docs/policies.md says, a function's first argument's name decides."""
    if is_policy(given):
        return "policy"
    if isinstance(given, Drawn) and side == "adversary":
        return "drawn"
    if not callable(given):  # the loader refuses it later, with an error that names the side
        return "recording" if side == "adversary" else "policy"
    signature = signature_of(given)
    first = next(iter(signature.parameters), None)
    if isinstance(given, type) or first == "env":
        return "factory"
    observes = first in ("obs", "observation") or is_torch_module(given)
    if side == "adversary" and takes(signature, 3):
        # An argument that defaults to a number or a flag is a setting, which x or rng must not replace.
        later = list(signature.parameters.values())[1:3]
        has_setting = any(isinstance(each.default, numbers.Number) for each in later)
        if first == "t" or not takes(signature, 1) or not (observes or has_setting):
            return "pushes"
    return "function" if observes else "factory or function"


def _is_source(given: Any) -> bool:
    named_or_live = (
        isinstance(given, str | os.PathLike | Source | Shielded | Drawn | Recording | Scenario)
        or callable(given)
        or is_policy(given)
    )
    is_record = isinstance(given, dict) and given.get("kind") == "scenario"
    return named_or_live or is_record or getattr(given, "ndim", 0) == 2


def _is_table(given: Any) -> bool:
    """Tells one disturbance, as nested lists of numbers, from a list of disturbances."""
    for _ in range(2):
        if not isinstance(given, list | tuple) or not given:
            return False
        given = given[0]
    return isinstance(given, numbers.Real)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
