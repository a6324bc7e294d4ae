"""A batch of episodes: how they start, step and end. All play in NumPy goes through `Game.step`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from dmac_gym._support.arrays import Floats, Ints, Mask
from dmac_gym._support.checks import LARGEST, float_array, notify, one_of, require_finite, whole_number
from dmac_gym._support.memory import require_memory
from dmac_gym.game.context import Known, Truth
from dmac_gym.game.disturbances import Mover, Setting
from dmac_gym.game.disturbances.replayed import Replayed
from dmac_gym.game.dynamics import Plant
from dmac_gym.game.dynamics.draws import DRAWS_PER_CALL
from dmac_gym.game.dynamics.flaws import Actuator, Drift, Sensor
from dmac_gym.game.dynamics.kernels import LEVEL, PREVIOUS_LEVEL
from dmac_gym.game.protocol import Side
from dmac_gym.game.rules import Rules
from dmac_gym.game.scenario import Scenario, joined, loaded, require_fit, snapped, unchecked
from dmac_gym.game.spaces import levels_only
from dmac_gym.game.streams import Streams
from dmac_gym.game.tally import Tally
from dmac_gym.networks import Network, NetworkSource, load_network
from dmac_gym.networks.network import check_leaks, nearest_candidates, per_node
from dmac_gym.theory.gains import lower_bound, uniform_bound
from dmac_gym.theory.operators import node_costs

RESET_OPTIONS = ("a", "x0", "scenario")
MAX_BATCH_NODES = 200_000_000
NODE_BYTES = 220  # of one copy: two states, the observation, and what a step makes
GAMMA_MARGIN = 1.2


@dataclass(slots=True)
class Outcome:
    """The result of one step. The two totals are `(K,)`, or NumPy scalars for one episode."""

    local: Floats  # the plant's new observation
    cost: Any  # |x|² + |u|²
    energy: Any  # |w|²


@dataclass(frozen=True)
class ResetOptions:
    """Checked reset options. What is None is drawn."""

    a: Floats | None = None  # (K, N)
    x0: Floats | None = None  # (K, N)
    scenarios: Sequence[Scenario | None] = ()  # for each copy, if any is given
    between: bool = False  # whether a drawn `a` is uniform from the lowest candidate to the highest


class Game:
    """A batch of episodes on one network. `copies=None` is one episode, shown without a batch axis."""

    def __init__(self, network: NetworkSource, copies: int | None, rules: Rules) -> None:
        self.network, self.rules = load_network(network), rules
        self.gamma = choose_gamma(self.network, rules.gamma)
        self._energy_price = self.gamma**2
        self.single = copies is None
        most = MAX_BATCH_NODES // self.network.n_nodes
        copies = 1 if copies is None else whole_number("num_envs", copies, 1, most)
        nodes, edges = self.network.n_nodes, self.network.n_edges
        work = f"a game of {copies:,} × {nodes:,} nodes" + f" with delay={rules.delay}" * bool(rules.delay)
        draws = 8 * min(rules.horizon * nodes, DRAWS_PER_CALL)
        held = NODE_BYTES * nodes + 16 * (2 + rules.delay) * edges + draws
        require_memory(copies * held, work, "use fewer copies, a smaller network or a shorter delay")
        self.streams = Streams(copies, for_flaws=bool(rules.sensor_noise or rules.drift))
        self.plant = _make_plant(self.network, copies, rules, self.streams)
        self.setting = Setting(self.plant, self.streams.episode, rules.power, rules.horizon)
        self.all_copies = np.arange(copies)
        self.started = False
        self._shields: dict[str, Mask] = {}  # those that play here, and have not withdrawn their promise
        self.tally: Tally | None = None  # kept only where the reward needs the optimum so far
        # Each opponent, and the copies that face it. After a change of opponent, old episodes keep theirs.
        self.opponents: dict[Mover, Mask] = {}
        widths: dict[Side, int] = {"controller": edges, "adversary": nodes}
        self._action_shapes = {side: (n,) if self.single else (copies, n) for side, n in widths.items()}

    def read_options(self, options: Mapping[str, Any] | None, also: tuple[str, ...] = ()) -> ResetOptions:
        """Check reset options, before anything changes. `also` names those that the caller handles."""
        options = options or {}
        for name in options:
            one_of("reset option", name, RESET_OPTIONS + also)
        a, x0 = (self._per_node(name, options.get(name)) for name in ("a", "x0"))
        if x0 is not None and np.abs(x0).max() >= LARGEST:
            raise ValueError(f"x0 holds {np.abs(x0).max():g}, which overflows; keep levels below {LARGEST:g}")
        a = None if a is None else check_leaks(self.network, a, batch=True)
        return ResetOptions(a, x0, self._read_scenarios(options.get("scenario")))

    def _read_scenarios(self, given: Any) -> Sequence[Scenario | None]:
        copies = self.plant.copies
        listed = [*map(loaded, given)] if isinstance(given, list | tuple) else [loaded(given)] * copies
        if len(listed) != copies:
            raise ValueError(
                f"there are {len(listed)} scenarios for {copies} copies; give one each, or one in all. Only "
                "the native vector environment shares out a list. To draw from a list in every episode, give "
                "it as the disturbance"
            )
        if all(each is None for each in listed):
            return ()
        for each in listed:
            if each is not None:
                require_fit(each, self.network, self.rules)
        return [each and snapped(each, self.network) for each in listed]

    def seed(self, seeds: Mapping[int, int | None]) -> None:
        """Give these copies new generators. None keeps a copy's own."""
        checked = {k: whole_number("seed", seed, 0) for k, seed in seeds.items() if seed is not None}
        for k, seed in checked.items():
            self.streams.use(k, np.random.default_rng(seed))

    def reset(self, which: Ints, start: ResetOptions, opponent: Mover | None = None) -> None:
        if not self.started:
            self.streams.fill()
        # Both are drawn even when given, so that the options never shift the disturbance's draws.
        choices, x0 = np.empty((2, len(which), self.network.n_nodes))
        for k, choice, level in zip(which.tolist(), choices, x0, strict=True):
            rng = self.streams.episode[k]
            rng.random(out=choice)
            rng.standard_normal(out=level)
        if start.a is not None:
            a = start.a[which]
        elif start.between:
            a = self.network.lowest + choices * (self.network.highest - self.network.lowest)
        else:
            candidates = self.network.candidates
            row_starts = np.arange(0, candidates.size, candidates.shape[1])
            a = candidates.take(row_starts + (choices * self.network.n_candidates).astype(np.int64))
        # Adding 0 turns −0 into 0.
        self.plant.restart(
            which, a, x0 * self.rules.initial_std + 0.0 if start.x0 is None else start.x0[which]
        )
        self.started = True
        self._face(which, opponent)
        if start.scenarios:
            any_one = next(filter(None, start.scenarios))
            replayed = Replayed(self.setting, joined([each or any_one for each in start.scenarios]))
            given = np.array([k for k in which.tolist() if start.scenarios[k]], int)
            if opponent is not None and opponent.side == "adversary":
                self._face(given, replayed)
            else:  # the user chooses the pushes, and the scenario gives the rest
                replayed.start(given.tolist())
        if (start.a is not None or start.x0 is not None) and self.plant.scripted[which].any():
            notify(
                "a scenario brings its own leaks and first levels, so the options a and x0 do not apply to it"
            )
        if self._shields and (start.a is not None or start.between or self.plant.scripted.any()):
            for name, nodes in list(self._shields.items()):
                self.note_shield(name, nodes)
        if self.tally:
            self.tally.restart(which)

    def _face(self, which: Ints, opponent: Mover | None) -> None:
        if opponent is not None:
            self.opponents.setdefault(opponent, np.zeros(self.plant.copies, dtype=bool))
            opponent.start(which.tolist())
        for each, facing in self.opponents.items():
            facing[which] = each is opponent
        self.opponents = {each: facing for each, facing in self.opponents.items() if facing.any()}

    def note_shield(self, name: str, nodes: Mask) -> None:
        """A shield plays here. One notice says, now or at a reset, if an `a` of `nodes` is no candidate."""
        a, self._shields[name] = self.plant.first_a, nodes
        if self.started and (a != nearest_candidates(self.network, a))[:, nodes].any():
            del self._shields[name]
            notify(
                f"the {name} promises nothing with a true a between the candidates: its proof is for those"
            )

    def read_action(self, side: Side, action: ArrayLike, name: str = "the action") -> Floats:
        """The actions as a new float64 batch. The shape is checked here, since the kernels do not."""
        values, shape = float_array(name, action), self._action_shapes[side]
        if values.shape != shape:
            unit = "flow per edge" if side == "controller" else "push per node"
            unit += "" if self.single else " for each copy in the batch"
            raise ValueError(f"{name} has shape {values.shape}; give one {unit}, shape {shape}")
        return values[None] if self.single else values

    def step(self, u: Floats, w: Floats, active: Mask) -> Outcome:
        """Play the chosen flows `u`, `(K, E)`, against `w`, `(K, N)`. Both are contiguous float64.

        Copies that are not active stand still at no cost.
        """
        if self.tally is None:
            local, totals = self.plant.step(u, w, active)
        else:
            # The step changes both of these, so they are read first.
            t, a = self.plant.times(), self.plant.a.copy() if self.plant.drift else self.plant.a
            local, totals = self.plant.step(u, w, active)
            self.tally.add(t, a, w, totals[0], active)
        if self.single:
            return Outcome(local, totals[0, 0], totals[1, 0])
        return Outcome(local, totals[0], totals[1])

    def stage_cost(self, outcome: Outcome) -> Any:
        return outcome.cost - self._energy_price * outcome.energy

    def observe(self, side: Side, local: Floats, kind: str) -> Floats:
        """This side's batch of observations, from the plant's. It may be `local` itself."""
        if side == "adversary":
            local = np.concatenate([local, self.plant.a[..., None]], axis=2, dtype=np.float32)
            if self.plant.sensor:
                local[..., LEVEL], local[..., PREVIOUS_LEVEL] = self.plant.x, self.plant.previous_x
        return local if kind == "local" else levels_only(local, side)

    def keep_tally(self) -> Tally:
        """Start a tally if there is none. It is right only for the episodes that begin now or later."""
        self.tally = self.tally or Tally(self.plant, self.rules)
        return self.tally

    def known(self, side: Side) -> Known | Truth:
        plant = self.plant
        if side == "adversary":
            tally = self.keep_tally()
            return Truth(plant.times(), plant.last_w.copy(), tally.means.copy(), tally.figures.copy())
        in_transit = plant.in_transit()
        last: Any = in_transit.take(-1, 1) if self.rules.delay else plant.last_u.copy()
        return Known(plant.times(), in_transit, last, plant.last_u if self.rules.delay else last)

    def tell(self, name: str) -> Any:
        """What environments and policies may read, by name, for each copy. Later steps may overwrite it."""
        self.require_started()
        match name:
            case "a" | "first_a" | "x":
                return getattr(self.plant, name)
            case "in_transit":
                return self.plant.in_transit()
            case "controller_known" | "adversary_known":
                return self.known("controller" if name == "controller_known" else "adversary")
            case "measured":
                return self.plant.state[LEVEL]
            case "node_costs":
                return self.node_costs()
            case "forecast":
                return self._forecasts()
            case "controller_observation":
                return self.plant.observe()
            case "adversary_observation":
                return self.observe("adversary", self.plant.observe(), "local")
        raise KeyError(name)

    def foresee(self, copy: int) -> Scenario | None:
        """The episode that is about to begin, with all that will be drawn. None if its pushes react."""
        plant, opponent = self.plant, next(each for each, facing in self.opponents.items() if facing[copy])
        if (w := opponent.foresee(copy)) is None:
            return None
        return unchecked(
            plant.leaks_ahead(copy, len(w)), w, plant.errors_ahead(copy, len(w)), plant.x[copy].copy()
        )

    def require_room_to_plan(self, kept: int) -> None:
        """Check that memory holds one episode's best plan, and `kept` values for each copy and step."""
        nodes, edges, horizon = self.network.n_nodes, self.network.n_edges, self.rules.horizon
        values = horizon * (self.plant.copies * (kept + nodes) + 8 * nodes + 6 * edges)
        work = f"planning episodes of {horizon:,} steps on {nodes:,} nodes"
        require_memory(8 * values, work, "use a smaller network, fewer copies or a shorter horizon")

    def _forecasts(self) -> Floats:
        w = np.zeros((self.plant.copies, self.rules.horizon, self.network.n_nodes))
        for opponent, facing in self.opponents.items():
            for k in np.flatnonzero(facing).tolist():
                if (forecast := opponent.forecast(k)) is not None:
                    w[k, : len(forecast)] = forecast[: self.rules.horizon]  # a probe has its own length
        return w

    def node_costs(self) -> Floats:
        """Each node's share of the last stage cost: its own x and w terms, and half of each edge's u²."""
        plant = self.plant
        return node_costs(self.network, plant.previous_x, plant.last_u) - (self.gamma * plant.last_w) ** 2

    def per_edge(self, shares: Floats) -> Floats:
        """`(..., E)`: each node's share, split evenly between its edges."""
        parts: Floats = (shares / np.maximum(self.network.degree, 1))[..., self.network.edges].sum(axis=-1)
        return parts

    def ended(self) -> Mask:
        return self.plant.times() >= self.rules.horizon

    def require_started(self) -> None:
        if not self.started:
            raise ResetNeeded("no episode has begun; call reset() first")

    def require_running(self) -> None:
        if not self.started:
            self.require_started()
        t = self.plant.t
        if (t if isinstance(t, int) else t.max()) >= self.rules.horizon:
            raise ResetNeeded(
                f"the episode ended at its horizon of {self.rules.horizon} steps; call reset() first"
            )

    def _per_node(self, name: str, value: Any) -> Floats | None:
        if value is None:
            return None
        values, batch = per_node(self.network, name, value), self.plant.a.shape
        shapes = [batch[1:]] if self.single else [batch[1:], batch]
        if values.shape not in shapes:
            wanted = " or ".join(map(str, shapes))
            raise ValueError(f"{name} has shape {values.shape}; give one value per node, shape {wanted}")
        require_finite(name, values)
        return np.broadcast_to(values, batch)


def _make_plant(network: Network, copies: int, rules: Rules, streams: Streams) -> Plant:
    actuated = rules.delay or rules.flow_limit is not None
    return Plant(
        network,
        copies,
        Actuator(network, copies, rules.delay, rules.limit) if actuated else None,
        Sensor(network, rules.horizon, streams.sensor, rules.sensor_noise) if rules.sensor_noise else None,
        Drift(network, rules.horizon, streams.drift, rules.drift) if rules.drift else None,
    )


def choose_gamma(network: NetworkSource, gamma: float | None) -> float:
    if gamma is None:
        return GAMMA_MARGIN * lower_bound(network)
    # The uniform bound is never below the lower bound, and needs no eigenvalue.
    if 0 < gamma < uniform_bound(network) and gamma < lower_bound(network):
        notify(
            f"gamma = {gamma:g} is below the lower bound {lower_bound(network):.6g}, so no controller "
            "keeps the game cost bounded; gamma is the ℓ2 level, not a discount: use None, 0 or a higher one"
        )
    return gamma
