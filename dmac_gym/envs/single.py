"""The two Gymnasium environments."""

from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike, NDArray

from dmac_gym._arrays import Floats
from dmac_gym._checks import whole_number
from dmac_gym.envs.making import SerialisableSpec, with_limit_of_make
from dmac_gym.envs.one_sided import OneSidedEnv
from dmac_gym.envs.screen import METADATA, Screen
from dmac_gym.game.game import Game
from dmac_gym.game.match import Match
from dmac_gym.loading.sources import DisturbanceSource, PolicySource
from dmac_gym.networks import NetworkSource
from dmac_gym.rules import lists_rules, read_rules

# Collectors want the same keys from `reset` as from `step`.
FIRST_INFO = {"cost": np.float64(0), "energy": np.float64(0)}


class SingleEnv(OneSidedEnv, SerialisableSpec, gymnasium.Env[Any, Any]):
    metadata = METADATA

    def __init__(self, match: Match, render_mode: str | None) -> None:
        self._begin(match)
        self._screen = Screen(match.game, render_mode)
        self.render_mode = render_mode
        self.observation_space = self._match.seat.observation_space
        self.action_space = self._match.seat.action_space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        start = self._game.read_options(options)
        super().reset(seed=None if seed is None else whole_number("seed", seed, 0))
        self._game.streams.use(0, self.np_random)
        local = self._match.reset(self._game.all_copies, start)
        self._screen.after_reset()
        return self._match.seat.observe(local)[0], dict(FIRST_INFO)

    def step(self, action: ArrayLike) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        game, match, seat = self._game, self._match, self._match.seat
        game.require_running()
        local, cost, energy, stage_cost = match.step(seat.read_action(action), game.plant.everyone)
        if self.render_mode:
            self._screen.after_step()
        reward, truncated = match.sign * float(stage_cost), game.plant.shared_t == game.rules.horizon
        return seat.observe(local)[0], reward, False, truncated, {"cost": cost, "energy": energy}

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
        render_mode: "rgb_array", "human" or None.

    >>> env = gymnasium.make("dmac_gym/BufferNetwork-v0", network="tree:7", delay=2)
    >>> env.reset(seed=0)[0].shape, env.action_space.shape
    ((7, 10), (6,))
    """

    @lists_rules()
    def __init__(
        self,
        network: NetworkSource = "tree:31",
        disturbance: DisturbanceSource = "noise",
        *,
        render_mode: str | None = None,
        **rules: Any,
    ) -> None:
        game = Game(network, None, read_rules(type(self).__name__, with_limit_of_make(rules)))
        super().__init__(Match(game, "controller", disturbance), render_mode)


class AdversaryEnv(SingleEnv):
    """Push on the network to raise a controller's cost. Registered as `dmac_gym/Adversary-v0`.

    Action: `(N,)` pushes within ±√(N·power), scaled down where |w|² would exceed N·power.

    Observation: the controller's, with the true levels and a last column for the true `a`.

    Reward: |x|² + |u|² − γ²|w|². From rest and with γ above the gain, the best adversary does nothing:
    train with `gamma=0`.

    Start and end: as in `BufferNetworkEnv`.

    Args:
        network: as in `BufferNetworkEnv`, like `render_mode` and the rules.
        controller: a name, a path, a function of the observation, or an object with `predict`.

    >>> env = gymnasium.make("dmac_gym/Adversary-v0", network="tree:7", controller="robust")
    >>> env.reset(seed=0)[0].shape, env.action_space.shape
    ((7, 11), (7,))
    """

    @lists_rules()
    def __init__(
        self,
        network: NetworkSource = "tree:31",
        controller: PolicySource = "minimax",
        *,
        render_mode: str | None = None,
        **rules: Any,
    ) -> None:
        game = Game(network, None, read_rules(type(self).__name__, with_limit_of_make(rules)))
        super().__init__(Match(game, "adversary", controller), render_mode)
