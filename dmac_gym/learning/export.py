"""From a Stable-Baselines3 model to plain arrays."""

from typing import Any

import numpy as np
from stable_baselines3 import A2C, PPO, SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecNormalize
from torch import nn

from dmac_gym._checks import notify
from dmac_gym._storage import PathLike
from dmac_gym.adapters.sb3 import env_layers, is_harmless
from dmac_gym.learned.mlp import Mlp
from dmac_gym.learned.policy import INPUT_CLIP, Weights
from dmac_gym.learned.policy_file import write_weights
from dmac_gym.learning.versions import library_versions
from dmac_gym.policies.spaces import read_stamp

ACTIVATION_NAMES = {nn.Tanh: "tanh", nn.ReLU: "relu"}
LOAD_WITH_ENV = "load it with env= as it was in training, with any statistics from VecNormalize.load"
GIVE_LIVE = "train without it, or give compare the live model of a whole view"


def save_policy(model: BaseAlgorithm, path: PathLike) -> None:
    """Save a model's policy as a file that needs only NumPy.

    Args:
        model: a PPO, A2C or SAC `MlpPolicy` that was trained on a `TrainingVecEnv`, live or loaded. The file
            can hold a `VecNormalize`, but no other wrapper that changes observations or actions.
        path: the `.npz` file to write.

    >>> import tempfile, dmac_gym
    >>> from dmac_gym.learning import TrainingVecEnv
    >>> model = PPO("MlpPolicy", TrainingVecEnv("tree:7"))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_policy(model, f"{folder}/policy.npz")
    ...     dmac_gym.load_policy(f"{folder}/policy.npz", dmac_gym.load_network("ring:9")).side
    'controller'
    """
    write_weights(export(model, {"algorithm": type(model).__name__, "seed": model.seed}), path)


def export(model: BaseAlgorithm, record: dict[str, Any]) -> Weights:
    layers = list(env_layers(model.get_env()))
    bare = layers.pop() if layers else model
    facts = dict(read_stamp(bare.action_space).get("training", {}))
    if not facts:
        doubt = "" if model.get_env() else f"; if it was, {LOAD_WITH_ENV}"
        raise ValueError(
            f"nothing shows that the model was trained on a TrainingVecEnv{doubt}; "
            "any other model goes to compare as it is, or as the .zip from model.save"
        )
    normaliser = _live_normaliser(model, layers) if model.get_env() else _stored_normaliser(model)
    normalisation = None
    if normaliser is not None:
        if normaliser.clip_obs != INPUT_CLIP:
            raise ValueError(
                f"a saved policy clips at {INPUT_CLIP}, not {normaliser.clip_obs}; keep clip_obs as is"
            )
        moments = normaliser.obs_rms
        normalisation = np.stack([moments.mean, np.sqrt(moments.var + normaliser.epsilon)])
    record = record | {"flaws": facts.pop("flaws"), "versions": library_versions()}
    return Weights(mlp=_actor(model), normalisation=normalisation, record=record, **facts)


def _live_normaliser(model: BaseAlgorithm, wrappers: list[Any]) -> Any:
    """The `VecNormalize` on the observations, if there is one. No other wrapper is dropped in silence."""
    normaliser = None
    for wrapper in (each for each in wrappers if not is_harmless(each)):
        name, inner = type(wrapper).__name__, vars(wrapper).get("venv") or wrapper.env
        spaces, inner_spaces = ((each.observation_space, each.action_space) for each in (wrapper, inner))
        if isinstance(wrapper, VecNormalize) and normaliser is None:
            normaliser = wrapper
        elif isinstance(wrapper, VecNormalize) or spaces != inner_spaces:
            raise ValueError(f"a policy file cannot hold this {name}; {GIVE_LIVE}")
        else:
            notify(
                f"the policy file leaves out {name}; if that changes observations or actions, "
                "the file does not act as the model did"
            )
    # Off-policy models keep an original observation in any case.
    had_one = model._last_original_obs is not None and not isinstance(model, SAC)
    if had_one and model.get_vec_normalize_env() is None:
        notify(f"the model once had a VecNormalize, which the policy file leaves out; {LOAD_WITH_ENV}")
    return normaliser


def _stored_normaliser(model: BaseAlgorithm) -> Any:
    """The same for a model that was loaded with no environment, and so with no wrappers."""
    if not read_stamp(model.observation_space):
        raise ValueError(f"a wrapper, such as a frame stack, changed the model's observations; {GIVE_LIVE}")
    if (normaliser := model.get_vec_normalize_env()) is not None:
        return normaliser if normaliser.norm_obs else None
    seen: Any = model._last_obs
    raw = model._last_original_obs
    # The two are from different steps, but some inputs, such as the candidates, never move.
    if raw is not None and not ((seen == raw) & (seen != 0)).any():
        raise ValueError(f"the model seems to have had a VecNormalize, which a .zip lacks; {LOAD_WITH_ENV}")
    return None


def _actor(model: BaseAlgorithm) -> Mlp:
    policy: Any = model.policy
    if isinstance(model, PPO | A2C) and not model.use_sde:
        extractor, modules, last = (
            policy.pi_features_extractor,
            [*policy.mlp_extractor.policy_net, policy.action_net],
            "clip",
        )
    elif isinstance(model, SAC) and not model.use_sde:
        extractor, modules, last = (
            policy.actor.features_extractor,
            [*policy.actor.latent_pi, policy.actor.mu],
            "tanh",
        )
    else:
        raise ValueError(f"cannot export this {type(model).__name__}; use PPO, A2C or SAC, without use_sde")
    layers, between = modules[::2], modules[1::2]
    if type(extractor).__name__ != "FlattenExtractor" or any(
        type(f) not in ACTIVATION_NAMES for f in between
    ):
        raise ValueError("cannot export a custom network; use MlpPolicy with Tanh or ReLU")
    weights = [layer.weight.detach().cpu().numpy().T.copy() for layer in layers]
    biases = [layer.bias.detach().cpu().numpy().copy() for layer in layers]
    if last == "clip":  # these give actions as they are, and a saved network gives them in [−1, 1]
        weights[-1] /= policy.action_space.high
        biases[-1] /= policy.action_space.high
    return Mlp(weights, biases, [*(ACTIVATION_NAMES[type(function)] for function in between), last])
