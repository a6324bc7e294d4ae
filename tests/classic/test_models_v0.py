"""A model that was trained on a -v0 task is scored, anywhere, as it plays in that task."""

from contextlib import closing
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from dense import ADVERSARY, CONTROL, play
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import SubprocVecEnv, VecFrameStack, VecNormalize
from supersuit import concat_vec_envs_v1, pettingzoo_env_to_vec_env_v1

from dmac_gym import analysis, compare, envs, load_policy, shielded, task_policy
from dmac_gym._support.checks import Notice

pytestmark = pytest.mark.slow


def make(task, **arguments):
    return gym.make(f"dmac_gym/{task}-v0", **arguments)


def lively(env):
    """A model that is barely trained, but whose actions depend on all that it sees."""
    torch.manual_seed(0)
    model = PPO("MlpPolicy", env, n_steps=16, batch_size=16, n_epochs=1).learn(16)
    model.policy.action_net.weight.data *= 20
    return model


def cost_of(infos):
    return np.mean([info["cost"] for info in infos]) / 7


def scored(source, task, **rules):
    return compare("tree:7", source, "sine", task=task, episodes=1, **rules).rows[0].mean_cost


@pytest.fixture(scope="module")
def delayed():
    return lively(make("Delay"))


@pytest.mark.parametrize("task", ["Noise", "Sensor", "Delay", "Limit", "Drift"])
def test_compare_gives_the_cost_of_the_tasks_own_episode(task, tmp_path):
    model, env = lively(make(task)), make(task, disturbance="sine")
    model.save(tmp_path / "model.zip")
    truth = cost_of(play(env, model, seed=0)[3])
    assert truth != pytest.approx(scored("zero", task), rel=1e-4)
    assert [scored(model, task), scored(tmp_path / "model.zip", task)] == pytest.approx([truth] * 2, rel=1e-5)
    assert load_policy(model, env) is model


def test_it_plays_in_the_game_and_as_an_opponent(delayed):
    rules = {"network": "tree:7", "delay": 3, "initial_std": 0}
    game, adversary = (
        gym.make(CONTROL, disturbance="sine", **rules),
        gym.make(ADVERSARY, controller=delayed, **rules),
    )
    assert cost_of(play(game, load_policy(delayed, game), seed=0)[3]) == pytest.approx(
        scored(delayed, "Delay")
    )
    task, push = make("Delay", disturbance=np.full((100, 7), 0.2)), np.full(7, 0.2)
    adversary.reset(seed=0)
    truth = cost_of(play(task, delayed, seed=0)[3])
    assert cost_of([adversary.step(push)[4] for _ in range(100)]) == pytest.approx(truth, rel=1e-5)


def test_the_attacks_worst_case_replays_in_the_task(delayed):
    found = analysis.attack("tree:7", delayed, delay=3, horizon=12, iterations=5)
    infos = play(make("Delay", disturbance=found.w, horizon=12), delayed, options={"a": found.a})[3]
    cost, energy = (sum(info[key] for info in infos) for key in ("cost", "energy"))
    assert np.sqrt(cost / energy) == pytest.approx(found.gain, rel=1e-4)


def test_it_can_be_shielded_and_drawn(command):
    model = lively(make("Mixed"))
    bare, safe = compare("tree:7", [model, shielded(model)], "worst", episodes=8).rows
    assert safe.gain <= analysis.certified_upper_bound("tree:7", controller="robust") < bare.gain
    env = make("Mixed", disturbance="sine")
    in_task = cost_of(play(env, load_policy(shielded(model), env), seed=0)[3])
    assert in_task == pytest.approx(scored(shielded(model), "Mixed"), rel=1e-4)
    model.save("model.zip")
    assert command("render", "tree:7", "--controller", "model.zip", "--horizon", 2, "--out", "a.gif")[0] == 0


def test_an_attack_model_is_a_disturbance():
    model = lively(make("Attack"))
    row = compare("tree:7", "minimax", model, episodes=1).rows[0]
    assert row.mean_cost == pytest.approx(cost_of(play(make("Attack"), model, seed=0)[3]), rel=1e-5)
    with pytest.raises(ValueError, match="as the adversary"):
        compare("tree:7", model, "noise")


@pytest.mark.parametrize("wrap", [VecNormalize, lambda env: VecFrameStack(env, 3)])
def test_a_live_model_keeps_its_wrappers(wrap):
    env = wrap(make_vec_env(lambda: make("Delay", disturbance="sine")))
    model, infos = lively(env), []
    env.training = False
    env.seed(0)
    seen = env.reset()
    for _ in range(100):
        seen, _, _, (info,) = env.step(model.predict(seen, deterministic=True)[0])
        infos.append(info)
    assert scored(model, "Delay") == pytest.approx(cost_of(infos), rel=1e-4)


def test_a_saved_model_that_lost_its_wrapper_says_so(tmp_path):
    lively(VecFrameStack(make_vec_env(lambda: make("Noise")), 2)).save(tmp_path / "stacked.zip")
    with pytest.raises(ValueError, match="frame stack"):
        scored(tmp_path / "stacked.zip", "Noise")
    scaled = gym.wrappers.TransformObservation(make("Noise"), lambda seen: 3 * seen, None)
    models = [lively(gym.wrappers.NormalizeObservation(make("Noise"))), lively(scaled)]
    models.append(SAC("MlpPolicy", VecNormalize(make_vec_env(lambda: make("Noise"))), seed=0).learn(50))
    for model in models:
        model.save(tmp_path / "wrapped.zip")
        with pytest.raises(ValueError, match="not the game's own"):
            scored(tmp_path / "wrapped.zip", "Noise")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("task", ["Limit", "Attack"])
def test_a_saved_model_whose_wrapper_changed_nothing_plays_without_a_word(task, tmp_path):
    model = SAC("MlpPolicy", gym.wrappers.FlattenObservation(make(task)), seed=0).learn(50)
    model.save(tmp_path / "model.zip")
    players = [
        ("zero", each) if task == "Attack" else (each, "step") for each in (model, tmp_path / "model.zip")
    ]
    live, saved = (compare("tree:7", *pair, episodes=1).rows[0].mean_cost for pair in players)
    assert live == saved


def test_no_wrapper_on_a_task_is_passed_over():
    env = gym.wrappers.RescaleAction(make("Noise"), np.float32(0), np.float32(1))
    for making in (
        lambda: task_policy(lambda seen: np.full(6, 0.5), env),
        lambda: load_policy("minimax", env),
    ):
        with pytest.raises(ValueError, match="a wrapper on this environment"):
            making()
    model = lively(env)
    assert scored(task_policy(model, env.unwrapped), "Noise") == scored(model, "Noise")


def test_a_model_that_went_on_to_another_task_is_played_in_that_ones_units(tmp_path):
    model, env, path = lively(make("Mixed")), make("Limit", power=4, disturbance="sine"), tmp_path / "a.zip"
    model.set_env(make("Limit", power=4))
    model.learn(16).save(path)
    truth = pytest.approx(cost_of(play(env, model, seed=0)[3]), rel=1e-5)
    for source in (model, PPO.load(path, env=env)):
        with pytest.warns(Notice, match="began in other units, on Mixed"):
            assert scored(source, "Limit", power=4) == truth
            assert cost_of(play(env, load_policy(source, env), seed=0)[3]) == truth
    # A file is refused where its last observation shows the other task, and otherwise leaves a doubt.
    with pytest.warns(Notice, match="set_env"), pytest.raises(ValueError, match="set_env"):
        scored(path, "Limit", power=4)
    model.observation_space, model.action_space = env.observation_space, env.action_space
    model.save(path)
    assert scored(path, "Limit", power=4) == truth


IN_WORKERS = {
    "async": lambda makers: gym.vector.AsyncVectorEnv(makers, context="fork"),
    "subproc": lambda makers: SubprocVecEnv(makers, "fork"),
}
CHANGES = {
    "rescaled": lambda env: gym.wrappers.RescaleAction(env, np.float32(0), np.float32(1)),
    "negated": lambda env: gym.wrappers.TransformAction(env, lambda action: -action, None),
    "normalised": gym.wrappers.NormalizeObservation,
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("vector", IN_WORKERS)
def test_no_wrapper_in_a_worker_is_passed_over(vector, change):
    wrap, in_workers = CHANGES[change], IN_WORKERS[vector]
    for made, told, kind in (
        (make("Noise"), pytest.raises, ValueError),
        (gym.make(CONTROL), pytest.warns, Notice),
    ):
        with (
            closing(in_workers([partial(wrap, made)])) as workers,
            told(kind, match="a wrapper on this environment"),
        ):
            load_policy("minimax", workers)


@pytest.mark.parametrize("vector", IN_WORKERS)
def test_changed_observations_of_a_task_are_refused_by_the_first_step(vector):
    tripled = gym.wrappers.TransformObservation(make("Noise"), lambda seen: 3 * seen, None)
    with closing(IN_WORKERS[vector]([lambda: tripled])) as tasks:
        seen = tasks.reset(seed=0)[0] if vector == "async" else tasks.reset()
        with pytest.raises(ValueError, match=r"a wrapper on this environment|not that one's latest"):
            load_policy("minimax", tasks).predict(seen)


@pytest.mark.parametrize("wrap", [gym.wrappers.RecordEpisodeStatistics, gym.wrappers.FlattenObservation])
@pytest.mark.parametrize("vector", IN_WORKERS)
def test_a_harmless_wrapper_in_a_worker_changes_no_action(vector, wrap):
    alone = make("Noise", initial_std=1)
    expected = load_policy("minimax", alone).predict(alone.reset(seed=0)[0])[0]
    with closing(IN_WORKERS[vector]([lambda: wrap(make("Noise", initial_std=1))])) as tasks:
        seen = tasks.reset(seed=0)[0] if vector == "async" else tasks.seed(0) and tasks.reset()
        assert load_policy("minimax", tasks).predict(seen)[0][0] == pytest.approx(expected)


def test_an_agent_per_edge_plays_on_any_network(tmp_path):
    agents = pettingzoo_env_to_vec_env_v1(envs.edge_env("ring:4", task="Delay"))
    model = lively(concat_vec_envs_v1(agents, 1, base_class="stable_baselines3"))
    model.save(tmp_path / "edge.zip")
    env, infos = envs.edge_env("tree:7", "sine", task="Delay"), []
    seen, policy = env.reset(seed=0)[0], load_policy(tmp_path / "edge.zip", env)
    while env.agents:
        seen, *_, info = env.step(
            {agent: policy.predict(seen[agent], deterministic=True)[0] for agent in seen}
        )
        infos.append(info["edge_0"])
    figures = [scored(model, "Delay"), scored(tmp_path / "edge.zip", "Delay")]
    assert figures == pytest.approx([cost_of(infos)] * 2, rel=1e-4)


@pytest.mark.parametrize("vector", [False, True])
def test_a_function_of_the_tasks_observation_is_marked_as_one(vector):
    env = gym.make_vec("dmac_gym/Mixed-v0", 2) if vector else make("Mixed")
    source, target = env.unwrapped.network.edges.T
    downhill = task_policy(lambda seen: seen[3 * source] - seen[3 * target], env)
    assert scored(downhill, "Mixed") == pytest.approx(scored("minimax", "Mixed"), rel=1e-5)
    with pytest.raises(ValueError, match="needs a task's environment"):
        task_policy(np.tanh, gym.make(CONTROL))


def test_stable_baselines_evaluates_a_baseline_on_a_task():
    env, alone = make_vec_env(lambda: make("Delay"), 2, seed=0), make("Delay")
    returns = [play(alone, load_policy("hinf", alone), seed=seed)[2].sum() for seed in (0, 1)]
    assert evaluate_policy(load_policy("hinf", env), env, 2)[0] == pytest.approx(np.mean(returns), rel=1e-5)


@pytest.mark.parametrize(
    ("network", "rules", "message"),
    [
        ("tree:7", {}, "task Delay with delay=3.*this game has delay=0"),
        ("path:7", {"delay": 3}, "on another network"),
        ("tree:15", {"delay": 3}, "on another network, of 7 nodes"),
    ],
)
def test_a_model_that_does_not_fit_is_refused(delayed, network, rules, message):
    with pytest.raises(ValueError, match=message):
        compare(network, delayed, "noise", **rules)
