"""The one loop that plays whole episodes."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from dmac_gym._support.arrays import Floats
from dmac_gym.game.disturbances import Mover
from dmac_gym.game.disturbances.replayed import Replayed
from dmac_gym.game.game import Game, Outcome, ResetOptions
from dmac_gym.game.scenario import Scenario

DRAWN = ResetOptions()


class Controller(Protocol):
    game: Game

    def start(self, which: list[int]) -> None: ...

    def answer(self, local: Floats) -> Floats: ...


class Transition(NamedTuple):
    seen: Floats  # the plant's observation before the step
    chosen: Floats  # the controller's flows
    outcome: Outcome


def play(
    controller: Controller, pushes: Mover | Scenario, start: ResetOptions = DRAWN
) -> Iterator[Transition]:
    """An episode in every copy of the controller's game, against a disturbance or in a scenario."""
    game, plant, steps = controller.game, controller.game.plant, controller.game.rules.horizon
    if isinstance(pushes, Scenario):
        steps, pushes = len(pushes.w), Replayed(game.setting, pushes)
    game.reset(game.all_copies, start, pushes)
    controller.start(game.all_copies.tolist())
    seen = plant.observe()
    for _ in range(steps):
        w = pushes.move(plant.everyone)
        chosen = controller.answer(seen)
        outcome = game.step(chosen, w, plant.everyone)
        yield Transition(seen, chosen, outcome)
        seen = outcome.local
