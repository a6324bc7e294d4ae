"""An episode as a value: all that the controller does not choose.

Inside the package a `Scenario` may also be a *batch* of K episodes. Each of its arrays then has an axis of K
before the nodes' axis, as in `w`, `(T, K, N)`. The functions after the class work on both forms.
"""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import LARGEST, float_array, notify, require_finite
from dmac_gym._support.storage import PathLike, check_format, json_line, write_text
from dmac_gym.game.rules import Rules
from dmac_gym.networks import Network
from dmac_gym.networks.network import LEAK_ROUNDING, check_leaks
from dmac_gym.networks.text import naming, read_bytes, refuse_packed

FORMAT = 1
FIELDS = ("a", "w", "errors", "x0")


@dataclass(frozen=True, eq=False, repr=False)
class Scenario:
    """One episode's leaks, pushes, sensor errors and first levels. It goes wherever a disturbance does.

    It cannot be changed, and two are equal if their arrays are. The nodes are in the network's order.

    Args:
        a: the share of its level that each node keeps: `(N,)`, or under drift `(T, N)`, a row for each step.
        w: the pushes, `(T, N)`.
        errors: the sensors' errors, `(T + 1, N)`, from the first levels on. By default there are none.
        x0: the first levels, `(N,)`. By default the episode starts from rest.

    >>> import gymnasium as gym
    >>> scenario = Scenario([0.5, 0.9], [[1, 0]] * 3)
    >>> pair = Network([[0, 1]], [[0.5, 0.9]] * 2)
    >>> env = gym.make("dmac_gym/Mixed-v1", network=pair, horizon=3, disturbance=scenario)
    >>> _ = env.reset()
    >>> env.unwrapped.a.tolist(), [float(env.step([0])[4]["cost"]) for _ in range(3)]
    ([0.5, 0.9], [0.0, 1.0, 2.25])
    """

    a: Floats
    w: Floats
    errors: Floats | None = None
    x0: Floats | None = None

    def __post_init__(self) -> None:
        w = _frozen("w", self.w)
        if w.ndim != 2 or not w.size:
            raise ValueError(f"w has shape {w.shape}; give a row for each step and a column for each node")
        steps, nodes = w.shape
        vars(self)["w"], shapes = (
            w,
            {"a": [(nodes,), w.shape], "errors": [(steps + 1, nodes)], "x0": [(nodes,)]},
        )
        for name, allowed in shapes.items():
            if name == "a" or getattr(self, name) is not None:
                vars(self)[name] = values = _frozen(name, getattr(self, name))
                if values.shape not in allowed:
                    wanted = " or ".join(map(str, allowed))
                    raise ValueError(f"{name} has shape {values.shape}; with w of {w.shape}, give {wanted}")

    def save(self, path: PathLike) -> None:
        """Write versioned JSON that `load` reads back exactly."""
        write_text(path, json_line({"format": FORMAT, "kind": "scenario", **as_record(self)}) + "\n")

    @classmethod
    def load(cls, path: PathLike) -> "Scenario":
        """Read a file that `save` or `dmac-gym attack --out` wrote."""
        record = _read_record(path)
        with naming(path):
            return from_record(record)

    def __getstate__(self) -> list[Any]:
        return _arrays(self)  # without the cached digest, a pickle is the same before and after any use

    def __setstate__(self, arrays: list[Any]) -> None:
        vars(self).update(zip(FIELDS, arrays, strict=True))
        for each in (each for each in arrays if each is not None):  # copies come back writable
            each.flags.writeable = False

    @cached_property
    def _digest(self) -> str:
        digest = hashlib.sha256()
        for values in _arrays(self):
            digest.update(
                b"none" if values is None else f"{values.shape}".encode() + (values + 0.0).tobytes()
            )
        return digest.hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scenario) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        pairs = zip(FIELDS, _arrays(self), strict=True)
        return f"Scenario({', '.join(f'{name}: {each.shape}' for name, each in pairs if each is not None)})"


def _read_record(path: PathLike) -> dict[str, Any]:
    refuse_packed(path)
    with naming(path):
        content = read_bytes(path)
    try:
        record = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged or not JSON ({error}); save the scenario again") from None
    if not isinstance(record, dict) or not {"a", "w"} <= record.keys():
        raise ValueError(
            f"{path} holds no scenario, since it lacks a or w; give what Scenario.save or "
            "dmac-gym attack --out wrote"
        )
    check_format(path, record.get("format"), FORMAT)
    return record


def loaded(given: Any) -> Any:
    """The scenario in a file, if `given` names one, and otherwise `given`."""
    return Scenario.load(given) if isinstance(given, str | os.PathLike) else given


def note_other_plant(path: PathLike, rules: Rules) -> None:
    """An attack's file records its plant. The delay and the flow limit are not part of its scenario."""
    record = _read_record(path)
    for name in ("delay", "flow_limit") if record.get("kind") == "attack" else ():
        if (then := record.get(name) or None) != (now := getattr(rules, name) or None):
            notify(
                f"{path} was found with {name} = {then}, and is played with {now}, so it will not give the "
                "attack's figure; give the attack's task or flaws for that"
            )


def _frozen(name: str, given: Any) -> Floats:
    if isinstance(given, Mapping) or hasattr(given, "iloc"):
        raise ValueError(
            f"{name} has labels, which a scenario cannot match to nodes, as it has no network; give an array "
            "in the order of network.labels"
        )
    values = float_array(name, given)
    require_finite(name, values)
    if (peak := np.abs(values).max(initial=0)) >= LARGEST:
        raise ValueError(f"{name} holds {peak:g}, which overflows; keep it below {LARGEST:g}")
    values.flags.writeable = False
    return values


def _arrays(scenario: Scenario) -> list[Any]:
    return [getattr(scenario, name) for name in FIELDS]


def digest_of(scenario: Scenario) -> str:
    return scenario._digest


def as_record(scenario: Scenario) -> dict[str, Any]:
    pairs = zip(FIELDS, _arrays(scenario), strict=True)
    return {name: each.tolist() for name, each in pairs if each is not None}


def from_record(record: Mapping[str, Any]) -> Scenario:
    return Scenario(record["a"], record["w"], record.get("errors"), record.get("x0"))


def unchecked(a: Any, w: Any, errors: Any = None, x0: Any = None) -> Scenario:
    """A scenario or a batch of the package's own. It shares these arrays, and `a` may have a single row."""
    scenario = object.__new__(Scenario)
    vars(scenario).update(a=a, w=w, errors=errors, x0=x0)
    return scenario


def checked(scenario: Scenario) -> Scenario:
    """One of the package's own scenarios, as users get it."""
    a = leaks_of(scenario)
    return Scenario(a if drifts(scenario) else a[0], scenario.w, scenario.errors, scenario.x0)


def changed(scenario: Scenario, **arrays: Any) -> Scenario:
    return unchecked(**dict(zip(FIELDS, _arrays(scenario), strict=True)) | arrays)


def leaks_of(scenario: Scenario) -> Floats:
    """`a`, with a row for each step, or one row for all."""
    return scenario.a if scenario.a.ndim == scenario.w.ndim else scenario.a[None]


def leaks_by_step(scenario: Scenario) -> Floats:
    """A fresh `a` in the shape of `w`."""
    return np.broadcast_to(scenario.a, scenario.w.shape).copy()


def drifts(scenario: Scenario) -> bool:
    a = leaks_of(scenario)
    return len(a) > 1 and bool((a != a[0]).any())


def is_from_rest(scenario: Scenario) -> bool:
    return scenario.x0 is None or not scenario.x0.any()


def taken(batch: Scenario, which: Any) -> Scenario:
    """Some episodes of a batch, or for an index one scenario. None makes a batch of one out of a scenario."""
    arrays = leaks_of(batch), *_arrays(batch)[1:]
    return unchecked(*(None if each is None else each[..., which, :] for each in arrays))


def joined(parts: Sequence[Scenario]) -> Scenario:
    """One batch, of scenarios or batches that have the same horizon."""
    batches = [taken(each, None if each.w.ndim == 2 else slice(None)) for each in parts]

    def column(arrays: Sequence[Any]) -> Floats | None:
        if not (steps := [each.shape[:-2] for each in arrays if each is not None]):
            return None
        shapes = [(*max(steps), *batch.w.shape[1:]) for batch in batches]
        filled = [
            np.broadcast_to(0.0 if each is None else each, shape)
            for each, shape in zip(arrays, shapes, strict=True)
        ]
        return np.ascontiguousarray(np.concatenate(filled, axis=-2))

    return unchecked(*map(column, zip(*map(_arrays, batches), strict=True)))


def require_fit(scenario: Any, network: Network, rules: Rules, name: str = "the scenario") -> None:
    """Refuse a user's scenario that this plant cannot play. It is quick, since a pool may have thousands."""
    if not isinstance(scenario, Scenario):
        raise ValueError(f"{name} is {scenario!r:.80}; give a dmac_gym.Scenario")
    (steps, nodes), a = scenario.w.shape, scenario.a
    if nodes != network.n_nodes:
        raise ValueError(f"{name} is for {nodes} nodes, and this network has {network.n_nodes}; use its own")
    if steps != rules.horizon:
        raise ValueError(
            f"{name} has {steps} steps, and the horizon is {rules.horizon}; give a scenario of that length, "
            f"or horizon={steps} where the horizon can be set"
        )
    if np.maximum(network.lowest - a, a - network.highest).max() > LEAK_ROUNDING:
        try:
            check_leaks(network, leaks_of(scenario), batch=True)
        except ValueError as error:
            raise ValueError(
                f"in {name}, {error}; or use the task and the candidates that it is from"
            ) from None
    if a.ndim == 2 and not rules.drift and drifts(scenario):
        raise ValueError(f"the leaks of {name} change, and this plant has no drift; use a task with drift")
    if scenario.errors is not None and not rules.sensor_noise and scenario.errors.any():
        raise ValueError(
            f"{name} has sensor errors, and this plant has no sensor_noise; use a task with that"
        )


def snapped(scenario: Scenario, network: Network) -> Scenario:
    """A user's scenario, in which an `a` that float32 has rounded is its candidate again."""
    return changed(scenario, a=check_leaks(network, leaks_of(scenario), batch=True))
