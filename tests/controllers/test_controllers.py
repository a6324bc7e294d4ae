import gymnasium as gym
import numpy as np
import pytest
from dense import CONTROL, from_rest, hinf_law, input_matrix, network_of, play, random_network, reference
from scipy.linalg import solve_discrete_are

from dmac_gym import Network, analysis, load_network, load_policy
from dmac_gym.controllers import HInfinity, MinimaxAdaptive
from dmac_gym.game.disturbances import DISTURBANCES

NAMES = ["zero", "hinf", "minimax", "robust", "lqr", "damped", "learned", "learned-noise"]


@pytest.mark.parametrize("name", ["hinf", "minimax"])
@pytest.mark.parametrize("case", reference("trajectories"), ids=lambda case: case["disturbance"])
def test_controllers_retrace_the_authors_script(case, name):
    env = gym.make(CONTROL, network=network_of(case), disturbance=case["w"], horizon=len(case["w"]))
    observations, actions, _, _ = play(
        env, load_policy(name, env), options={"a": case["a"], "x0": case["x0"]}
    )
    assert observations[..., 0] == pytest.approx(np.array(case[name]["x"]), rel=1e-5, abs=1e-5)
    assert actions == pytest.approx(np.array(case[name]["u"]), rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("observation", ["local", "levels"])
@pytest.mark.parametrize("seed", range(3))
def test_linear_laws_equal_their_formulas(seed, observation):
    net = random_network(seed, nodes=10)  # as many nodes as columns, so shapes could be confused
    env, B = gym.make(CONTROL, network=net, observation=observation), input_matrix(net)
    policies = {name: load_policy(name, env) for name in ("zero", "hinf", "robust", "lqr")}
    for episode in range(2):  # the oracles must follow the truth across resets
        seen, _ = env.reset(seed=episode)
        a, identity = env.unwrapped.a, np.eye(net.n_edges)
        P = solve_discrete_are(np.diag(a), B, np.eye(10), identity)
        laws = {
            "zero": 0 * B.T,
            "hinf": hinf_law(net, a),
            "robust": hinf_law(net, net.candidates.max(axis=1)),
            "lqr": -np.linalg.solve(identity + B.T @ P @ B, B.T @ P * a),
        }
        for name, K in laws.items():
            assert policies[name].predict(seen)[0] == pytest.approx(K @ env.unwrapped.x, abs=1e-5), name


@pytest.mark.parametrize("name", NAMES)
def test_predict_takes_one_or_a_batch_flattened_or_not(name):
    envs = gym.make_vec(CONTROL, num_envs=3, network="tree:7")
    envs.reset(seed=0)
    batch = envs.step(np.zeros((3, 6)))[0]
    actions, state = load_policy(name, envs).predict(batch)
    assert state is None
    assert np.array_equal(load_policy(name, envs).predict(batch.reshape(3, -1))[0], actions)
    env = gym.make(CONTROL, network="tree:7")
    env.reset(seed=2)
    one = env.step(np.zeros(6))[0]
    for observation in (one, one.ravel()):
        action = load_policy(name, env).predict(observation)[0]
        assert action == pytest.approx(actions[2], abs=1e-6)
        assert env.action_space.contains(action)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:gamma = ")
@pytest.mark.parametrize("disturbance", [*DISTURBANCES, "learned-adversary"])
@pytest.mark.parametrize("seed", range(3))
def test_hinf_keeps_the_game_cost_within_its_storage(seed, disturbance):
    net = random_network(seed)
    a = net.highest if seed else net.lowest
    env = gym.make(CONTROL, network=net, disturbance=disturbance, gamma=analysis.hinf_gain(net, a))
    observations, _, rewards, _ = play(env, HInfinity(env), seed=seed, options={"a": a})
    storage = (observations[0, :, 0] ** 2 / (1 - a)).sum()
    assert np.cumsum(-rewards).max() <= storage * (1 + 1e-6)


@pytest.mark.parametrize("name", ["minimax", "learned", "learned-noise"])
def test_information_moves_one_hop_a_step(name):
    net, runs = load_network("path:9"), []
    for kick in (0, 1):
        env = gym.make(CONTROL, network=net, horizon=8)
        x0 = np.ones(9) + kick * (np.arange(9) == 0)
        runs.append(play(env, load_policy(name, env), seed=0, options={"x0": x0})[0])
    changed = (runs[0] != runs[1]).any(axis=2)
    for t in range(9):
        assert not changed[t, t + 1 :].any()
    assert changed[np.arange(4), np.arange(4)].all()


@pytest.mark.parametrize("name", ["learned", "learned-noise"])
def test_a_shared_policy_ignores_numbering_and_orientation(name):
    net, rng = random_network(3, nodes=9), np.random.default_rng(0)
    new_index, flipped = rng.permutation(9), rng.random(net.n_edges) < 0.5
    order = np.argsort(new_index)
    edges = new_index[np.where(flipped[:, None], net.edges[:, ::-1], net.edges)]
    w = rng.normal(size=(100, 9))
    env, twin = from_rest(net, w), from_rest(Network(edges, net.candidates[order], b=net.b), w[:, order])
    actions = play(env, load_policy(name, env), options={"a": net.lowest})[1]
    mirrored = play(twin, load_policy(name, twin), options={"a": net.lowest[order]})[1]
    assert np.abs(actions).max() > 0.05
    assert np.where(flipped, -mirrored, mirrored) == pytest.approx(actions, abs=1e-5)


def test_what_a_policy_cannot_do_is_refused():
    with pytest.raises(ValueError, match="observation='local'"):
        MinimaxAdaptive(gym.make(CONTROL, observation="levels"))
    with pytest.raises(ValueError, match="needs an environment"):
        HInfinity(load_network("tree:7"))
    with pytest.raises(ValueError, match=r"shape \(5, 10\).*\(7, 10\)"):
        MinimaxAdaptive(load_network("tree:7")).predict(np.zeros((5, 10)))
    with pytest.raises(
        ValueError,
        match=r"'minmax'.*zero, hinf, minimax, robust, lqr, robust-lqr, damped, .*learned-noise, learned",
    ):
        load_policy("minmax", gym.make(CONTROL))
    with pytest.raises(FileNotFoundError, match=r"gone\.npz"):
        load_policy("gone.npz", gym.make(CONTROL))


def test_a_factory_is_imported_from_the_current_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own_law.py").write_text(
        "from dmac_gym.controllers import RobustHInfinity as make\nnumber = 3"
    )
    env = gym.make(CONTROL)
    assert type(load_policy("own_law:make", env)).__name__ == "RobustHInfinity"
    with pytest.raises(ValueError, match="has no attribute 'absent'"):
        load_policy("own_law:absent", env)
    with pytest.raises(ValueError, match="3 is not a policy"):
        load_policy("own_law:number", env)
