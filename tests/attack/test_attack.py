import json
from pathlib import Path

import numpy as np
import pytest
from dense import (
    Hidden,
    Linear,
    finite_horizon_gain,
    from_rest,
    gain_of,
    hinf_law,
    input_matrix,
    play,
    random_network,
)

from dmac_gym import Network, Scenario, analysis, compare, load_network, load_policy, shielded, task_policy
from dmac_gym._support.progress import listening
from dmac_gym.attack import examination
from dmac_gym.attack.neighbourhoods import weak_nodes
from dmac_gym.attack.population import Population
from dmac_gym.attack.target import Target
from dmac_gym.controllers import MinimaxAdaptive, RobustHInfinity
from dmac_gym.envs import edge_env
from dmac_gym.game.rules import Rules
from dmac_gym.policies.sources import policy_source

COUNTEREXAMPLE = Network([[0, 1]], [[0.03, 0.97]] * 2)
EXTREME = Network([[0, 1]], [[0.021, 0.979]] * 2)
ROUNDING = 1e-6  # observations and actions are float32


def replayed(net, controller, found, **flaws):
    env = from_rest(net, found.w, horizon=len(found.w), **flaws)
    return gain_of(play(env, load_policy(controller, env), options={"a": found.a})[3])


def joined(*nets):
    """The networks side by side, as one."""
    firsts = np.cumsum([0, *(net.n_nodes for net in nets)])
    edges = np.vstack([net.edges + first for net, first in zip(nets, firsts, strict=False)])
    return Network(edges, np.vstack([net.candidates for net in nets]))


def mild(nodes):
    return load_network(f"tree:{nodes}", candidates=[0.4, 0.6])


def filtered_gain(net, a, K, taps, horizon):
    """The exact gain under u_t = Σ taps[lag]·K·x_{t − lag}."""
    n, identity = net.n_nodes, np.eye(horizon)
    control = np.kron(sum(tap * np.eye(horizon, k=-lag) for lag, tap in enumerate(taps)), K)
    delay = np.kron(np.eye(horizon, k=-1), np.eye(n))
    loop = np.kron(identity, np.diag(a)) + np.kron(identity, input_matrix(net)) @ control
    levels = np.linalg.solve(np.eye(n * horizon) - delay @ loop, delay)
    return np.linalg.norm(np.vstack([levels, control @ levels]), 2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["zero", "hinf", "robust"])
@pytest.mark.parametrize("seed", range(2))
def test_linear_controllers_reach_their_exact_gain(seed, name):
    net = random_network(seed)
    a = net.candidates[:, 0]
    K = {"zero": 0, "hinf": 1, "robust": 1}[name] * hinf_law(net, net.highest if name == "robust" else a)
    exact = finite_horizon_gain(net, a, K, 40)
    for controller, method, least in ((name, "gradient", 0.99), (Linear(K), "black box", 0.95)):
        found = analysis.attack(net, controller, a=a, horizon=40, iterations=60)
        assert least <= found.gain / exact <= 1 + ROUNDING
        assert found.method == method


@pytest.mark.slow
def test_a_hidden_centralised_law_is_found_too():
    net = random_network(5)
    K = np.random.default_rng(0).normal(0, 0.3, (net.n_edges, net.n_nodes))
    found = analysis.attack(net, Linear(K), a=net.lowest, horizon=40, iterations=60)
    assert 0.95 <= found.gain / finite_horizon_gain(net, net.lowest, K, 40) <= 1 + ROUNDING


@pytest.mark.slow
def test_it_deceives_minimax():
    found = analysis.attack(COUNTEREXAMPLE, "minimax", a=[0.03, 0.03], horizon=120)
    assert found.gain >= 4.6
    assert replayed(COUNTEREXAMPLE, "minimax", found) == pytest.approx(found.gain, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("controller", ["robust", Hidden(RobustHInfinity(EXTREME))])
def test_it_finds_the_model_and_the_alternating_signal_that_break_robust(controller):
    found = analysis.attack(EXTREME, controller, iterations=60)
    assert found.a.tolist() == [0.021, 0.021]
    assert (
        91.5
        <= found.gain
        <= finite_horizon_gain(EXTREME, found.a, hinf_law(EXTREME, EXTREME.highest), 100) * (1 + ROUNDING)
    )


def test_the_papers_cubic_is_no_upper_bound():
    found = analysis.attack(COUNTEREXAMPLE, "minimax", horizon=120, iterations=10)
    assert replayed(COUNTEREXAMPLE, "minimax", found) > 2 * analysis.paper_cubic(COUNTEREXAMPLE)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_nothing_exceeds_the_certified_bound(seed):
    net = random_network(seed, nodes=2 + seed, models=2 + seed % 3)
    certified = analysis.certified_upper_bound(net)
    assert analysis.lower_bound(net) <= certified
    for controller in ("minimax", "robust", "hinf"):
        assert analysis.attack(net, controller, horizon=50, iterations=45).gain <= certified


@pytest.mark.slow
@pytest.mark.parametrize("controller", ["learned", "lqr", Hidden(MinimaxAdaptive(load_network("tree:7")))])
def test_a_result_repeats_and_replays(controller):
    found, again = (
        analysis.attack("tree:7", controller, horizon=30, energy=3, iterations=20) for _ in range(2)
    )
    assert np.array_equal(found.w, again.w)
    assert found.energy == pytest.approx((found.w**2).sum()) == pytest.approx(3)
    assert replayed(load_network("tree:7"), controller, found) == pytest.approx(found.gain, rel=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"a": np.full(7, 0.99)}, "outside the candidates"),
        ({"horizon": 1}, "horizon"),
        ({"horizon": 10**7}, "at most 20,000,000"),
        ({"energy": 0}, "energy"),
        ({"energy": 1e-120}, "energy is 1e-120, which float32 observations cannot carry"),
        ({"energy": 1e80}, "float32 observations cannot carry"),
        ({"power": 1e-100}, "power × nodes × horizon, is 7e-98"),
        ({"effort": 0}, "effort must be a finite number above 0"),
        ({"start": [[1.0]]}, "give a dmac_gym.Scenario"),
        ({"controller": Linear(np.full((6, 7), np.nan))}, "Linear at step 0 holds NaN"),
        ({"controller": Linear(1000 * np.eye(6, 7))}, "overflow"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        analysis.attack("tree:7", **{"controller": "minimax"} | options)


@pytest.mark.slow
def test_a_subclass_is_not_attacked_with_its_parents_gradient():
    class Doubled(RobustHInfinity):
        def predict(self, observation, **_):
            return 2 * super().predict(observation)[0], None

    net = random_network(0)
    found = analysis.attack(net, Doubled, a=net.lowest, horizon=40, iterations=60)
    assert found.method == "black box"
    assert found.gain >= 0.95 * finite_horizon_gain(net, net.lowest, 2 * hinf_law(net, net.highest), 40)


@pytest.mark.slow
@pytest.mark.parametrize("taps", [[0, 0, 0, 0, 0.7], 0.97 ** np.arange(60)], ids=["delay", "integrator"])
def test_a_hidden_linear_law_with_memory_reaches_its_exact_gain(taps):
    net, horizon = load_network("grid:2x3", seed=2), 60
    K = -input_matrix(net).T / net.b

    class Filtered:
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            past = [observation[..., 0], *(state or [])][: len(taps)]
            return np.tensordot(taps[: len(past)], past, 1) @ K.T, past

    found = analysis.attack(net, Filtered(), a=net.highest, horizon=horizon, iterations=2)
    assert 0.99 <= found.gain / filtered_gain(net, net.highest, K, taps, horizon) <= 1 + ROUNDING


class Smoothed:
    """A user's own policy with memory: u = Km, where m is a running mean of the levels."""

    def __init__(self, K):
        self.K = K

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        mean = 0.1 * observation[..., 0] + (0 if state is None else 0.9 * state)
        return mean @ self.K.T, mean

    def pullback(self, observation, d_action, state, d_state):
        d_mean = d_action @ self.K + (0 if d_state is None else d_state)
        gradient = np.zeros_like(observation)
        gradient[..., 0] = 0.1 * d_mean
        return gradient, 0.9 * d_mean


@pytest.mark.slow
def test_a_users_policy_with_memory_and_a_pullback_gets_the_gradient_attack():
    net = random_network(3)
    K = 5 * hinf_law(net, net.highest)
    found = analysis.attack(net, Smoothed(K), a=net.highest, horizon=40)
    exact = filtered_gain(net, net.highest, K, 0.1 * 0.9 ** np.arange(40), 40)
    assert found.method == "gradient"
    assert 0.999 <= found.gain / exact <= 1 + ROUNDING


@pytest.mark.slow
@pytest.mark.parametrize("delay", [1, 4])
def test_under_a_delay_it_reaches_the_exact_gain(delay):
    net = load_network("grid:2x3", seed=2)
    K = hinf_law(net, net.highest)
    exact = filtered_gain(net, net.highest, K, [0] * delay + [1], 40)
    for controller in ("robust", Linear(K)):
        found = analysis.attack(net, controller, a=net.highest, horizon=40, delay=delay)
        assert 0.999 <= found.gain / exact <= 1 + ROUNDING


@pytest.mark.slow
def test_a_policy_with_memory_and_no_gradients_is_attacked_as_hard_under_a_limit():
    class Opaque(Smoothed):
        pullback = None

    net = load_network("grid:4x4")
    K, rules = 3 * hinf_law(net, net.highest), {"delay": 3, "flow_limit": 4, "horizon": 50, "iterations": 60}
    seen, hidden = (analysis.attack(net, kind(K), **rules) for kind in (Smoothed, Opaque))
    assert hidden.method == "black box"
    assert hidden.gain >= 0.98 * seen.gain


def limited_gain(net, a, K, w, limit):
    x, cost = np.zeros(net.n_nodes), 0
    for push in w:
        u = np.clip(K @ x, -limit, limit)
        x, cost = a * x + input_matrix(net) @ u + push, cost + x @ x + u @ u
    return np.sqrt(cost / np.square(w).sum())


@pytest.mark.slow
@pytest.mark.parametrize("energy", [1e-6, 3, 1e10])
def test_under_a_flow_limit_the_energy_decides_the_gain(command, energy):
    net = load_network("tree:7")
    a, K = net.highest, hinf_law(net, net.highest)
    flags = [
        "--a",
        "highest",
        "--horizon",
        30,
        "--flow-limit",
        0.5,
        "--energy",
        energy,
        "--out",
        "found.json",
    ]
    assert command("attack", "tree:7", "--controller", "robust", *flags)[0] == 0
    found = json.loads(Path("found.json").read_text())
    assert np.square(found["w"]).sum() == pytest.approx(energy) == found["energy"]
    assert found["gain"] == pytest.approx(limited_gain(net, a, K, found["w"], 0.5), rel=1e-5)
    # A weak push never meets the limit, and beside a strong one the flows count for nothing.
    free, idle = (finite_horizon_gain(net, a, law, 30) for law in (K, 0 * K))
    low, high = {1e-6: (free, free), 3: (1.01 * free, 0.99 * idle), 1e10: (idle, idle)}[energy]
    assert 0.999 * low <= found["gain"] <= (1 + 1e-5) * high


@pytest.mark.slow
@pytest.mark.parametrize("controller", ["robust", "learned"])
def test_every_energy_that_is_taken_gives_the_same_gain_to_a_policy_that_ignores_scale(controller):
    least, usual, most = (
        analysis.attack("tree:7", controller, horizon=30, iterations=20, energy=energy).gain
        for energy in (1e-30, 1, 1e30)
    )
    assert least == pytest.approx(usual, rel=2e-3) == most


def test_no_episode_that_the_search_played_is_worse_than_its_result():
    costs = []

    class Watched:
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            x = observation[..., 0]
            u = np.sin(5 * x[..., :1]) - np.sin(7 * x[..., 1:])  # rugged, so that members differ
            steps, cost = state or (0, 0)
            cost = cost + (x * x).sum(axis=-1) + (u * u).sum(axis=-1)
            if steps == 19 and np.size(cost) > 3:  # the search's batches, whose energy is the attack's
                costs.extend(cost)
            return u, (steps + 1, cost)

        def pullback(self, observation, *_):
            return np.zeros_like(observation), None

    class Refusing(Watched):
        def __init__(self, env):
            if env.horizon != 20:
                raise ValueError("it is made for 20 steps")

    found = analysis.attack("path:2", Refusing, horizon=20, energy=1, iterations=60)
    assert found.gain == pytest.approx(max(costs) ** 0.5, rel=1e-5)
    assert found.longer_gain is None and not found.growing


def test_selection_keeps_the_stronger_half_and_breeds_from_it():
    net, rng = load_network("path:40"), np.random.default_rng(0)
    starts = [Scenario(net.highest, np.outer(np.ones(30), np.eye(40)[5 * k])) for k in range(8)]
    population = Population(
        Target(net, policy_source("zero"), Rules(horizon=30), 1, net.highest), starts, 8, rng
    )
    population.record(np.array([3.0, 8, 1, 5, 7, 2, 4, 6]))
    population.select(0.1, 8)
    pushed = (np.square(population.w).sum(axis=0).argmax(axis=1) // 5).tolist()
    assert pushed[:4] == [1, 4, 7, 3]
    assert set(pushed[4:]) <= {1, 4, 7, 3}


@pytest.mark.slow
def test_selection_assembles_a_model_that_no_member_starts_with():
    net = Network([[node, (node + 1) % 7] for node in range(7)], [[0.5, 0.501, 0.502]] * 7)
    secret = net.candidates[0, [0, 2, 1, 1, 0, 2, 1]]

    class Telltale:
        def __init__(self, env):
            self.env = env

        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            return np.multiply.outer((self.env.a == secret).sum(axis=-1), np.ones(7)), None

    assert analysis.attack(net, Telltale, horizon=4, iterations=1000).a.tolist() == secret.tolist()


@pytest.mark.slow
def test_it_says_when_the_gain_is_still_growing(command, recwarn):
    net = load_network("tree:7")
    with pytest.warns(
        UserWarning, match="still growing with the horizon.* over 20 steps, and over 40 at least"
    ):
        found = analysis.attack(net, "zero", horizon=20)
    assert found.growing
    assert (
        0.99
        <= found.longer_gain / finite_horizon_gain(net, net.highest, np.zeros((6, 7)), 40)
        <= 1 + ROUNDING
    )
    recwarn.clear()
    assert not analysis.attack(net, "robust", horizon=150, iterations=10).growing
    assert not recwarn
    _, out, error = command("attack", "tree:7", "--controller", "zero", "--horizon", 20, "--json")
    assert json.loads(out)["growing"] and "still growing" in error
    result = compare(net, ["zero", "robust"], "step", episodes=2, attack=True)
    assert [each.growing for each in result.attacks] == [True, False]
    assert "worse attack on: zero." in str(result)


SLOW_PAIR = Network([[0, 1]], [[0.5, 0.95]] * 2)  # a steady push on both is amplified 1/(1 − 0.95) = 20 times


@pytest.mark.slow
def test_a_short_attack_names_a_horizon_that_is_long_enough(recwarn):
    with pytest.warns(UserWarning, match="slowest leak needs a horizon of 400"):
        assert analysis.attack(SLOW_PAIR, "robust", horizon=20, iterations=5).gain < 10
    found = analysis.attack(SLOW_PAIR, "robust", horizon=400, iterations=5)
    assert 0.985 * 20 < found.gain < 20 and not found.growing
    with pytest.warns(UserWarning, match="needs a horizon of 40:"):  # the given model's leak counts
        analysis.attack(SLOW_PAIR, "zero", a=[0.5, 0.5], horizon=3, iterations=1)
    short = compare(SLOW_PAIR, "zero", "step", episodes=1, horizon=5, attack=True)
    assert "needs a horizon of 400" in str(short)


@pytest.mark.slow
def test_an_automatic_horizon_doubles_until_the_gain_settles(command):
    flags = ["path:2", "--candidates", "0.5,0.95", "--controller", "robust", "--iterations", 5]
    _, out, error = command("attack", *flags, "--horizon", "auto", "--json")
    found = json.loads(out)
    assert (found["horizon"], found["growing"], error) == (400, False, "")
    assert found["gain"] == pytest.approx(20, rel=0.015)
    assert found["energy"] == pytest.approx(0.1 * 2 * 400)
    assert "neither a whole number nor auto" in command("attack", "--horizon", "long")[2]


@pytest.mark.parametrize(("limit", "value"), [("horizons.LONGEST", 30), ("worst_case.MAX_STEPS", 3 * 30)])
def test_an_automatic_horizon_says_when_it_meets_its_limit(limit, value, monkeypatch):
    monkeypatch.setattr(f"dmac_gym.attack.{limit}", value)
    with pytest.warns(UserWarning, match="over 30 steps.* horizon of 400, but an automatic one ends here"):
        assert analysis.attack(SLOW_PAIR, "zero", horizon="auto", iterations=2).horizon == 30


@pytest.mark.slow
def test_an_automatic_horizon_stops_before_the_state_overflows():
    def unstable(observation):
        return 5 * np.diff(observation[..., 0].astype(float))  # it sends material uphill

    with pytest.warns(UserWarning, match="the state overflows"):
        found = analysis.attack(SLOW_PAIR, unstable, horizon="auto", iterations=1)
    assert (found.horizon, found.longer_gain) == (100, np.inf)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:reusing")
def test_only_the_attack_of_a_comparison_or_of_the_bounds_takes_an_automatic_horizon(command, monkeypatch):
    monkeypatch.setattr("dmac_gym.attack.horizons.LONGEST", 12)
    line = ["compare", "path:2", "--controller", "zero", "--disturbance", "step", "--json", "--out", "out"]
    usual, automatic = (json.loads(command(*line, "--attack", *more)[1]) for more in ([], ["--horizon=auto"]))
    assert automatic["rows"] == usual["rows"] and automatic["settings"]["horizon"] == 100
    assert [each["attacks"][0]["horizon"] for each in (usual, automatic)] == [100, 12]
    assert "only an attack" in command(*line, "--horizon=auto")[2]
    out = command("bounds", "path:2", "--no-certify", "--horizon=auto", "--json")[1]
    assert json.loads(out)["bounds"]["attack_horizon"] == 12


@pytest.mark.slow
def test_it_sees_that_learned_is_worse_past_the_horizon_of_its_training():
    short, long = (analysis.attack("tree:7", "learned", horizon=steps, iterations=20) for steps in (100, 200))
    assert short.growing
    assert short.longer_gain == pytest.approx(long.gain, rel=0.01)


@pytest.mark.slow
def test_a_longer_horizon_does_not_lose_a_brief_worst_case():
    class Early:
        """Pumps round a loop, at a cost and to no effect, but only at the start."""

        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            t = state or 0
            return 30.0 * (t < 50) * observation[..., [0, 0], 0], t + 1

        def pullback(self, observation, *_):
            return np.full_like(observation, np.nan), None

    net = Network([[0, 1], [1, 0]], [[0.5]] * 2)
    short, long = (analysis.attack(net, Early(), horizon=steps, iterations=2) for steps in (100, 400))
    assert long.gain >= (1 - ROUNDING) * short.gain


@pytest.mark.slow
def test_a_small_weak_spot_is_found_in_a_large_network():
    slowest = Network([[0, 1]], [[0.9795] * 2] * 2)  # a steady push is worst here, and not at EXTREME
    net = joined(*[slowest] * 10, mild(3000), EXTREME)
    assert next(weak_nodes(Target(net, policy_source("robust"), Rules(gamma=0), 1, None))) >= net.n_nodes - 2
    found = analysis.attack(net, "robust")
    exact = finite_horizon_gain(EXTREME, EXTREME.lowest, hinf_law(EXTREME, EXTREME.highest), 100)
    assert 0.999 <= found.gain / exact <= 1 + ROUNDING
    longer = finite_horizon_gain(EXTREME, EXTREME.lowest, hinf_law(EXTREME, EXTREME.highest), 200)
    assert 0.99 <= found.longer_gain / longer <= 1 + ROUNDING


@pytest.mark.slow
def test_a_learned_policy_is_attacked_as_hard_in_a_large_network_as_in_its_weak_part():
    part = load_network("tree:7")
    whole = joined(mild(2000), part)
    alone, inside = (analysis.attack(net, "learned", horizon=50, iterations=40) for net in (part, whole))
    assert inside.gain >= 0.998 * alone.gain
    assert replayed(whole, "learned", inside) == pytest.approx(inside.gain, rel=1e-12)


@pytest.mark.slow
def test_a_tasks_model_that_plays_on_any_network_is_attacked_as_hard_in_a_large_one():
    class Downhill:
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            return (observation[:, [1]] - observation[:, [4]]) / 1.5, None

    policy = task_policy(Downhill(), edge_env(task="Mixed"))
    part = load_network("tree:7")
    alone, inside = (
        analysis.attack(net, policy, horizon=20, iterations=20) for net in (part, joined(mild(500), part))
    )
    assert inside.method == "black box"
    assert inside.gain >= 0.998 * alone.gain


@pytest.mark.slow
def test_a_policy_of_one_size_is_searched_on_the_whole_network():
    net = load_network("tree:300")
    K = hinf_law(net, net.highest)
    found, named = (
        analysis.attack(net, each, horizon=20, iterations=20) for each in (lambda env: Linear(K), "robust")
    )
    assert found.gain == pytest.approx(named.gain, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("controller", ["minimax", "learned", "learned-shielded"])
@pytest.mark.parametrize("network", ["pair", "tree:500"])
def test_no_known_disturbance_beats_even_the_shortest_attack(network, controller):
    net, known = COUNTEREXAMPLE if network == "pair" else load_network(network), ["worst", "decoy", "flip"]
    for a in (net.lowest, net.highest):
        found = analysis.attack(net, controller, a=a, horizon=40, iterations=1)
        for name in (*known, "learned-adversary"):
            env = from_rest(net, name, horizon=40)
            gain = gain_of(play(env, load_policy(controller, env), options={"a": a})[3])
            assert gain <= (1 + 1e-5) * found.gain, name


def test_a_weakness_that_only_a_known_disturbance_meets_is_found():
    def churn(observation):
        """Pumps round a loop, at a cost and to no effect, once the levels stand quite still."""
        return np.full(2, 1000 * observation[0, 0] * (observation[0, 0] == observation[0, 1]))

    net = Network([[0, 1], [1, 0]], [[0.1]] * 2)
    env = from_rest(net, "worst", horizon=40)
    known = gain_of(play(env, load_policy(churn, env))[3])
    assert analysis.attack(net, churn, horizon=40, iterations=1).gain >= (1 - ROUNDING) * known > 100


@pytest.mark.slow
def test_the_worst_case_of_the_policy_inside_a_wrapper_is_replayed(monkeypatch):
    net = random_network(3)
    inner = Smoothed(5 * hinf_law(net, net.highest))

    class Wrapper:
        """It is no shield, but it says what is inside. Its own gradient leads nowhere."""

        predict = inner.predict

        def pullback(self, observation, *_):
            return np.full_like(observation, np.nan), None

    class Telling(Wrapper):
        bare = inner

    bare, black_box = (analysis.attack(net, each, horizon=40) for each in (inner, Wrapper()))
    assert (black_box.method, black_box.gain) == ("black box", pytest.approx(bare.gain))
    monkeypatch.setattr(
        examination, "_gradients_fit", lambda *_, **__: True
    )  # now only the replay can find it
    silent, telling = (analysis.attack(net, each, horizon=40).gain for each in (Wrapper(), Telling()))
    assert silent < 0.99 * bare.gain
    assert telling >= (1 - ROUNDING) * bare.gain


@pytest.mark.slow
def test_gradients_through_the_shield_take_a_hostile_policy_near_its_promise_and_not_above():
    net = load_network("tree:7")
    gamma = 2 * analysis.certified_upper_bound(net, controller="robust")
    found = analysis.attack(net, shielded(Smoothed(-20 * hinf_law(net, net.highest)), gamma=gamma))
    assert found.method == "gradient"
    assert 0.9 * gamma < found.gain <= gamma


@pytest.mark.slow
@pytest.mark.parametrize(("network", "controller"), [("tree:7", "learned-shielded"), ("tree:500", "minimax")])
def test_progress_moves_in_small_steps_to_the_end(network, controller):
    reports = []
    with listening(reports.append):
        analysis.attack(network, controller, horizon=30, iterations=30)
    steps = np.diff([0, *reports])
    assert steps.min() > -1e-9 and steps.max() < 0.1 and reports[-1] == pytest.approx(1)
