"""The one loop that plays whole episodes."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Protocol

from dmac_gym._support.arrays import Floats
from dmac_gym.game.disturbances import Mover
from dmac_gym.game.game import Game, Outcome, Start

DRAWN = Start()


class Controller(Protocol):
    game: Game
    last_call: Any  # the arguments of its last answer, which the attack needs for gradients

    def start(self, which: list[int]) -> None: ...

    def answer(self, local: Floats) -> Floats: ...


class Transition(NamedTuple):
    seen: Floats  # the plant's observation before the step
    call: Any  # the controller's `last_call`
    chosen: Floats  # the controller's flows
    outcome: Outcome


def play(
    controller: Controller, pushes: Mover | Iterable[Floats], start: Start = DRAWN
) -> Iterator[Transition]:
    """An episode in every copy of the controller's game, against a disturbance or each step's `(K, N)` w."""
    game, plant = controller.game, controller.game.plant
    if isinstance(pushes, Iterable):
        game.reset(game.all_copies, start)
    else:
        game.reset(game.all_copies, start, mover := pushes)
        pushes = (mover.move(plant.everyone) for _ in range(game.rules.horizon))
    controller.start(game.all_copies.tolist())
    seen = plant.observe()
    for w in pushes:
        chosen = controller.answer(seen)
        outcome = game.step(chosen, w, plant.everyone)
        yield Transition(seen, controller.last_call, chosen, outcome)
        seen = outcome.local
