"""The shield as a user meets it: as a policy, as a wrapper, and on the command line."""

import json
import pickle
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from dense import ADVERSARY, CONTROL
from loops import random_multigraph
from test_local_budget import BOTH, PAIR

from dmac_gym import analysis, compare, load_network, load_policy, shielded
from dmac_gym.attack.rollouts import cost_gradient, roll_out
from dmac_gym.envs import ShieldAction
from dmac_gym.game.game import Game
from dmac_gym.game.rules import Rules
from dmac_gym.game.scenario import unchecked
from dmac_gym.policies.players import Player

NET = load_network("tree:7")
BOUND = analysis.certified_upper_bound(NET, controller="robust")


def make(**options):
    defaults = {"network": NET, "disturbance": "worst", "initial_std": 0, "horizon": 40}
    return gym.make(CONTROL, **defaults | options)


def flows_of(env, policy, *, state=True, starts=True, episodes=2):
    """The flows of some episodes in a row, from a loop that may leave out what `predict` can be given."""
    flows, memory = [], None
    for episode in range(episodes):
        observation = env.reset(seed=episode)[0]
        for t in range(env.unwrapped.horizon):
            action, memory = policy.predict(
                observation, memory if state else None, t == 0 if starts else None
            )
            observation = env.step(action)[0]
            flows.append(action)
    return np.array(flows)


class Uphill:
    """Pumps towards the higher level, and has no gradient."""

    def __init__(self, env):
        self.B = env.network.input_matrix.toarray()

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return 20 * observation[..., 0] @ self.B, None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("policy", "pooled"), [("zero", False), ("learned-noise", False), (Uphill, False), ("zero", True)]
)
def test_no_attack_exceeds_the_bound(policy, pooled):
    for net in (NET, random_multigraph(3, 4, ends=True)):
        found = analysis.attack(net, shielded(policy, pooled=pooled), horizon=60, iterations=20)
        assert found.gain <= (1 + 1e-6) * analysis.certified_upper_bound(net, controller="robust")
        assert found.method == ("black box" if policy is Uphill else "gradient")


@pytest.mark.slow
def test_the_attack_comes_close_to_the_bound_that_the_bare_policy_breaks():
    bare, safe = (
        analysis.attack(NET, each, horizon=150, iterations=20).gain for each in ("zero", shielded("zero"))
    )
    assert 0.97 * BOUND < safe <= BOUND < bare / 1.2


@pytest.mark.slow
def test_a_higher_promise_is_kept_and_a_lower_one_refused():
    found = analysis.attack(NET, shielded(Uphill, gamma=3 * BOUND), horizon=60, iterations=5)
    assert BOUND < found.gain <= 3 * BOUND
    with pytest.raises(ValueError, match="the least that is proved"):
        load_policy(shielded("zero", gamma=0.99 * BOUND), make())
    with pytest.raises(ValueError, match="the shield's gamma must be"):
        shielded("zero", gamma=float("nan"))


@pytest.mark.parametrize("policy", ["zero-shielded", "learned-shielded", "zero-pooled"])
def test_the_gradient_passes_through(policy):
    rng, player = (
        np.random.default_rng(0),
        Player(Game(NET, 1, Rules(gamma=0)), "controller", policy),
    )
    a, w = NET.highest[None], 1 + 0.3 * rng.standard_normal((40, 1, 7))
    if policy == "zero-pooled":  # one budget runs out only where the slowest node alone is pushed
        w *= np.where(NET.highest == NET.highest.max(), 1, 0.1)
    gradient = cost_gradient(roll_out(player, unchecked(a, w), traced=True))
    assert player.policy.changed > 0
    nudge = 1e-3 * gradient / np.abs(gradient).max() * rng.uniform(0, 2, w.shape)
    up, down = (roll_out(player, unchecked(a, w + sign * nudge)).cost[0] for sign in (1, -1))
    assert (gradient * nudge).sum() == pytest.approx((up - down) / 2, rel=2e-3)


def test_robust_passes_unchanged_and_the_learned_policy_stays_cheap():
    result = compare(NET, ["robust", shielded("robust"), "minimax", "learned", "learned-shielded"], "noise")
    cost = {row.controller: row.mean_cost for row in result.rows}
    assert cost["robust-shielded"] == pytest.approx(cost["robust"], rel=1e-6)
    assert cost["learned-shielded"] < min(1.02 * cost["learned"], 0.95 * cost["minimax"])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("state", "starts"), [(False, False), (False, True), (True, False)])
def test_the_state_and_the_starts_may_be_left_out(state, starts):
    env = make()
    expected = flows_of(env, load_policy(shielded("zero"), env))
    assert np.array_equal(
        flows_of(env, load_policy(shielded("zero"), env), state=state, starts=starts), expected
    )
    assert not np.allclose(expected, flows_of(env, load_policy("robust", env)), atol=0.1)


def test_a_step_that_is_asked_for_twice_without_a_state_gets_a_notice():
    env = make()
    policy, observation = load_policy(shielded("zero"), env), env.reset(seed=0)[0]
    for _ in range(3):
        observation = env.step(policy.predict(observation)[0])[0]
    policy.predict(observation)
    with pytest.warns(UserWarning, match="starts its budgets again"):
        policy.predict(observation)


def test_with_levels_alone_it_needs_the_state_and_the_starts():
    env, local = make(observation="levels"), make()
    policy = load_policy(shielded("zero"), env)
    assert np.array_equal(flows_of(env, policy), flows_of(local, load_policy(shielded("zero"), local)))
    for left_out in ("state", "starts"):
        with pytest.raises(ValueError, match="cannot tell where an episode begins"):
            flows_of(env, policy, **{left_out: False})


@pytest.mark.parametrize("initial_std", [0, 1])
@pytest.mark.parametrize(("state", "starts"), [(True, None), (True, False), (False, False), (False, None)])
def test_budgets_end_with_an_episode_that_came_back_to_rest(state, starts, initial_std):
    """The next one's `previous_level` of 0 is then also the last level that the shield saw."""
    kick = 1e3 * np.ones(7) * np.array([[1], [0], [0]])
    kick[1] = -NET.highest * kick[0]
    first = make(disturbance=kick, horizon=3)
    policy, carried = load_policy(shielded(lambda obs: np.full(6, push), gamma=10 * BOUND), first), None
    observation, push = first.reset(seed=0, options={"a": NET.highest})[0], 0.0
    for _ in range(3):
        flows, carried = policy.predict(observation, carried if state else None, starts)
        observation = first.step(flows)[0]
    observation, push = make(initial_std=initial_std).reset(seed=0)[0], 5.0
    flows = policy.predict(observation, carried if state else None, starts)[0]
    assert flows == pytest.approx(load_policy("robust", NET).predict(observation)[0], rel=1e-5)


def test_with_levels_alone_a_start_at_rest_is_seen_though_it_is_flagged_a_step_early():
    """Gymnasium's vector environments end an episode one step before they show the next one's start."""
    envs = gym.make_vec(
        CONTROL, 1, network=NET, disturbance="step", initial_std=0, horizon=2, observation="levels"
    )
    policy, state = load_policy(shielded(lambda obs: np.full(6, 5.0)), envs), None
    observations, ended = envs.reset(seed=0)[0], np.ones(1, bool)
    for _ in range(3):
        flows, state = policy.predict(observations, state, ended)
        observations, _, _, ended, _ = envs.step(flows)
    assert not observations.any()
    assert not policy.predict(observations, state, ended)[0].any()


class Careless:
    """It does nothing, and may wipe the levels that it is shown."""

    def __init__(self, wipes):
        self.wipes = wipes

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        observation[..., 0] *= not self.wipes
        return np.zeros((*observation.shape[:-2], 6)), None

    def pullback(self, observation, d_action, state, d_state):
        observation[..., 0] *= not self.wipes
        return np.zeros_like(observation), None


def test_a_policy_that_edits_its_observation_does_not_reach_the_accounts():
    sources = {str(wipes): shielded(Careless(wipes)) for wipes in (False, True)}
    kept, wiped = compare(NET, sources, "worst", episodes=2).rows
    assert kept.gain == wiped.gain <= BOUND
    kept, wiped = (analysis.attack(NET, each, horizon=10, iterations=4) for each in sources.values())
    assert np.array_equal(kept.w, wiped.w)


def test_a_loaded_policy_goes_to_compare_and_a_source_pickles():
    sources = {"loaded": load_policy("learned-shielded", make()), "name": "learned-shielded"}
    sources["copy"] = pickle.loads(pickle.dumps(shielded("learned")))
    rows = compare(NET, sources, "step", episodes=2, observation="levels").rows
    assert len({row.mean_cost for row in rows}) == 1


def test_a_flow_depends_only_on_nodes_nearby():
    net, runs = load_network("path:12"), []
    for kick in (0, 1):
        w = np.ones((5, 12)) + kick * np.eye(1, 12)
        env = make(network=net, disturbance=w, horizon=5)
        runs.append(flows_of(env, load_policy(shielded(Uphill), env), episodes=1))
    differs = runs[0] != runs[1]
    assert differs[1:, 0].all()
    assert not any(differs[t, 2 * t :].any() for t in range(5))


@BOTH
@pytest.mark.parametrize("value", [np.nan, np.inf, 1e30, -1e308])
def test_a_proposal_must_be_finite_but_may_be_huge(value, pooled):
    env, wrapped = make(), ShieldAction(make(), pooled=pooled)
    policy = load_policy(shielded(lambda observation: np.full(6, value), pooled=pooled), env)
    wrapped.reset(seed=0)
    if not np.isfinite(value):
        for act in (lambda: flows_of(env, policy), lambda: wrapped.step(np.full(6, value))):
            with pytest.raises(ValueError, match="must be finite"):
                act()
        return
    infos = [wrapped.step(np.full(6, value))[4] for _ in range(40)]
    assert sum(info["cost"] for info in infos) <= BOUND**2 * sum(info["energy"] for info in infos)
    # The local shield's share shrinks with the proposal's square, and the pooled one's with its length.
    assert np.allclose(flows_of(env, policy), flows_of(env, load_policy("robust", env)), atol=1e-4) != pooled
    assert policy.changed == infos[-1]["shield_changed"] == 1


@BOTH
def test_the_wrapper_does_what_the_policy_does_and_both_say_how_much(pooled):
    env, rescaled = make(), gym.wrappers.RescaleAction(make(), np.float32(0), np.float32(1))
    wrapped = ShieldAction(rescaled, pooled=pooled)
    policy, seen = load_policy(shielded("zero", pooled=pooled), env), []
    for seed in range(2):
        observation, first = env.reset(seed=seed)[0], wrapped.reset(seed=seed)[1]
        for _ in range(40):
            flows = policy.predict(observation)[0]
            observation, _, _, _, expected = env.step(flows)
            info = wrapped.step(np.full(6, 0.5, np.float32))[4]
            assert info.keys() == first.keys()
            assert info["cost"] == pytest.approx(expected["cost"], rel=1e-4)
            assert policy.distance == pytest.approx(np.linalg.norm(flows), rel=1e-6)
            assert info["shield_distance"] == pytest.approx(policy.distance, abs=1e-3)
            assert policy.changed == (flows != 0).mean()
            seen.append(info["shield_changed"])
    assert min(seen) == 0 < max(seen)


@BOTH
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_vector_wrapper_equals_single_ones(mode, pooled):
    wrap = partial(ShieldAction, pooled=pooled)
    options = {"network": NET, "disturbance": "worst", "initial_std": 0, "horizon": 6}
    native = wrap(gym.make_vec(CONTROL, 3, autoreset_mode=mode, **options))
    separate = gym.vector.SyncVectorEnv([lambda: wrap(make(**options))] * 3, autoreset_mode=mode)
    rng = np.random.default_rng(0)
    assert native.reset(seed=0)[1].keys() == separate.reset(seed=0)[1].keys()
    for t in range(20):
        if t == 3:
            for envs in (native, separate):
                envs.reset(options={"reset_mask": np.array([False, True, False])})
        actions = 3 * rng.standard_normal((3, 6))
        ours, theirs = native.step(actions), separate.step(actions)
        assert np.array_equal(ours[0], theirs[0])
        for found, expected in (
            (ours[4], theirs[4]),
            (ours[4].get("final_info"), theirs[4].get("final_info")),
        ):
            assert not expected or np.array_equal(found["shield_distance"], expected["shield_distance"])


def test_on_a_flawed_plant_it_runs_with_a_notice_and_is_no_default():
    for use in (ShieldAction, lambda env: flows_of(env, load_policy("learned-shielded", env))):
        with pytest.warns(UserWarning, match="promises nothing with delay = 2"):
            use(make(delay=2))
    for rules in ({}, {"drift": 0.1}):
        rows = compare(NET, None, "step", episodes=1, horizon=2, **rules).rows
        assert ("learned-shielded" in {row.controller for row in rows}) == (not rules)


@pytest.mark.filterwarnings("error")
def test_the_pooled_promise_holds_under_drift_where_the_multiplier_is_one():
    envs = ShieldAction(
        gym.make_vec(CONTROL, 8, network=NET, disturbance="worst", initial_std=0, drift=0.3), pooled=True
    )
    observations, totals = envs.reset(seed=0)[0], np.zeros((2, 8))
    for _ in range(100):
        observations, *_, infos = envs.step(Uphill(envs.unwrapped).predict(observations)[0])
        totals += infos["cost"], infos["energy"]
        assert (totals[0] <= BOUND**2 * totals[1]).all()
    assert totals[0].sum() > 0.25 * BOUND**2 * totals[1].sum()
    load_policy("zero-pooled", make(drift=0.3))
    for name, rules in [("shielded", {}), ("pooled", {"network": PAIR}), ("pooled", {"flow_limit": 9})]:
        with pytest.warns(UserWarning, match="promises nothing with .*drift = 0.3"):
            load_policy(f"zero-{name}", make(drift=0.3, **rules))


def test_one_budget_costs_mpc_less_than_one_per_node():
    names = ["mpc", "mpc-pooled", "mpc-shielded"]
    result = compare(load_network("tree:7", candidates="slow"), names, "step", episodes=4, horizon=40)
    bare, pooled, local = (row.mean_cost for row in result.rows)
    assert pooled < 1.02 * bare < local


def test_misuse_is_named():
    env = make()
    policy, observation = load_policy("learned-shielded", env), env.reset(seed=0)[0]
    twice = ShieldAction(ShieldAction(env))
    for message, misuse in {
        "play the controller": lambda: ShieldAction(gym.make(ADVERSARY)),
        "wrap each one": lambda: ShieldAction(gym.vector.SyncVectorEnv([make])),
        "twice": lambda: twice.step(np.zeros(6)),
        "cannot play the adversary": lambda: make(disturbance="learned-shielded"),
        "in dmac_gym.envs.ShieldAction": lambda: load_policy(
            shielded("zero"), gym.wrappers.NormalizeObservation(env)
        ),
        "not that of these episodes": lambda: policy.predict(
            [observation] * 2, policy.predict(observation)[1]
        ),
        "one flow per edge": lambda: load_policy(shielded(lambda obs: [1.0]), env).predict(observation),
    }.items():
        with pytest.raises(ValueError, match=message):
            misuse()
    with pytest.raises(AttributeError, match="load_policy"):
        shielded("zero").predict(observation)


@pytest.mark.slow
@pytest.mark.parametrize(("flag", "name"), [("--shield", "learned-shielded"), ("--pooled", "learned-pooled")])
def test_the_flag_shields_the_named_controllers(command, flag, name):
    named = ("--controller", "learned", "--controller", "hindsight", "--episodes", 2, "--disturbance", "step")
    rows = json.loads(command("compare", "tree:7", *named, flag, "--json")[1])["rows"]
    assert [row["controller"] for row in rows] == [name, "hindsight"]
    assert rows[0]["mean_cost"] == compare(NET, name, "step", episodes=2).rows[0].mean_cost
    found = command("attack", "tree:7", "--controller", "zero", flag, "--iterations", 2, "--json")[1]
    assert json.loads(found)["gain"] <= BOUND
    assert "--controller" in command("compare", flag)[2]


@pytest.mark.slow
def test_stored_cells_tell_the_promises_apart(tmp_path):
    costs = {
        compare(NET, {"mine": source}, "worst", episodes=1, out=tmp_path).rows[0].mean_cost
        for source in ("zero", shielded("zero"), shielded("zero", gamma=1.1 * BOUND), "zero-pooled")
    }
    assert len(costs) == 4
