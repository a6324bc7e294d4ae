"""The game on the score: Attack-v1, adversaries in the controller's tasks, and both sides at once."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test, parallel_seed_test
from ratios import BOX, ratio

import dmac_gym
from dmac_gym import compare, graph_policy, load_policy, task_policy
from dmac_gym.envs import edge_env, game_env
from dmac_gym.tasks.table import BENCHMARK_TASKS

ATTACK = "dmac_gym/Attack-v1"
FLAWS = {"sensor_noise": 0.5, "delay": 3, "flow_limit": 0.2, "drift": 0.1}
EACH_FLAW = [{}, *({name: value} for name, value in FLAWS.items()), FLAWS]


def swinging(nodes, edges, edge_index, state):
    """It reacts to the levels, keeps a memory, and asks for more than the box allows."""
    state = nodes[:, 0] + 0.5 * (0 if state is None else state)
    return 2 * nodes[:, 4] + nodes[:, 11] - state, state


ADVERSARY = graph_policy(swinging, side="adversary")


def played(env, act, seed=0):
    """The return, and the ratio by the dense optimum. The pushes are worked out from the levels."""
    seen, total, cost, a, w = env.reset(seed=seed)[0], 0, 0, [], []
    for t in range(env.horizon):
        a.append(env.a)
        seen, reward, terminated, truncated, info = env.step(act(seen))
        w.append(env._game.plant.last_w[0].copy())
        total, cost = total + reward, cost + info["cost"]
        assert (terminated, truncated) == (t == env.horizon - 1, False)
    return total, ratio(env.network, cost, np.array(a), np.array(w), env.delay, env.flow_limit), np.array(w)


@pytest.mark.parametrize("flaws", EACH_FLAW, ids=" ".join)
@pytest.mark.parametrize("size", [0.02, 0.2, 2])
def test_an_adversarys_return_is_the_ratio_less_1(flaws, size):
    env, actions = (
        gym.make(ATTACK, horizon=20, **flaws).unwrapped,
        np.random.default_rng(0).normal(size=(20, 7)),
    )
    steps = iter(size * actions)
    total, expected, w = played(env, lambda _: next(steps))
    assert total == pytest.approx(expected - 1, abs=1e-5)
    assert w == pytest.approx(BOX * (size * actions).clip(-1, 1))
    assert size < 1 or expected > 1.02


@pytest.mark.slow
@pytest.mark.parametrize("task", BENCHMARK_TASKS)
@pytest.mark.parametrize(
    "disturbance", [ADVERSARY, "flip", [ADVERSARY, "step"]], ids=["graph", "flip", "pool"]
)
def test_a_controllers_return_is_1_less_the_ratio(task, disturbance):
    env, rng = (
        gym.make(f"dmac_gym/{task}", disturbance=disturbance, horizon=20).unwrapped,
        np.random.default_rng(0),
    )
    for seed in range(3):
        total, expected, _ = played(env, lambda _: rng.uniform(-1, 1, 6), seed)
        assert total == pytest.approx(1 - expected, rel=1e-5)


def test_an_episode_with_no_adversary_keeps_its_rewards():
    pool, plain = (
        gym.make("dmac_gym/Mixed-v1", disturbance=[first, "step"]) for first in (ADVERSARY, "noise")
    )
    alike = []
    for seed in range(8):
        pool.reset(seed=seed), plain.reset(seed=seed)
        alike.append(all(pool.step(np.ones(6))[1] == plain.step(np.ones(6))[1] for _ in range(9)))
        assert alike[-1] == pool.unwrapped._match.opponent.drawn[0]
    assert 0 < sum(alike) < 8


@pytest.mark.parametrize("task", ["Mixed-v1", "Flawed-v1"])
def test_the_two_player_game_is_zero_sum_and_is_each_sides_task(task):
    both, rng, total, cost, a = game_env(task=task, horizon=20), np.random.default_rng(0), 0, 0, []
    flows, pushes = rng.uniform(-1, 1, (20, 6)), rng.uniform(-1, 1, (20, 7))
    own = gym.make(f"dmac_gym/{task}", horizon=20, disturbance=lambda t, x, rng: BOX * pushes[t])
    seen, alone = both.reset(seed=1)[0], own.reset(seed=1)[0]
    for u, w in zip(flows, pushes, strict=True):
        assert seen["controller"] == pytest.approx(alone)
        a.append(both.a)
        seen, rewards, *_, infos = both.step({"controller": u, "adversary": w})
        alone, reward, *_ = own.step(u)
        assert rewards["controller"] == -rewards["adversary"] == pytest.approx(reward)
        total, cost = total + rewards["adversary"], cost + infos["adversary"]["cost"]
    assert 1 + total == pytest.approx(
        ratio(both.network, cost, np.array(a), BOX * pushes, both.delay, both.flow_limit), 1e-5
    )
    assert [part.shape for part in both.graph(seen["adversary"])] == [(7, 22), (6, 0)]
    assert both.observation_space("adversary") == gym.make(ATTACK).observation_space


def test_the_edges_rewards_add_up_against_an_adversary():
    team, local = (edge_env("tree:7", ADVERSARY, task="Mixed-v1", reward=kind) for kind in ("team", "local"))
    team.reset(seed=0), local.reset(seed=0)
    for _ in range(30):
        actions = {agent: [0.1 * k] for k, agent in enumerate(team.agents)}
        assert sum(local.step(actions)[1].values()) == pytest.approx(team.step(actions)[1]["edge_0"])


@pytest.mark.slow
@pytest.mark.filterwarnings("error::dmac_gym._support.checks.Notice")
@pytest.mark.parametrize(
    ("id_", "options"),
    [
        (ATTACK, {"controller": ["mpc", "damped"], **FLAWS}),
        ("dmac_gym/Flawed-v1", {"disturbance": [ADVERSARY, "noise", "sine"]}),
    ],
)
def test_the_vector_form_equals_the_single_one(id_, options):
    native, separate = (
        gym.make_vec(id_, 3, mode, horizon=8, **options) for mode in ("vector_entry_point", "sync")
    )
    assert native.reset(seed=2)[0] == pytest.approx(separate.reset(seed=2)[0])
    for t, actions in enumerate(np.random.default_rng(0).uniform(-1, 1, (50, *native.action_space.shape))):
        for ours, theirs in zip(native.step(actions)[:4], separate.step(actions), strict=False):
            assert ours == pytest.approx(theirs, abs=1e-5)
        if t == 2:  # so that the copies are out of step
            for envs in (native, separate):
                envs.reset(options={"reset_mask": np.array([False, True, False])})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dmac_gym._support.checks.Notice")
def test_the_checkers_pass():
    check_env(gym.make(ATTACK).unwrapped)
    check_env(gym.make("dmac_gym/Mixed-v1", disturbance=[ADVERSARY, "noise"]).unwrapped)
    parallel_api_test(game_env(task="Mixed-v1"), 250)
    parallel_seed_test(lambda: game_env(task="Flawed-v1"))


@pytest.mark.slow
def test_a_model_of_either_side_of_the_game_goes_to_that_sides_benchmark(tmp_path):
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_checker import check_env

    class OneSide(gym.Env):
        def __init__(self, side):
            self.game, self.side = game_env(task="Mixed-v1"), side
            self.observation_space, self.action_space = (
                self.game.observation_space(side),
                self.game.action_space(side),
            )

        def reset(self, *, seed=None, options=None):
            return self.game.reset(seed)[0][self.side], {}

        def step(self, action):
            idle = {"controller": np.zeros(6), "adversary": np.ones(7)}
            return tuple(each[self.side] for each in self.game.step(idle | {self.side: action}))

    check_env(gym.make(ATTACK))
    for side, score in (
        ("controller", lambda model: dmac_gym.benchmark(model, tasks="Mixed-v1").costs),
        ("adversary", lambda model: dmac_gym.benchmark_adversary(model, controllers="damped").costs),
    ):
        model = PPO("MlpPolicy", OneSide(side), n_steps=64, n_epochs=1, seed=0).learn(64)
        model.save(tmp_path / "model.zip")
        env = gym.make(ATTACK if side == "adversary" else "dmac_gym/Mixed-v1")
        by_hand = (
            score(task_policy(lambda seen, model=model: model.predict(seen, deterministic=True)[0], env))
            if side == "adversary"
            else score(model)
        )
        assert score(model) == pytest.approx(by_hand, rel=1e-4)
        assert score(tmp_path / "model.zip") == pytest.approx(by_hand, rel=1e-4)


@pytest.mark.parametrize("network", ["tree:7", "grid:3x4"])
def test_a_graph_adversary_plays_anywhere_as_it_does_in_its_task(network):
    env, memory = (
        gym.make(ATTACK, network=network, controller="damped", horizon=20, sensor_noise=0.3).unwrapped,
        [None],
    )

    def act(seen):
        action, memory[0] = swinging(*env.graph(seen), env.edge_index, memory[0])
        return action

    total, _, w = played(env, act)
    loaded = load_policy(ADVERSARY, env)
    assert played(env, lambda seen: loaded.predict(seen)[0])[0] == pytest.approx(total, rel=1e-4)
    row = compare(env.network, "damped", ADVERSARY, episodes=1, horizon=20, sensor_noise=0.3).rows[0]
    assert row.mean_energy == pytest.approx(np.mean(w**2), rel=1e-5)
    assert row.mean_energy > 0.1  # it is kept to the box, and not to the power


def test_the_leaks_are_shown_and_can_be_set():
    env = gym.make(ATTACK).unwrapped
    nodes, _ = env.graph(env.reset(options={"a": env.network.lowest})[0])
    assert 1 - 10 ** (-1 - 2 * nodes[:, 4]) == pytest.approx(env.network.lowest)


def test_a_network_of_a_hundred_nodes_fits_and_a_large_one_is_refused():
    env = gym.make(ATTACK, network="grid:10x10", horizon=3).unwrapped
    total, expected, _ = played(env, lambda _: np.sin(np.arange(100)))
    assert total == pytest.approx(expected - 1, abs=1e-6)
    for id_, options in ((ATTACK, {}), ("dmac_gym/Mixed-v1", {"disturbance": ADVERSARY})):
        with pytest.raises(ValueError, match="up to 300 nodes, and this one has 301"):
            gym.make(id_, network="tree:301", **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: game_env(task="Mixed"), "give a -v1 task"),
        (lambda: gym.make(ATTACK, controller=[]), "list of opponents is empty"),
        (lambda: gym.make(ATTACK, controller=ADVERSARY), "plays the adversary's side"),
        (lambda: gym.make(ATTACK).reset(options={"x0": np.ones(7)}), "starts from rest"),
        (lambda: graph_policy(swinging, side="both"), "unknown side"),
        (lambda: played(gym.make(ATTACK).unwrapped, lambda _: np.full(7, np.inf)), "must be finite"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
