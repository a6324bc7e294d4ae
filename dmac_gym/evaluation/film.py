"""One episode as a GIF."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from dmac_gym._support.arrays import Floats, Mask
from dmac_gym._support.checks import whole_number
from dmac_gym._support.progress import report
from dmac_gym._support.progress_bar import show_progress
from dmac_gym._support.storage import PathLike
from dmac_gym.drawing.gif import write_gif
from dmac_gym.drawing.viewer import Viewer
from dmac_gym.envs.screen import wrong_estimates
from dmac_gym.game.disturbances.mixed import OneOf
from dmac_gym.game.episodes import play
from dmac_gym.game.game import Game
from dmac_gym.policies.players import Player, make_opponent
from dmac_gym.policies.sources import DisturbanceSource, PolicySource, label

MAX_FRAMES = 1000  # a GIF's frames are all held while it is written


def film(
    game: Game, controller: PolicySource, disturbance: DisturbanceSource, seed: int, path: PathLike
) -> None:
    whole_number("horizon", game.rules.horizon, 1, MAX_FRAMES)
    pushes, player = make_opponent(game, "controller", disturbance), Player(game, "controller", controller)
    game.seed({0: seed})
    # The episode runs first, so that one scale can serve every frame.
    states: list[tuple[Floats, Floats, Mask]] = []
    a = None  # the true `a` before the step, which drift may change
    for step in play(player, pushes):
        wrong = wrong_estimates(step.seen, game.plant.first_a if a is None else a)
        states.append((game.plant.previous_x[0].copy(), game.plant.last_u[0], wrong[0]))
        a = game.plant.a.copy()
    against = label(pushes.source[pushes.drawn[0]] if isinstance(pushes, OneOf) else disturbance)
    viewer = Viewer(game.network)
    # A few large flows would shrink every other arrow, so the largest 1% are all drawn at one size.
    flows = np.abs([u for _, u, _ in states])
    flow = float(np.quantile(flows, 0.99) or flows.max())
    viewer.rescale(level=max(float(np.abs(x).max()) for x, _, _ in states), flow=flow)

    def frames() -> Iterator[NDArray[np.uint8]]:
        with show_progress("drawing"):
            for t, (x, u, wrong) in enumerate(states):
                report(t / len(states))
                title = f"{label(controller)} against {against}, t = {t}"
                yield viewer.frame(x, u.clip(-flow, flow), wrong, title)

    write_gif(frames(), path)
    viewer.close()
