"""What a policy must do, and what it may offer besides. It needs no base class."""

import inspect
import sys
from typing import Any, Literal, Protocol, TypeAlias, TypeGuard

Side: TypeAlias = Literal["controller", "adversary"]
SIDES: tuple[Side, ...] = ("controller", "adversary")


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


def is_torch_module(candidate: object) -> TypeGuard[Any]:
    torch = sys.modules.get("torch")  # whoever holds a module has imported it already
    return torch is not None and isinstance(candidate, torch.nn.Module)


def offered(policy: object, name: str) -> Any:
    """One of a policy's optional parts, or None.

    A part that a wrapper only forwards through `__getattr__` does not count: it would bypass the wrapper.
    """
    return None if inspect.getattr_static(policy, name, None) is None else getattr(policy, name)
