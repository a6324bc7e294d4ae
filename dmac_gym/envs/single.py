"""The two Gymnasium environments."""

from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike, NDArray

from dmac_gym._support.arrays import Floats
from dmac_gym._support.checks import whole_number
from dmac_gym.envs.making import SerialisableSpec, limit_of_make, with_time_limit
from dmac_gym.envs.screen import METADATA, Screen
from dmac_gym.envs.shell import OneSidedEnv, make_match
from dmac_gym.game.protocol import Side
from dmac_gym.game.rules import lists_rules
from dmac_gym.networks import NetworkSource
from dmac_gym.policies.sources import DisturbanceSource, PolicySource

# Some libraries' data collectors need the same info keys from `reset` as from `step`.
FIRST_INFO = {"cost": np.float64(0), "energy": np.float64(0)}


class SingleEnv(OneSidedEnv, SerialisableSpec, gymnasium.Env[Any, Any]):
    metadata = METADATA

    def __init__(
        self, task: str | None, side: Side, network: Any, opponent: Any, render_mode: str | None, rules: Any
    ) -> None:
        rules = with_time_limit(rules, limit_of_make(), wrapped=task is None)
        self._begin(match := make_match(type(self).__name__, task, side, network, None, opponent, rules))
        self._screen = Screen(match.game, render_mode)
        self.render_mode = render_mode
        self.observation_space, self.action_space = match.role.spaces()

    @property
    def np_random(self) -> np.random.Generator:
        """The episodes' generator. A copy of it, set here, replays them, their random flaws too."""
        own, streams = super().np_random, self._game.streams
        if streams.episode[0] is None or streams.episode[0].bit_generator is not own.bit_generator:
            streams.use(0, own)
        return streams.episode[0]

    @np_random.setter
    def np_random(self, rng: np.random.Generator) -> None:
        vars(gymnasium.Env)["np_random"].fset(self, rng)
        self._game.streams.use(0, rng)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        start = self._game.read_options(options)
        super().reset(seed=None if seed is None else whole_number("seed", seed, 0))
        self._game.streams.use(0, self.np_random)
        local = self._match.reset(self._game.all_copies, start)
        self._screen.after_reset()
        return self._match.role.observe(local)[0], dict(FIRST_INFO)

    def step(self, action: ArrayLike) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        game, match = self._game, self._match
        game.require_running()
        outcome, reward = match.step(action, game.plant.everyone, self._shield)
        if self.render_mode:
            self._screen.after_step()
        ended, info = game.plant.t == game.rules.horizon, {"cost": outcome.cost, "energy": outcome.energy}
        terminated = ended and match.reward.terminates
        return match.role.observe(outcome.local)[0], float(reward), terminated, ended and not terminated, info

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
        super().__init__(None, "controller", network, disturbance, render_mode, rules)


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
        super().__init__(None, "adversary", network, controller, render_mode, rules)
