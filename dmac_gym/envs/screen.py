"""Rendering for every environment. Matplotlib loads at the first frame."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import notify, one_of
from dmac_gym.drawing import FRAMES_PER_SECOND
from dmac_gym.game.dynamics.kernels import ESTIMATE
from dmac_gym.game.game import Game
from dmac_gym.networks.network import nearest_candidates

if TYPE_CHECKING:
    from dmac_gym.drawing.viewer import Viewer

RENDER_MODES = ["human", "rgb_array"]
METADATA: dict[str, Any] = {"render_modes": RENDER_MODES, "render_fps": FRAMES_PER_SECOND}


def wrong_estimates(local: Floats, a: Floats) -> NDArray[np.bool_]:
    """`(K, N)`: the nodes whose chosen candidate is not the true one."""
    wrong: NDArray[np.bool_] = local[..., ESTIMATE] != a.astype(np.float32)
    return wrong


class Screen:
    def __init__(self, game: Game, mode: str | None) -> None:
        self.game = game
        self.mode = None if mode is None else one_of("render_mode", mode, RENDER_MODES)
        self._viewer: Viewer | None = None

    def render(self) -> tuple[NDArray[np.uint8], ...] | None:
        """A frame per copy; or in human mode, the first copy in a window."""
        if self.mode is None:
            notify("there is nothing to render; make the environment with render_mode='rgb_array' or 'human'")
            return None
        self.game.require_started()
        if self._viewer is None:
            from dmac_gym.drawing.viewer import Viewer

            self._viewer = Viewer(self.game.network)
        plant = self.game.plant
        wrong = wrong_estimates(plant.observe(), nearest_candidates(plant.network, plant.a))
        titles = (f"step {t}" for t in plant.times())
        frames = map(self._viewer.frame, plant.x, plant.last_u, wrong, titles)
        if self.mode == "rgb_array":
            return tuple(frames)
        self._viewer.show(next(frames))
        return None

    def after_reset(self) -> None:
        if self._viewer is not None:
            self._viewer.rescale()
        self.after_step()

    def after_step(self) -> None:
        if self.mode == "human":
            self.render()

    def close(self) -> None:
        if self._viewer is not None:
            self._viewer.close()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_viewer": None}
