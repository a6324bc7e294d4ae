"""The wrappers on an environment, and which of them may change what a policy sees or does."""

from abc import ABCMeta
from collections.abc import Iterator
from typing import Any

import gymnasium as gym

from dmac_gym.game.spaces import read_stamp

# These wrappers have their own `step`, but change neither observations nor actions.
HARMLESS = {
    *("Monitor", "VecMonitor", "VecCheckNan", "VecVideoRecorder", "SB3VecEnvWrapper", "TimeLimit"),
    *("OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "RecordVideo", "RenderCollection"),
    *("HumanRendering", "NormalizeReward", "TransformReward", "ClipReward", "FlattenObservation"),
    *("Autoreset", "ScenarioReplay"),
    *("ShieldAction", "GuardAction"),  # a model is shielded only where that is asked for
}


def may_change(kind: Any) -> bool:
    steps = getattr(kind, "step", None) not in (gym.Wrapper.step, gym.RewardWrapper.step)
    return (steps or kind.reset is not gym.Wrapper.reset) and kind.__name__ not in HARMLESS


class Unseen(metaclass=ABCMeta):  # noqa: B024
    """Matches the wrappers whose changes do not show in the spaces. `env_is_wrapped` takes only a class."""

    @classmethod
    def __subclasshook__(cls, kind: type) -> bool:
        return may_change(kind) and kind is not gym.wrappers.RescaleAction


def inside(layer: Any) -> Any:
    return vars(layer).get("venv", vars(layer).get("env"))


def env_layers(env: Any) -> Iterator[Any]:
    """Each wrapper from the outermost, and last the environment. In a vector, it follows the first copy."""
    while env is not None:
        if "envs" in vars(env):
            env = env.envs[0]
        else:
            yield env
            env = inside(env)


def changing_wrappers(env: Any) -> list[Any]:
    """The wrappers that may change observations or actions. An unpickled `VecNormalize` counts too."""
    wrappers = (each for each in env_layers(env) if inside(each) is not None or "venv" in vars(each))
    return [each for each in wrappers if may_change(type(each)) and vars(each).get("norm_obs", True)]


def changes_the_game(env: Any) -> bool:
    """Whether wrappers on `env` may change what a policy sees or does, in this process or in its workers."""
    *_, envs = env_layers(env)
    if changing_wrappers(env):
        return True
    if not isinstance(envs, gym.vector.AsyncVectorEnv):
        return hasattr(type(envs), "env_method") and (not read_stamp(envs.action_space) or has_unseen(envs))
    # An `AsyncVectorEnv` cannot list its wrappers, so look for their attributes, or for a lost stamp.
    seen, acts = envs.single_observation_space, envs.single_action_space
    same_spaces = read_stamp(acts) and (read_stamp(seen) or len(seen.shape or ()) == 1)  # or only flattened
    return not same_spaces or any(envs.call("has_wrapper_attr", name)[0] for name in ("action", "obs_rms"))


def has_unseen(envs: Any) -> bool:
    is_open = hasattr(type(envs), "env_method") and vars(envs).get("closed") is False
    return is_open and any(envs.env_is_wrapped(Unseen))


def spaces_of(holder: Any) -> tuple[Any, Any]:
    return holder.observation_space, holder.action_space
