"""`EdgeVecEnv`, against Stable-Baselines3's own vector of environments that each show one edge."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor, VecNormalize

from dmac_gym import benchmark, compare, task_policy
from dmac_gym.envs import edge_env
from dmac_gym.learning import EdgeVecEnv


class OneEdge(gym.Env):
    """A row of `EdgeVecEnv` on two edges. Every edge of its copy takes this row's action."""

    def __init__(self, row, task, reward):
        self.agents, self.row = edge_env("path:3", task=task, reward=reward, horizon=6), row
        self.name = f"edge_{row % 2}"
        self.observation_space = self.agents.observation_space(self.name)
        self.action_space = self.agents.action_space(self.name)

    def reset(self, *, seed=None, options=None):
        return self.agents.reset(seed and seed - self.row + self.row // 2, options)[0][self.name], {}

    def step(self, action):
        return [each[self.name] for each in self.agents.step(dict.fromkeys(self.agents.agents, action))]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "reward"),
    [("Flawed-v1", "ends"), ("Mixed-v1", "local"), ("Mixed-v1", "team"), ("Delay", "local")],
)
def test_it_equals_a_dummy_vec_env_behind_the_usual_wrappers(task, reward):
    bare = EdgeVecEnv(task, 3, network="path:3", reward=reward, horizon=6)
    separate = DummyVecEnv([partial(OneEdge, row, task, reward) for row in range(6)])
    logged = ("cost", "energy")
    ours, theirs = (VecNormalize(VecMonitor(each, info_keywords=logged)) for each in (bare, separate))
    ours.seed(5), theirs.seed(5)
    assert ours.reset() == pytest.approx(theirs.reset())
    for actions in np.random.default_rng(0).uniform(-1, 1, (14, 3, 1)).repeat(2, axis=1):
        (*mine, infos), (*others, other_infos) = ours.step(actions), theirs.step(actions)
        for own, other in zip(mine, others, strict=True):
            assert own.dtype == other.dtype and own == pytest.approx(other)
        for info, other in zip(infos, other_infos, strict=True):
            assert info.keys() == other.keys()
            assert info["TimeLimit.truncated"] == other["TimeLimit.truncated"]
            assert [info[key] for key in logged] == pytest.approx([other[key] for key in logged])
            if "episode" in other:
                assert info["terminal_observation"] == pytest.approx(other["terminal_observation"])
                for key in ("r", *logged):
                    assert info["episode"][key] == pytest.approx(other["episode"][key])
    for name in ("a", "x", "unit", "in_transit", "horizon", "task"):
        expected = [getattr(separate.envs[row].agents, name) for row in (1, 4)]
        assert np.array_equal(ours.get_attr(name, [1, 4]), expected)
    assert not ours.has_attr("action_masks")


def test_copies_with_one_seed_meet_the_same_episodes():
    envs = EdgeVecEnv("Flawed-v1", 3, network="path:2", horizon=6)
    envs.seed([7, 8, 7]), envs.reset()
    for _ in range(3):
        rewards = np.array([envs.step(np.zeros((3, 1)))[1] for _ in range(6)]).T
        assert np.array_equal(rewards[0], rewards[2]) and not np.allclose(rewards[0], rewards[1])


@pytest.mark.slow
@pytest.mark.filterwarnings("error::dmac_gym._support.checks.Notice")
@pytest.mark.parametrize("normalised", [False, True])
def test_its_model_plays_on_any_network_live_or_saved(normalised, tmp_path):
    envs = VecNormalize(EdgeVecEnv("Mixed-v1", 2, network="ring:4"), norm_obs=normalised)
    model = PPO("MlpPolicy", envs, n_steps=16, batch_size=64, n_epochs=1, seed=0).learn(1)
    model.policy.action_net.weight.data *= 10
    model.save(tmp_path / "model.zip"), envs.save(tmp_path / "statistics.pkl")
    saved = f"{tmp_path}/model.zip" + f"+{tmp_path}/statistics.pkl" * normalised
    by_hand = task_policy(
        lambda seen: model.predict(envs.normalize_obs(seen), deterministic=True)[0], edge_env(task="Mixed-v1")
    )
    policies = {"live": model, "saved": saved, "by hand": by_hand}
    result = benchmark(policies, tasks="Mixed-v1")
    assert result["live"].score == result["saved"].score == pytest.approx(result["by hand"].score, rel=1e-4)
    assert result["live"].score != pytest.approx(result["zero"].score, rel=1e-3)
    costs = [row.mean_cost for row in compare("grid:3x3", policies, "sine", task="Delay-v1", episodes=2).rows]
    assert costs == pytest.approx([costs[0]] * 3, rel=1e-4)


def test_mistakes_are_named():
    envs = EdgeVecEnv("Mixed-v1", 2)
    envs.reset()
    for mistake, message in (
        (lambda: EdgeVecEnv("Attack-v1", 2), "no agent per edge"),
        (lambda: EdgeVecEnv("Mixed", 2), "use a -v1 task"),
        (lambda: EdgeVecEnv(None, 2), "unknown task None"),
        (lambda: EdgeVecEnv("Mixed-v1", 0), "copies must be a whole number"),
        (lambda: EdgeVecEnv("Mixed-v1", 2, reward="own"), "unknown reward 'own'"),
        (lambda: envs.seed([1, 2, 3]), "3 seeds for 2 copies"),
        (lambda: envs.step(np.zeros((2, 6))), r"give shape \(12, 1\)"),
        (lambda: envs.step(np.full((12, 1), np.nan)), "NaN"),
    ):
        with pytest.raises(ValueError, match=message):
            mistake()
