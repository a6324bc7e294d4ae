"""A controller outside Gymnasium: measured levels in, flows out."""

from __future__ import annotations  # so that help() shows the types by their names

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dmac_gym._support.arrays import Floats, Mask
from dmac_gym._support.checks import LARGEST, float_array, notify, require_finite
from dmac_gym.controllers import BASELINES, OracleMPC
from dmac_gym.controllers.baselines import Oracle
from dmac_gym.game.context import OBSERVABLE
from dmac_gym.game.dynamics import Plant
from dmac_gym.game.dynamics.flaws import Actuator
from dmac_gym.game.game import Game
from dmac_gym.game.rules import ENDLESS, Rules, lists_rules, read_rules
from dmac_gym.networks import Network, NetworkSource
from dmac_gym.networks.labels import as_seen
from dmac_gym.networks.network import candidate_rows, node_name, per_node
from dmac_gym.policies.loader import note_forgotten_flaws
from dmac_gym.policies.players import Player
from dmac_gym.policies.sources import PolicySource, Source, label, policy_source
from dmac_gym.shields.policy import ShieldedPolicy
from dmac_gym.shields.table import SHOWN
from dmac_gym.tasks.table import read_network, task_row
from dmac_gym.theory.operators import net_outflows

NODE_LAWS = ("minimax", "damped", "robust", "cautious", "zero")
TOLD = "is told the true leaks, levels or pushes, which nobody knows outside an environment"


@lists_rules(horizon=None)
def deploy(
    controller: PolicySource, network: NetworkSource, *, task: str | None = None, **rules: Any
) -> Deployed:
    """Run a controller on a plant of your own. It acts as it would in an environment with the same levels.

    The rules say what your plant is like. They add no noise and hold back no flow. Without a `horizon`, the
    episode never ends. See docs/deploy.md.

    Args:
        controller: whatever `load_policy` takes, unless it is told the truth, as `lqr` is.
        network: a `Network`, a networkx graph, a path or a spec.
        task: a task's name, which sets the rules and the candidates that you do not give.

    >>> pair = Network([(0, 1)], [[0.5, 0.9], [0.5]], labels=["Lund", "Dalby"])
    >>> live = deploy("robust", pair)
    >>> live.step({"Lund": 2, "Dalby": 0}).round(3).tolist()
    [2.0]
    """
    if rules.get("horizon") is None:
        rules["horizon"] = ENDLESS
    usual: dict[str, Any] = {"gamma": 0, "initial_std": 0, **task_row(task).flaws} if task else {}
    given = read_rules("deploy", rules, **usual)
    note_forgotten_flaws(source := policy_source(controller), task, rules)
    return Deployed(source, read_network(network, rules, task), given)


class Deployed:
    """What `deploy` returns.

    Attributes:
        network: its `edges` and `labels` give the order of the flows and of the levels.
        promise, gamma, changed, distance: those of a guarded or a shielded controller.
    """

    def __init__(self, source: Source, network: Network, rules: Rules) -> None:
        bare = source.bare.value
        if issubclass(bare if isinstance(bare, type) else type(bare), Oracle | OracleMPC):
            raise ValueError(f"{source.name} {TOLD}; deploy one that is not, such as minimax or mpc")
        self.network, self._source, self._game = network, source, _Outside(network, rules)
        self._player = Player(self._game, "controller", source)
        self._sent: Floats | None = None  # the last step's flows

    def step(self, levels: Any, applied: ArrayLike | None = None) -> Floats:
        """The flows for these measured levels, `(E,)`, within any flow limit. Call it once in each step.

        An input that is refused changes nothing, so you can mend it and call again.

        Args:
            levels: `(N,)`, or a mapping or a pandas Series by the nodes' labels.
            applied: the flows that really acted in the last step, if they were not those that were due.
                Under a delay, those that were due are the ones returned that many steps before it.
        """
        game, x = self._game, self._checked(levels)
        if self._sent is None:
            if applied is not None:
                raise ValueError("applied is for the last step's flows, and this is the first; leave it out")
            game.begin(x)
            self._player.start([0])
        elif game.plant.t + 1 >= game.rules.horizon:
            raise ValueError(f"the horizon of {game.rules.horizon} steps is over; call reset(), or give none")
        else:
            acted = None if applied is None else game.read_action("controller", applied, "applied")
            if not game.measure(self._sent, acted, x):
                self._note_disobeyed()
        self._sent = np.zeros((1, self.network.n_edges))  # if the controller fails, no flow has been sent
        self._sent = self._player.move(game.plant.everyone).clip(-game.rules.limit, game.rules.limit)
        return np.array(self._sent[0])

    def reset(self) -> None:
        """Begin again: forget the estimates, the controller's memory and the flows in transit."""
        self._sent = None

    def node(self, name: Any) -> DeployedNode:
        """One tank's part of a distributed law, by its label. It has a past of its own, which begins now."""
        if not any(self._source.value is BASELINES[law] for law in NODE_LAWS):
            raise ValueError(
                f"{self._source.name} is not a potential of each tank's own past, so it has no part for one "
                f"node; use step, or deploy one of: {', '.join(NODE_LAWS)}"
            )
        if (name := as_seen(str(name))) not in (labels := [*map(as_seen, self.network.labels)]):
            raise ValueError(f"there is no node {name!r}; give one of network.labels, such as {labels[0]!r}")
        candidates = candidate_rows(self.network)[labels.index(name)]
        return DeployedNode(self._source, name, candidates, self.network.b)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._player.policy, name) if name in SHOWN else object.__getattribute__(self, name)

    def __repr__(self) -> str:
        return f"{label(self._source)}, deployed on {self.network}"

    def _checked(self, levels: Any) -> Floats:
        x = per_node(self.network, "levels", levels)
        if x.shape != (self.network.n_nodes,):
            raise ValueError(f"levels has shape {x.shape}; give one per node, ({self.network.n_nodes},)")
        if not (sound := np.abs(x) < LARGEST).all():
            node = int(sound.argmin())
            raise ValueError(
                f"the level of {node_name(self.network, node)} is {x[node]}; give a number below {LARGEST:g}"
            )
        return x[None]

    def _note_disobeyed(self) -> None:
        # Without a delay, the guard sees this for itself.
        policy = self._player.policy
        if isinstance(policy, ShieldedPolicy) and (policy.kind != "guard" or self._game.rules.delay):
            notify(f"the {policy.kind}'s flows were not applied as given, so its promise may be void")


class DeployedNode:
    """What `Deployed.node` returns. A pipe's flow is `b` × (its source's potential − its target's)."""

    def __init__(self, source: Source, name: str, candidates: list[float], b: float) -> None:
        # The law itself runs, on this tank and one that is always empty. Their pipe carries the inflow.
        self.b, pair = b, Network([(0, 1)], [candidates] * 2, b=b, labels=[name, f"beside {name}"])
        self._pair, self._begun = deploy(source, pair), False

    def step(self, level: float, inflow: float = 0.0) -> float:
        """This tank's potential, from its level and from what its pipes added to that in the last step.

        The inflow is `b` × (the flows that came in − those that went out). The first step has none.
        """
        name = f"the inflow of {self._pair.network.labels[0]!r}"
        require_finite(name, added := float_array(name, [inflow]))
        (flow,) = self._pair.step([level, 0], -added / self.b if self._begun else None)
        self._begun = True
        return float(flow / self.b)

    def reset(self) -> None:
        """Forget the estimate."""
        self._pair.reset()
        self._begun = False


class _Pumps(Actuator):
    """They keep the flows in transit, and are told which flows acted."""

    acted: Floats

    def acting(self, chosen: Floats, active: Mask) -> Floats | None:
        return None if super().acting(chosen, active) is None else self.acted


class _Outside(Game):
    """A game that follows a real plant, so that the estimator and the policies run just as they do in ours.

    Its tanks keep nothing, and each step's pushes are whatever then gives the measured levels.
    """

    def __init__(self, network: Network, rules: Rules) -> None:
        super().__init__(network, None, rules)
        self._pumps = _Pumps(network, 1, rules.delay, rules.limit)
        self.plant = Plant(network, 1, self._pumps)

    def begin(self, x: Floats) -> None:
        self.plant.restart(self.all_copies, 0 * x, x)
        self.started = True

    def measure(self, sent: Floats, acted: Floats | None, x: Floats) -> bool:
        """Take the step that led to the levels `x`. Returns whether the flows that were due acted in it."""
        due = self._pumps.in_transit()[:, 0].copy() if self.rules.delay else sent
        self._pumps.acted = due if acted is None else acted
        require_finite("applied", self._pumps.acted[0])
        self.plant.step(sent, x + net_outflows(self.network, self._pumps.acted), self.plant.everyone)
        return acted is None or np.allclose(acted, due, 1e-5, 0)

    def tell(self, name: str) -> Any:
        if name not in OBSERVABLE:
            raise ValueError(f"it reads {name!r}, so it {TOLD}")
        return super().tell(name)

    def note_shield(self, name: str, nodes: Mask) -> None:
        """There are no true leaks to check."""
