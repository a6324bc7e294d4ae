"""The two Gymnasium environments."""

from typing import Any, Unpack

import gymnasium
import numpy as np
from numpy.typing import ArrayLike, NDArray

from dmac_gym._arrays import Floats
from dmac_gym._checks import whole_number
from dmac_gym.controllers.base import Side
from dmac_gym.controllers.load import PolicySource
from dmac_gym.envs.game import Game, Rules
from dmac_gym.envs.match import MatchFacts
from dmac_gym.envs.players import DisturbanceSource
from dmac_gym.envs.screen import METADATA, Screen
from dmac_gym.networks import NetworkSource


class SingleEnv(MatchFacts, gymnasium.Env[Any, Any]):
    metadata = METADATA

    def __init__(self, game: Game, side: Side, opponent: Any, render_mode: str | None) -> None:
        self._begin(game, side, opponent)
        self._screen = Screen(game, render_mode)
        self.render_mode = render_mode
        self.observation_space = self._match.seat.observation_space
        self.action_space = self._match.seat.action_space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        start = self._game.read_options(options)
        super().reset(seed=None if seed is None else whole_number("seed", seed, 0))
        self._game.rngs[0] = self.np_random
        observations = self._match.reset(self._game.all_copies, start)
        self._screen.after_reset()
        return observations[0], {}

    def step(self, action: ArrayLike) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        game, match = self._game, self._match
        game.require_running()
        observations, totals = match.step(match.seat.read_action(action), game.plant.everyone)
        (cost,), (energy,) = totals.tolist()
        self._screen.after_step()
        reward = match.sign * (cost - game.gamma**2 * energy)
        truncated = game.plant.shared_t == game.horizon
        return observations[0], reward, False, truncated, {"cost": cost, "energy": energy}

    def render(self) -> NDArray[np.uint8] | None:
        frames = self._screen.render()
        return frames[0] if frames else None

    def close(self) -> None:
        self._screen.close()


class BufferNetworkEnv(SingleEnv):
    """Control the flows of x⁺ = Ax + Bu + w without knowing A. Registered as `dmac_gym/BufferNetwork-v0`.

    Action: `(E,)` flows in physical units. Any finite flow is applied as given.

    Observation: float32 `(N, 10)` with the columns `dmac_gym.FEATURES`, or the `(N,)` levels.

    Reward: −(|x|² + |u|² − γ²|w|²). `info` has `cost`, |x|² + |u|², and `energy`, |w|².

    Start: each node's `a` is one of its candidates, and x₀ is normal. The options `a` and `x0` set them.

    End: the horizon truncates; nothing terminates.

    Args:
        network: a `Network`, a networkx graph, a path, or a spec such as `tree:31`.
        disturbance: a name, a `(horizon, N)` array, a function `(t, x, rng) -> w`, or an adversary.
        power: the disturbance's mean w² per node and step.
        horizon: steps in an episode.
        gamma: the game's ℓ2 level, not a discount. None is 1.2 × the lower bound; 0 leaves the plain cost.
        initial_std: the standard deviation of x₀.
        action_bound: the size of the action space. It does not limit the flows.
        observation: "local" or "levels".
        render_mode: "rgb_array", "human" or None.
    """

    def __init__(
        self,
        network: NetworkSource = "tree:31",
        disturbance: DisturbanceSource = "noise",
        *,
        power: float = 0.1,
        horizon: int = 100,
        gamma: float | None = None,
        initial_std: float = 1.0,
        action_bound: float = 10.0,
        observation: str = "local",
        render_mode: str | None = None,
    ) -> None:
        game = Game(
            network,
            None,
            power=power,
            horizon=horizon,
            gamma=gamma,
            initial_std=initial_std,
            action_bound=action_bound,
            observation=observation,
        )
        super().__init__(game, "controller", disturbance, render_mode)


class AdversaryEnv(SingleEnv):
    """Push on the network to raise a controller's cost. Registered as `dmac_gym/Adversary-v0`.

    Action: `(N,)` pushes within ±√(N·power), scaled down where |w|² would exceed N·power.

    Observation: the controller's, with a last column for the true `a`.

    Reward: |x|² + |u|² − γ²|w|². From rest and with γ above the gain, the best adversary does nothing:
    train with `gamma=0`.

    Start and end: as in `BufferNetworkEnv`.

    Args:
        controller: a name, a path, or an object with `predict`.
        rules: `power`, `horizon`, `gamma`, `initial_std`, `action_bound` and `observation`, as in
            `BufferNetworkEnv`, like `network` and `render_mode`.
    """

    def __init__(
        self,
        network: NetworkSource = "tree:31",
        controller: PolicySource = "minimax",
        *,
        render_mode: str | None = None,
        **rules: Unpack[Rules],
    ) -> None:
        super().__init__(Game(network, None, **rules), "adversary", controller, render_mode)
