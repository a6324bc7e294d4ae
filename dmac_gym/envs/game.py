"""The rules that every environment shares: arguments, the start of an episode, and its end."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np
from gymnasium.error import ResetNeeded

from dmac_gym._arrays import Floats, Ints, Mask
from dmac_gym._checks import (
    MAX_HORIZON,
    finite_number,
    float_array,
    notify,
    one_of,
    require_finite,
    whole_number,
)
from dmac_gym.dynamics import Plant
from dmac_gym.dynamics.kernels import LARGEST
from dmac_gym.networks import NetworkSource, load_network
from dmac_gym.networks.network import check_model
from dmac_gym.theory.gains import lower_bound, uniform_bound

RESET_OPTIONS = ("a", "x0")
OBSERVATIONS = ("local", "levels")
MAX_BATCH_NODES = 200_000_000
GAMMA_MARGIN = 1.2


class Rules(TypedDict, total=False):
    """The keyword arguments that every environment takes. `BufferNetworkEnv` describes them."""

    power: float
    horizon: int
    gamma: float | None
    initial_std: float
    action_bound: float
    observation: str


@dataclass(frozen=True)
class Start:
    """Checked reset options, each `(K, N)`. What is None is drawn."""

    a: Floats | None = None
    x0: Floats | None = None


class Game:
    """A batch of episodes on one network. `copies=None` is one episode, shown without a batch axis."""

    def __init__(
        self,
        network: NetworkSource,
        copies: int | None,
        *,
        power: float = 0.1,
        horizon: int = 100,
        gamma: float | None = None,
        initial_std: float = 1.0,
        action_bound: float = 10.0,
        observation: str = "local",
        **unknown: object,
    ) -> None:
        for name in unknown:
            known = ", ".join(Rules.__annotations__)
            raise TypeError(f"this environment has no argument {name!r}; its rules are: {known}")
        self.power = finite_number("power", power, most=LARGEST)
        self.horizon = whole_number("horizon", horizon, 1, MAX_HORIZON)
        self.initial_std = finite_number("initial_std", initial_std, zero=True, most=LARGEST / 100)
        self.action_bound = finite_number("action_bound", action_bound, most=LARGEST)
        self.observation_kind = one_of("observation", observation, OBSERVATIONS)
        self.network = load_network(network)
        self.gamma = choose_gamma(self.network, gamma)
        self.single = copies is None
        most = MAX_BATCH_NODES // self.network.n_nodes
        self.plant = Plant(self.network, 1 if copies is None else whole_number("num_envs", copies, 1, most))
        self.rngs = [np.random.default_rng() for _ in range(self.plant.copies)]
        self.all_copies = np.arange(self.plant.copies)
        self.started = False

    def read_options(self, options: Mapping[str, Any] | None, also: tuple[str, ...] = ()) -> Start:
        """Check reset options, before anything changes. `also` names those that the caller handles."""
        options = options or {}
        for name in options:
            one_of("reset option", name, RESET_OPTIONS + also)
        a, x0 = (self._per_node(name, options.get(name)) for name in RESET_OPTIONS)
        if x0 is not None and np.abs(x0).max() >= LARGEST:
            raise ValueError(f"x0 holds {np.abs(x0).max():g}, which overflows; keep levels below {LARGEST:g}")
        return Start(None if a is None else check_model(self.network, a, batch=True), x0)

    def seed(self, seeds: Mapping[int, int | None]) -> None:
        """Give these copies new generators. None keeps a copy's own."""
        checked = {k: whole_number("seed", seed, 0) for k, seed in seeds.items() if seed is not None}
        for k, seed in checked.items():
            self.rngs[k] = np.random.default_rng(seed)

    def reset(self, which: Ints, start: Start) -> None:
        # Both are drawn even when given, so that the options never shift the disturbance's draws.
        choices, x0 = np.empty((2, len(which), self.network.n_nodes))
        for k, choice, level in zip(which.tolist(), choices, x0, strict=True):
            rng = self.rngs[k]
            rng.random(out=choice)
            rng.standard_normal(out=level)
        if start.a is None:
            candidates = self.network.candidates
            row_starts = np.arange(0, candidates.size, candidates.shape[1])
            a = candidates.take(row_starts + (choices * self.network.n_candidates).astype(np.int64))
        else:
            a = start.a[which]
        # Adding 0 turns −0 into 0.
        self.plant.restart(which, a, x0 * self.initial_std + 0.0 if start.x0 is None else start.x0[which])
        self.started = True

    def ended(self) -> Mask:
        return self.plant.t >= self.horizon

    def require_started(self) -> None:
        if not self.started:
            raise ResetNeeded("no episode has begun; call reset() first")

    def require_running(self) -> None:
        self.require_started()
        t = self.plant.shared_t
        if self.ended().any() if t is None else t >= self.horizon:
            raise ResetNeeded(f"the episode ended at its horizon of {self.horizon} steps; call reset() first")

    def for_user(self, batch: Floats) -> Floats:
        """A copy of per-copy values, without the batch axis if there is one episode."""
        self.require_started()
        return np.array(batch[0] if self.single else batch)

    def _per_node(self, name: str, value: Any) -> Floats | None:
        if value is None:
            return None
        values, batch = float_array(name, value), self.plant.a.shape
        shapes = [batch[1:]] if self.single else [batch[1:], batch]
        if values.shape not in shapes:
            wanted = " or ".join(map(str, shapes))
            raise ValueError(f"{name} has shape {values.shape}; give one value per node, shape {wanted}")
        require_finite(name, values)
        return np.broadcast_to(values, batch)


def choose_gamma(network: NetworkSource, gamma: float | None) -> float:
    if gamma is None:
        return GAMMA_MARGIN * lower_bound(network)
    gamma = finite_number("gamma", gamma, zero=True, most=LARGEST)
    # The uniform bound is never below the lower bound, and needs no eigenvalue.
    if 0 < gamma < uniform_bound(network) and gamma < lower_bound(network):
        notify(
            f"gamma = {gamma:g} is below the lower bound {lower_bound(network):.6g}, so no controller "
            "keeps the game cost bounded; gamma is the ℓ2 level, not a discount: use None, 0 or a higher one"
        )
    return gamma
