"""One episode as a GIF."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from dmac_gym._arrays import Floats, Mask
from dmac_gym._checks import whole_number
from dmac_gym._storage import PathLike
from dmac_gym.controllers.load import PolicySource, label
from dmac_gym.drawing.gif import write_gif
from dmac_gym.drawing.viewer import Viewer
from dmac_gym.envs.game import Game, Start
from dmac_gym.envs.match import Match
from dmac_gym.envs.players import DisturbanceSource, Player
from dmac_gym.envs.screen import wrong_estimates
from dmac_gym.evaluation.progress import progress_bar

MAX_FRAMES = 1000  # a GIF's frames are all held while it is written


def film(
    game: Game, controller: PolicySource, disturbance: DisturbanceSource, seed: int, path: PathLike
) -> None:
    whole_number("horizon", game.horizon, 1, MAX_FRAMES)
    match, player = Match(game, "controller", disturbance), Player(game, "controller", controller)
    game.seed({0: seed})
    match.reset(game.all_copies, Start())
    # The episode runs first, so that one scale can serve every frame.
    states: list[tuple[Floats, Floats, Mask]] = []
    for _ in range(game.horizon):
        u = player.move(game.plant.everyone)
        states.append((game.plant.x[0].copy(), u[0], wrong_estimates(game)[0]))
        match.step(u, game.plant.everyone)
    viewer = Viewer(game.network)
    level, flow = (max(float(np.abs(state[part]).max()) for state in states) for part in (0, 1))
    viewer.rescale(level=level, flow=flow)

    def frames() -> Iterator[NDArray[np.uint8]]:
        with progress_bar(True) as bar:
            for t, state in enumerate(bar.track(states, description="drawing")):
                yield viewer.frame(*state, f"{label(controller)} against {label(disturbance)}, t = {t}")

    write_gif(frames(), path)
    viewer.close()
