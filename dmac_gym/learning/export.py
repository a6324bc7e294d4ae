"""From a Stable-Baselines3 model to plain arrays."""

from typing import Any

import numpy as np
from stable_baselines3 import A2C, PPO, SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from torch import nn

from dmac_gym._storage import PathLike
from dmac_gym.learning.vec_env import TrainingVecEnv
from dmac_gym.learning.versions import library_versions
from dmac_gym.policies.learned import INPUT_CLIP, Weights
from dmac_gym.policies.mlp import Mlp
from dmac_gym.policies.policy_file import write_weights

ACTIVATION_NAMES = {nn.Tanh: "tanh", nn.ReLU: "relu"}


def save_policy(model: BaseAlgorithm, path: PathLike) -> None:
    """Save a PPO, A2C or SAC `MlpPolicy`, trained on a `TrainingVecEnv`, as a file that needs only NumPy."""
    write_weights(export(model, {"algorithm": type(model).__name__, "seed": model.seed}), path)


def export(model: BaseAlgorithm, record: dict[str, Any]) -> Weights:
    env = getattr(model.env, "unwrapped", None)
    if not isinstance(env, TrainingVecEnv):
        raise ValueError(
            "the model was not trained on a TrainingVecEnv; save it with model.save and use the .zip"
        )
    normalisation, normaliser = None, model.get_vec_normalize_env()
    if normaliser is not None and normaliser.norm_obs:
        if normaliser.clip_obs != INPUT_CLIP:
            raise ValueError(
                f"a saved policy clips at {INPUT_CLIP}, not {normaliser.clip_obs}; keep clip_obs as is"
            )
        moments: Any = normaliser.obs_rms
        normalisation = np.stack([moments.mean, np.sqrt(moments.var + normaliser.epsilon)])
    return Weights(
        side=env.side,
        view=env.view_name,
        mlp=_actor(model),
        observation=env.observation_kind,
        power=env.power,
        size=(env.network.n_nodes, env.network.n_edges) if env.view_name == "whole" else None,
        normalisation=normalisation,
        record=record | {"versions": library_versions()},
    )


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
