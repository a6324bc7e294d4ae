"""What a policy must do, and what it may offer besides. Nobody asks for its class."""

import inspect
from contextvars import ContextVar
from typing import Any, Literal, Protocol, TypeAlias

from dmac_gym.networks import Network

Side: TypeAlias = Literal["controller", "adversary"]

# The seat of the game that is asking a policy to move. An oracle reads the truth there, so it is right even
# inside a wrapper that cannot be rebound.
asking: ContextVar[Any] = ContextVar("asking", default=None)


class Policy(Protocol):
    """Anything with Stable-Baselines3's `predict`, which maps one observation or a batch to (action, state).

    The state is the policy's memory. It is None at first, and is then handed back at each step.
    A policy may also offer:

    - `pullback(observation, d_action, state, d_state) -> (d_observation, d_state)`, which earns it the
      gradient attack. It is given a batch and the state that went with it into `predict`, and the gradients
      of the cost by the action and by the state that came out, which is None at the last step. It returns the
      gradients by the observation and by the state that went in.
    - `rebound(env) -> policy`: itself, for another game on the same network.
    - `observation_space`, whose shape says whether it wants the local observation or the levels, flat or not.
    - `reads_estimator = True`, to be shown the local observation even where others get only the levels.

    >>> import numpy as np, dmac_gym
    >>> class Idle:
    ...     def predict(self, observation, state=None, episode_start=None, deterministic=True):
    ...         return np.zeros((*observation.shape[:-2], 6)), None
    >>> dmac_gym.compare("tree:7", Idle(), "step", episodes=2).rows[0].controller
    'Idle'
    """

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, Any]: ...


def is_policy(candidate: object) -> bool:
    return hasattr(candidate, "predict") and not isinstance(candidate, type)


def offered(policy: object, name: str) -> Any:
    """One of a policy's optional parts, or None.

    What a wrapper only forwards through `__getattr__` is its inner policy's, and would bypass the wrapper.
    """
    return None if inspect.getattr_static(policy, name, None) is None else getattr(policy, name)


def read_each(env: Any, name: str) -> list[Any]:
    """An attribute of a bare environment, or of each one inside a vector of separate environments."""
    return [getattr(env, name)] if hasattr(env, "network") else list(env.get_attr(name))


def describe_env(env: Any, wanted_by: str) -> tuple[Any, Network, Side, str]:
    """The bare environment, its network, side and kind of observation. A `Network` stands for itself."""
    if isinstance(env, Network):
        return env, env, "controller", "local"
    env = getattr(env, "unwrapped", env)
    if not hasattr(env, "network") and not hasattr(env, "get_attr"):
        raise ValueError(f"{wanted_by} needs a dmac-gym environment, not {env!r:.80}")
    return env, read_each(env, "network")[0], side_of(env), read_each(env, "observation_kind")[0]


def side_of(env: Any) -> Side:
    env = getattr(env, "unwrapped", env)
    separate = not hasattr(env, "side") and hasattr(env, "get_attr")
    side: Side = env.get_attr("side")[0] if separate else getattr(env, "side", "controller")
    return side
