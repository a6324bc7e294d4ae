"""A user's policy is scored as it was trained, or the cause is named."""

import json
import pickle
import random
import sys
import threading
import zipfile
from concurrent.futures import Executor, Future, ProcessPoolExecutor

import gymnasium as gym
import numpy as np
import pytest
import torch
from dense import ADVERSARY, CONTROL, Hidden, Linear, hinf_law
from gymnasium import wrappers
from sb3_contrib import TQC, TRPO, CrossQ, RecurrentPPO
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecNormalize

from dmac_gym import compare, load_network, load_policy, shielded
from dmac_gym._support.checks import Notice
from dmac_gym.controllers import HInfinity

pytestmark = pytest.mark.filterwarnings(
    "error::dmac_gym._support.checks.Notice", r"ignore:.* gets the statistics in \S+$"
)

RULES = {"horizon": 8}
ONE = np.float32(1)


def make(**rules):
    return gym.make(CONTROL, network="tree:7", disturbance="step", initial_std=0, **RULES, **rules)


def score(policy, **options):
    return compare("tree:7", policy, "step", episodes=3, **RULES, **options).rows[0].mean_cost


def trained(env, algorithm=PPO, policy="MlpPolicy"):
    brief = {"learning_starts": 10, "buffer_size": 50, "batch_size": 4}
    settings = brief if algorithm in (SAC, TQC, CrossQ) else {"n_steps": 16, "batch_size": 16}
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


@pytest.mark.slow
@pytest.mark.parametrize("wrappers_", WRAPPED)
def test_a_live_model_keeps_its_wrappers(wrappers_):
    model = trained(WRAPPED[wrappers_](make()))
    assert score(model) == pytest.approx(score_in_its_own_env(model), rel=1e-5)
    assert score(model) != pytest.approx(score("zero"), rel=0.01)


@pytest.mark.slow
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


@pytest.mark.slow
def test_statistics_beside_a_model_that_had_none_are_not_applied(tmp_path):
    trained(VecNormalize(vector(make()))).get_env().save(tmp_path / "vecnormalize.pkl")
    model = trained(make())
    model.save(tmp_path / "plain.zip")
    assert score(tmp_path / "plain.zip") == pytest.approx(score_in_its_own_env(model), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("observation", ["local", "levels"])
@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_a_lost_vecnormalize_is_named(algorithm, observation, tmp_path):
    model, path = trained(VecNormalize(vector(make(observation=observation))), algorithm), tmp_path / "a.zip"
    model.save(path)
    algorithm.load(path, env=make(observation=observation)).save(tmp_path / "again.zip")
    renewed = algorithm.load(path, env=VecNormalize(vector(make(observation=observation))))
    lost = algorithm.load(path, env=make(observation=observation))
    for source in (lost, tmp_path / "again.zip", model.policy, renewed):
        with pytest.warns(Notice, match="VecNormalize"):
            score(source)
    truth = pytest.approx(score_in_its_own_env(model), rel=1e-5)
    model.get_env().save(tmp_path / "own.pkl")
    restored = VecNormalize.load(tmp_path / "own.pkl", vector(make(observation=observation)))
    assert score(algorithm.load(path, env=restored)) == truth
    assert score(f"{tmp_path / 'again.zip'}+{tmp_path / 'own.pkl'}") == truth


def test_a_model_that_never_had_a_wrapper_is_loaded_with_an_environment_without_a_word(tmp_path):
    (model := trained(make())).save(tmp_path / "model.zip")
    assert score(PPO.load(tmp_path / "model.zip", env=make())) == score(model)


@pytest.mark.slow
def test_statistics_that_were_not_saved_with_the_model_are_named(tmp_path):
    model, other = (trained(VecNormalize(vector(make(power=power)))) for power in (0.1, 0.2))
    model.save(tmp_path / "model.zip")
    other.get_env().save(tmp_path / "vecnormalize.pkl")
    with pytest.warns(Notice, match=r"vecnormalize\.pkl, which could not be matched .* another run's"):
        score(tmp_path / "model.zip")
    model.get_env().save(tmp_path / "vecnormalize.pkl")
    assert score(tmp_path / "model.zip") == score(model)
    model.learn(16, CheckpointCallback(16, tmp_path, save_vecnormalize=True))
    checkpoint = tmp_path / "rl_model_16_steps.zip"
    assert score(checkpoint) == score(f"{checkpoint}+{tmp_path / 'rl_model_vecnormalize_16_steps.pkl'}")


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [PPO, SAC])
@pytest.mark.parametrize("id_", [CONTROL, "dmac_gym/Mixed-v1"])
def test_a_checkpoints_statistics_are_checked_against_it_and_named(id_, algorithm, tmp_path):
    for seed in range(2):
        envs = VecNormalize(DummyVecEnv([lambda: gym.make(id_, network="tree:7")] * 2))
        settings = {"n_steps": 64, "n_epochs": 1} if algorithm is PPO else {"learning_starts": 999}
        saving = CheckpointCallback(60, tmp_path / str(seed), save_vecnormalize=True)
        algorithm("MlpPolicy", envs, seed=10 * seed, **settings).learn(120, saving)
    model, name, env = (
        tmp_path / "0/rl_model_120_steps.zip",
        "rl_model_vecnormalize_120_steps.pkl",
        envs.envs[0],
    )
    with pytest.warns(Notice, match=f"gets the statistics in .*{name}$"):
        load_policy(model, env)
    (tmp_path / "1" / name).replace(tmp_path / "0" / name)
    with pytest.warns(Notice, match=f"{name}, which could not be matched"):
        load_policy(model, env)


def test_statistics_do_not_hide_another_lost_wrapper(tmp_path):
    (model := trained(VecNormalize(vector(Halved(make()))))).save(tmp_path / "model.zip")
    model.get_env().save(tmp_path / "vecnormalize.pkl")
    with pytest.raises(ValueError, match="not the game's own"):
        score(tmp_path / "model.zip")


class Relay(Executor):
    """Like Dask's scheduler, it pickles a task again on the way."""

    def submit(self, task):
        future = Future()
        future.set_result(pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(task))))())
        return future


@pytest.mark.slow
def test_a_model_with_statistics_survives_being_passed_on(tmp_path):
    (model := trained(VecNormalize(vector(make())))).save(tmp_path / "model.zip")
    model.get_env().save(tmp_path / "vecnormalize.pkl")
    truth = pytest.approx(score_in_its_own_env(model), rel=1e-5)
    for source in (model, load_policy(tmp_path / "model.zip", make()), lambda env: model):
        assert score(source, executor=Relay()) == truth


@pytest.mark.slow
def test_a_live_model_travels_without_its_environment_or_is_refused_at_once():
    model, locked = trained(WRAPPED["several"](make())), Linear(np.zeros((6, 7)))
    model.get_env().unwrapped.lock = locked.lock = threading.Lock()  # no pickle takes one
    with ProcessPoolExecutor(1) as pool:
        travelled = [score(source, executor=pool) for source in (model, shielded(model))]
        with pytest.raises(ValueError, match=r"Linear cannot be sent to another process.*lock"):
            score(locked, executor=pool)
    assert travelled == [pytest.approx(score_in_its_own_env(model), rel=1e-5), score(shielded(model))]


class Reversed(gym.Wrapper):
    def step(self, action):
        return self.env.step(-action)


@pytest.mark.slow
def test_wrappers_in_other_processes_are_applied_or_named():
    rescaled, reversed_ = (
        SubprocVecEnv([lambda wrap=wrap: wrap(make())], "fork")
        for wrap in (WRAPPED["RescaleAction"], Reversed)
    )
    try:
        model = trained(VecNormalize(rescaled))
        assert score(model) == pytest.approx(score_in_its_own_env(model), rel=1e-5)
        with pytest.warns(Notice, match="a wrapper in another process"):
            score(trained(reversed_))
    finally:
        rescaled.close(), reversed_.close()


def test_a_zip_of_sbx_says_what_it_needs(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "sbx", None)
    with zipfile.ZipFile(tmp_path / "model.zip", "w") as archive:
        settings = {"policy_class": {"__module__": "sbx.ppo.policies"}, "clip_range": 0.2}
        archive.writestr("data", json.dumps(settings))
    with pytest.raises(ImportError, match="sbx's PPO, which needs: pip install sbx-rl"):
        score(tmp_path / "model.zip")


def test_a_zip_shows_its_rescaled_actions(tmp_path):
    model = trained(WRAPPED["RescaleAction"](make()))
    model.save(tmp_path / "model.zip")
    truth = pytest.approx(score_in_its_own_env(model), rel=1e-5)
    assert score(tmp_path / "model.zip") == truth
    assert score(PPO.load(tmp_path / "model.zip")) == truth


@pytest.mark.slow
@pytest.mark.parametrize("wrappers_", ["VecFrameStack", "FrameStackObservation", "an observation wrapper"])
def test_a_zip_whose_wrappers_are_lost_is_refused(wrappers_, tmp_path):
    trained(WRAPPED[wrappers_](make())).save(tmp_path / "model.zip")
    with pytest.raises(ValueError, match="give the live model"):
        score(tmp_path / "model.zip")


def test_a_wrapper_with_memory_is_refused():
    with pytest.raises(ValueError, match="DelayObservation, which keeps memory"):
        score(trained(wrappers.DelayObservation(make(), 2)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "policy"), [(RecurrentPPO, "MlpLstmPolicy"), (TQC, "MlpPolicy"), (TRPO, "MlpPolicy")]
)
def test_the_contributed_algorithms_load_and_keep_their_memory(algorithm, policy, tmp_path):
    model = trained(make(), algorithm, policy)
    model.save(tmp_path / "model.zip")
    assert type(load_policy(tmp_path / "model.zip", make())) is algorithm
    assert score(tmp_path / "model.zip") == pytest.approx(score_in_its_own_env(model), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "policy"), [(CrossQ, "MlpPolicy"), (TQC, "MlpPolicy"), (RecurrentPPO, "MlpLstmPolicy")]
)
def test_a_zip_with_a_policy_subclass_loads_as_its_algorithm(algorithm, policy, tmp_path):
    class Mine(algorithm.policy_aliases[policy]):
        pass

    model = trained(make(), algorithm, Mine)
    model.save(tmp_path / "model.zip")
    assert type(load_policy(tmp_path / "model.zip", make())) is algorithm
    assert score(tmp_path / "model.zip") == pytest.approx(score_in_its_own_env(model), rel=1e-5)


def test_only_a_damaged_zip_is_called_damaged(tmp_path):
    model, path = trained(make()), tmp_path / "model.zip"
    model.policy.extra = torch.nn.Linear(1, 1)
    model.save(path)
    with pytest.raises(ValueError, match=r"sound .zip, but cannot be loaded as PPO .*extra.weight"):
        score(path)
    whole, middle = path.read_bytes(), path.stat().st_size // 2
    for content in (whole[:middle], whole[:middle] + b"damage" * 50 + whole[middle + 300 :]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated, damaged"):
            score(path)
    model.policy.save(path)
    with pytest.raises(ValueError, match=r"sound .zip, but not one that"):
        score(path)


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
