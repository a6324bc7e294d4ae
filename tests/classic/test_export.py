"""`save_policy`: from a Stable-Baselines3 model to a file that needs only NumPy."""

import numpy as np
import pytest
from dense import from_rest, play
from processes import run_python
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import VecEnvWrapper, VecFrameStack, VecMonitor, VecNormalize

from dmac_gym import load_policy
from dmac_gym._support.checks import Notice
from dmac_gym.learning import TrainingVecEnv, save_policy

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("view", "kind"), [("shared", "local"), ("whole", "local"), ("whole", "levels")])
@pytest.mark.parametrize("side", ["controller", "adversary"])
@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_an_exported_policy_acts_as_its_model_did(algorithm, side, view, kind, tmp_path):
    envs = VecNormalize(
        TrainingVecEnv("tree:7", side=side, view=view, copies=1, horizon=50, observation=kind),
        norm_reward=False,
    )
    settings = (
        {"n_steps": 16, "batch_size": 16, "n_epochs": 2}
        if algorithm is PPO
        else {"learning_starts": 20, "buffer_size": 500}
    )
    model = algorithm(
        "MlpPolicy", envs, seed=0, learning_rate=0.01, policy_kwargs={"net_arch": [16]}, **settings
    )
    save_policy(model.learn(40), tmp_path / "policy.npz")
    envs.training = False
    envs.seed(0)
    envs.set_options({"x0": np.ones(7)})
    observation = envs.reset()
    for _ in range(5):
        observation = envs.step(model.predict(observation, deterministic=True)[0])[0]
    if side == "controller":
        env = from_rest("tree:7", "noise", horizon=5)
        play(env, load_policy(tmp_path / "policy.npz", env), seed=0, options={"x0": np.ones(7)})
    else:
        env = from_rest("tree:7", tmp_path / "policy.npz", horizon=5)
        play(env, load_policy("minimax", env), seed=0, options={"x0": np.ones(7)})
    assert env.unwrapped.x == pytest.approx(envs.get_attr("x")[0], abs=1e-4)


def test_a_saved_policy_runs_in_a_fresh_process_without_torch(tmp_path):
    envs = VecNormalize(TrainingVecEnv("tree:7", view="whole", copies=2))
    model = PPO("MlpPolicy", envs, n_steps=32, seed=0).learn(64)
    save_policy(model, tmp_path / "policy.npz")
    np.save(tmp_path / "seen.npy", envs.get_original_obs())
    code = """
import sys
sys.modules["torch"] = sys.modules["stable_baselines3"] = None
import numpy as np, dmac_gym
policy = dmac_gym.load_policy("policy.npz", dmac_gym.load_network("tree:7"))
print(*policy.predict(np.load("seen.npy"))[0].ravel())
"""
    expected = model.predict(envs.normalize_obs(envs.get_original_obs()), deterministic=True)[0]
    assert np.array(run_python(code, tmp_path), float) == pytest.approx(expected.ravel(), abs=1e-6)


def bare(view="shared"):
    return TrainingVecEnv("tree:7", view=view, copies=1)


def trained(algorithm, envs):
    settings = {"n_steps": 8, "batch_size": 8} if algorithm is PPO else {"buffer_size": 100}
    return algorithm("MlpPolicy", envs, seed=0, policy_kwargs={"net_arch": [4]}, **settings).learn(40)


@pytest.fixture
def saved(tmp_path):
    def saved(model):
        save_policy(model, tmp_path / "policy.npz")
        return {name: array.tolist() for name, array in np.load(tmp_path / "policy.npz").items()}

    return saved


@pytest.mark.filterwarnings("error::dmac_gym._support.checks.Notice")
@pytest.mark.parametrize("view", ["shared", "whole"])
@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_a_loaded_model_gives_the_live_ones_file_or_asks_for_its_statistics(algorithm, view, saved, tmp_path):
    path = tmp_path / "model.zip"
    (model := trained(algorithm, VecMonitor(bare(view)))).save(path)
    assert saved(algorithm.load(path)) == saved(model)
    (model := trained(algorithm, envs := VecNormalize(bare(view)))).save(path)
    with pytest.raises(ValueError, match=r"VecNormalize, which a \.zip lacks"):
        saved(algorithm.load(path))
    assert saved(algorithm.load(path, env=envs)) == saved(model)
    had = "once had" if algorithm is PPO else "may have had"
    with pytest.warns(Notice, match=f"{had} a VecNormalize"):
        saved(algorithm.load(path, env=bare(view)))


class Doubling(VecEnvWrapper):
    def reset(self):
        return 2 * self.venv.reset()

    def step_wait(self):
        observations, *rest = self.venv.step_wait()
        return 2 * observations, *rest


def test_no_wrapper_is_dropped_in_silence(saved, tmp_path):
    (stacked := trained(PPO, VecFrameStack(bare(), 2))).save(tmp_path / "model.zip")
    for model, message in (
        (stacked, "cannot hold this VecFrameStack"),
        (PPO.load(tmp_path / "model.zip"), "such as a frame stack"),
        (trained(PPO, VecNormalize(VecNormalize(bare()))), "cannot hold this VecNormalize"),
        (PPO("MlpPolicy", from_rest("tree:7", "noise")), "nothing shows .* TrainingVecEnv"),
    ):
        with pytest.raises(ValueError, match=message):
            saved(model)
    with pytest.warns(Notice, match="leaves out Doubling"):
        saved(trained(PPO, Doubling(bare())))
    assert "normalisation" in saved(trained(PPO, VecNormalize(VecNormalize(bare()), norm_obs=False)))
