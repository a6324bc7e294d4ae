"""From a Stable-Baselines3 model to plain arrays."""

from typing import Any

import numpy as np
from stable_baselines3 import A2C, PPO, SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import VecNormalize
from torch import nn

from dmac_gym._support.checks import notify
from dmac_gym._support.storage import PathLike
from dmac_gym.classic.mlp import Mlp
from dmac_gym.classic.policy import INPUT_CLIP, Weights
from dmac_gym.game.spaces import read_stamp
from dmac_gym.policies.env_wrappers import changing_wrappers, env_layers, inside, spaces_of
from dmac_gym.policies.policy_file import library_versions, write_weights
from dmac_gym.policies.sb3_spaces import check_observations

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
    *_, bare = model, *env_layers(model.get_env())
    facts = dict(read_stamp(bare.action_space).get("training", {}))
    if not facts:
        doubt = "" if model.get_env() else f"; if it was, {LOAD_WITH_ENV}"
        raise ValueError(
            f"nothing shows that the model was trained on a TrainingVecEnv{doubt}; "
            "any other model goes to compare as it is, or as the .zip from model.save"
        )
    if not read_stamp(bare.observation_space):
        raise ValueError(f"a wrapper, such as a frame stack, changed the model's observations; {GIVE_LIVE}")
    normaliser, normalisation = _normaliser(model), None
    kind = "shared" if facts["view"] == "shared" else facts["observation"]
    check_observations(model, model.get_env(), kind)
    if normaliser is not None:
        if normaliser.clip_obs != INPUT_CLIP:
            raise ValueError(
                f"a saved policy clips at {INPUT_CLIP}, not {normaliser.clip_obs}; keep clip_obs as is"
            )
        moments = normaliser.obs_rms
        normalisation = np.stack([moments.mean, np.sqrt(moments.var + normaliser.epsilon)])
    record = record | {"flaws": facts.pop("flaws"), "versions": library_versions()}
    return Weights(mlp=_actor(model), normalisation=normalisation, record=record, **facts)


def _normaliser(model: BaseAlgorithm) -> Any:
    """The `VecNormalize` on the observations, if there is one. No other wrapper is dropped in silence."""
    normaliser = None
    for wrapper in changing_wrappers(model.get_env()):
        name = type(wrapper).__name__
        if isinstance(wrapper, VecNormalize) and normaliser is None:
            normaliser = wrapper
        elif isinstance(wrapper, VecNormalize) or spaces_of(wrapper) != spaces_of(inside(wrapper)):
            raise ValueError(f"a policy file cannot hold this {name}; {GIVE_LIVE}")
        else:
            notify(
                f"the policy file leaves out {name}; if that changes observations or actions, "
                "the file does not act as the model did"
            )
    return normaliser


def _actor(model: BaseAlgorithm) -> Mlp:
    policy: Any = model.policy
    if not isinstance(model, PPO | A2C | SAC) or model.use_sde:
        raise ValueError(f"cannot export this {type(model).__name__}; use PPO, A2C or SAC, without use_sde")
    if isinstance(model, SAC):
        extractor, last = policy.actor.features_extractor, "tanh"
        modules = [*policy.actor.latent_pi, policy.actor.mu]
    else:
        extractor, last = policy.pi_features_extractor, "clip"
        modules = [*policy.mlp_extractor.policy_net, policy.action_net]
    layers, between = modules[::2], modules[1::2]
    if type(extractor) is not FlattenExtractor or any(type(f) not in ACTIVATION_NAMES for f in between):
        raise ValueError("cannot export a custom network; use MlpPolicy with Tanh or ReLU")
    weights = [layer.weight.detach().cpu().numpy().T.copy() for layer in layers]
    biases = [layer.bias.detach().cpu().numpy().copy() for layer in layers]
    if last == "clip":  # these give actions as they are, and a saved network gives them in [−1, 1]
        weights[-1] /= policy.action_space.high
        biases[-1] /= policy.action_space.high
    return Mlp(weights, biases, [*(ACTIVATION_NAMES[type(function)] for function in between), last])
