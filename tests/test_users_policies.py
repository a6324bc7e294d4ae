"""A user's policy is scored as it was trained, or the cause is named."""

import random

import gymnasium as gym
import numpy as np
import pytest
import torch
from dense import ADVERSARY, CONTROL, Hidden, Linear, hinf_law
from gymnasium import wrappers
from sb3_contrib import TQC, TRPO, RecurrentPPO
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from dmac_gym import compare, load_network, load_policy
from dmac_gym.controllers import HInfinity

pytestmark = pytest.mark.filterwarnings("error::dmac_gym._checks.Notice")

RULES = {"horizon": 8}
ONE = np.float32(1)


def make():
    return gym.make(CONTROL, network="tree:7", disturbance="step", initial_std=0, **RULES)


def score(policy):
    return compare("tree:7", policy, "step", episodes=3, **RULES).rows[0].mean_cost


def trained(env, algorithm=PPO, policy="MlpPolicy"):
    brief = {"learning_starts": 10, "buffer_size": 50, "batch_size": 4}
    settings = brief if algorithm in (SAC, TQC) else {"n_steps": 16, "batch_size": 16}
    model = algorithm(policy, env, seed=0, policy_kwargs={"net_arch": [8]}, **settings).learn(12)
    if hasattr(model.policy, "action_net"):
        model.policy.action_net.weight.data *= 40  # or its flows would be too small to tell anything
    return model


def score_in_its_own_env(model):
    envs, costs = model.get_env(), []
    if normaliser := model.get_vec_normalize_env():
        normaliser.training = False
    for seed in range(3):
        envs.seed(seed)
        observations, state = envs.reset(), None
        for t in range(RULES["horizon"]):
            actions, state = model.predict(observations, state, np.array([t == 0]), deterministic=True)
            observations, _, _, (info,) = envs.step(actions)
            costs.append(info["cost"])
    return np.mean(costs) / 7


class Halved(gym.ObservationWrapper):
    def observation(self, observation):
        return observation / 2


def vector(env):
    return DummyVecEnv([lambda: env])


WRAPPED = {
    "VecNormalize": lambda env: VecNormalize(vector(env)),
    "only rewards normalised": lambda env: VecNormalize(vector(env), norm_obs=False),
    "RescaleAction": lambda env: wrappers.RescaleAction(env, -ONE, ONE),
    "VecFrameStack": lambda env: VecFrameStack(vector(wrappers.FlattenObservation(env)), 3),
    "FrameStackObservation": lambda env: wrappers.FrameStackObservation(env, 3),
    "an observation wrapper": Halved,
    "several": lambda env: VecNormalize(
        VecFrameStack(vector(wrappers.RescaleAction(Halved(env), -ONE, ONE)), 2)
    ),
}


@pytest.mark.parametrize("wrappers_", WRAPPED)
def test_a_live_model_keeps_its_wrappers(wrappers_):
    model = trained(WRAPPED[wrappers_](make()))
    assert score(model) == pytest.approx(score_in_its_own_env(model), rel=1e-5)
    assert score(model) != pytest.approx(score("zero"), rel=0.01)


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_a_zip_gets_the_statistics_beside_it_or_those_that_are_named(algorithm, tmp_path):
    model, path = trained(VecNormalize(vector(make())), algorithm), tmp_path / "model.zip"
    model.save(path)
    with pytest.raises(ValueError, match="VecNormalize"):
        score(path)
    model.get_env().save(tmp_path / "other.pkl")
    truth = pytest.approx(score_in_its_own_env(model), rel=1e-5)
    assert score(f"{path}+{tmp_path / 'other.pkl'}") == truth
    (tmp_path / "model").mkdir()
    (tmp_path / "other.pkl").rename(tmp_path / "model" / "vecnormalize.pkl")  # as RL Zoo keeps them
    assert score(path) == truth


def test_statistics_beside_a_model_that_had_none_are_not_applied(tmp_path):
    trained(VecNormalize(vector(make()))).get_env().save(tmp_path / "vecnormalize.pkl")
    model = trained(make())
    model.save(tmp_path / "plain.zip")
    assert score(tmp_path / "plain.zip") == pytest.approx(score_in_its_own_env(model), rel=1e-5)


def test_a_zip_shows_its_rescaled_actions(tmp_path):
    model = trained(WRAPPED["RescaleAction"](make()))
    model.save(tmp_path / "model.zip")
    truth = pytest.approx(score_in_its_own_env(model), rel=1e-5)
    assert score(tmp_path / "model.zip") == truth
    assert score(PPO.load(tmp_path / "model.zip")) == truth


@pytest.mark.parametrize("wrappers_", ["VecFrameStack", "FrameStackObservation", "an observation wrapper"])
def test_a_zip_whose_wrappers_are_lost_is_refused(wrappers_, tmp_path):
    trained(WRAPPED[wrappers_](make())).save(tmp_path / "model.zip")
    with pytest.raises(ValueError, match="give the live model"):
        score(tmp_path / "model.zip")


def test_a_wrapper_with_memory_is_refused():
    with pytest.raises(ValueError, match="DelayObservation, which keeps memory"):
        score(trained(wrappers.DelayObservation(make(), 2)))


@pytest.mark.parametrize(
    ("algorithm", "policy"), [(RecurrentPPO, "MlpLstmPolicy"), (TQC, "MlpPolicy"), (TRPO, "MlpPolicy")]
)
def test_the_contributed_algorithms_load_and_keep_their_memory(algorithm, policy, tmp_path):
    model = trained(make(), algorithm, policy)
    model.save(tmp_path / "model.zip")
    assert type(load_policy(tmp_path / "model.zip", make())) is algorithm
    assert score(tmp_path / "model.zip") == pytest.approx(score_in_its_own_env(model), rel=1e-5)


def test_loading_a_zip_leaves_the_global_generators_alone(tmp_path):
    def states():
        return random.getstate(), str(np.random.get_state()), torch.get_rng_state().tolist()  # noqa: NPY002

    trained(make()).save(tmp_path / "model.zip")
    random.random()
    before = states()
    load_policy(tmp_path / "model.zip", make())
    assert states() == before


def test_an_oracle_inside_a_wrapper_reads_the_game_that_it_plays_in():
    other = make()
    other.reset(seed=99)
    assert score(Hidden(HInfinity(other))) == score("hinf")


def test_a_plain_function_is_a_controller():
    net = load_network("tree:7")
    K = hinf_law(net, net.highest)
    truth = pytest.approx(score(Linear(K)))
    assert score(lambda observation: K @ observation[:, 0]) == truth
    assert score(lambda seen: K @ seen[:, 0]) == truth
    env = gym.make(ADVERSARY, network=net, controller=lambda x: K @ x, observation="levels")
    levels = env.reset(seed=0)[0][:, 0]
    assert env.step(np.zeros(7))[4]["cost"] == pytest.approx(levels @ levels + np.sum((K @ levels) ** 2))


def test_a_function_with_memory_gets_a_notice():
    total = np.zeros(7)

    def integrate(observation):
        total[:] += observation[:, 0]
        return total[1:] / 100

    with pytest.warns(UserWarning, match="mixes up the episodes"):
        score(integrate)
