"""The guard as a user meets it: as a policy, as a wrapper, and on the command line."""

import json
import math
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from dense import ADVERSARY, CONTROL, input_matrix
from linear_loops import lqr_law
from test_shield import Uphill, flows_of

from dmac_gym import analysis, compare, guarded, load_network, load_policy, shielded
from dmac_gym.envs import GuardAction, ShieldAction
from dmac_gym.game.context import Known
from dmac_gym.game.rules import Rules
from dmac_gym.shields.guard import Guard

pytestmark = pytest.mark.filterwarnings("error")
NET = load_network("path:3", candidates="slow")
FLAWS = pytest.mark.parametrize("flaws", [{}, {"delay": 2}, {"flow_limit": 1}, {"drift": 0.2}], ids=" ".join)
VOID = "its promise may be void"


def make(**options):
    return gym.make(CONTROL, **{"network": NET, "disturbance": "step", "horizon": 12} | options)


@FLAWS
def test_the_default_promise_is_nine_tenths_of_low_and_a_higher_one_is_refused(flaws):
    low, env = analysis.score_bounds(NET, horizon=12, **flaws)[0], make(**flaws)
    assert load_policy("zero-guarded", env).promise == GuardAction(env).promise == pytest.approx(0.9 * low)
    assert load_policy(guarded("zero", promise=0.95 * low), env).promise == 0.95 * low
    with pytest.raises(ValueError, match="the most that is proved"):
        load_policy(guarded("zero", promise=1.001 * low), env)


@FLAWS
def test_the_wrapper_does_what_the_policy_does_and_both_say_how_much(flaws):
    env, wrapped = make(**flaws), GuardAction(make(**flaws))
    policy, shares = load_policy(guarded(lambda obs: gain * obs[:, 0] @ input_matrix(NET)), env), []
    for seed, gain in enumerate([20, -2]):
        observation, first = env.reset(seed=seed)[0], wrapped.reset(seed=seed)[1]
        for _ in range(12):
            proposal, flows = gain * observation[:, 0] @ input_matrix(NET), policy.predict(observation)[0]
            observation, *_, expected = env.step(flows)
            info, limit = wrapped.step(proposal)[4], env.unwrapped.rules.limit
            assert info.keys() == first.keys() and info["cost"] == pytest.approx(expected["cost"], rel=1e-4)
            assert policy.distance == pytest.approx(
                np.linalg.norm(flows - proposal.clip(-limit, limit)), abs=1e-5
            )
            assert info["guard_distance"] == pytest.approx(policy.distance, abs=1e-3)
            shares += [policy.changed, info["guard_changed"]]
    assert min(shares) == 0 and max(shares) == 1


def test_in_a_tasks_units_it_plays_as_in_the_plants():
    task = gym.make("dmac_gym/Delay-v1", network=NET, disturbance="step", horizon=12, delay=2)
    policy, costs = load_policy(guarded(Uphill), task), []
    for env, each in (
        (task, policy),
        (plain := make(delay=2, initial_std=0), load_policy(guarded(Uphill), plain)),
    ):
        observation = env.reset(seed=0)[0]
        for _ in range(12):
            observation, *_, info = env.step(each.predict(observation)[0])
            costs.append(info["cost"])
    assert costs[:12] == pytest.approx(costs[12:], rel=1e-4)
    assert (policy.promise, policy.changed) == (each.promise, each.changed)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("wrapped", [False, True])
def test_copies_at_different_steps_play_as_they_would_alone(wrapped, mode):
    options = {"network": NET, "disturbance": "step", "horizon": 6, "delay": 1}
    native = gym.make_vec(CONTROL, 3, autoreset_mode=mode, **options)
    alone = gym.vector.SyncVectorEnv([lambda: GuardAction(make(**options))] * 3, autoreset_mode=mode)
    bare = Uphill(native.unwrapped)
    native, policy = (
        (GuardAction(native), bare) if wrapped else (native, load_policy(guarded(Uphill), native))
    )
    ours, theirs = (envs.reset(seed=0)[0] for envs in (native, alone))
    for t in range(20):
        if t == 3:
            ours, theirs = (
                envs.reset(options={"reset_mask": np.eye(3)[1] > 0})[0] for envs in (native, alone)
            )
        ours, theirs = native.step(policy.predict(ours)[0])[0], alone.step(bare.predict(theirs)[0])[0]
        assert ours[..., 0] == pytest.approx(theirs[..., 0], abs=1e-3)


def test_it_plays_from_the_levels_alone_and_as_one_of_several_opponents():
    expected, env = flows_of(local := make(), load_policy("zero-guarded", local)), make(observation="levels")
    assert np.array_equal(
        flows_of(env, load_policy("zero-guarded", env), state=False, starts=False), expected
    )
    envs = gym.make_vec(ADVERSARY, 4, network=NET, controller=["zero-guarded", "robust"], horizon=12)
    envs.reset(seed=0)
    assert sum(envs.step(np.ones((4, 3)))[4]["cost"].sum() for _ in range(30)) > 0  # and there is no notice


def test_with_only_a_network_it_plays_an_endless_episode_and_the_policy_sees_what_acted():
    env, safe = (
        make(horizon=10**7, disturbance=lambda t, x, rng: 9 * np.sin(t + np.arange(3)), initial_std=0),
        guarded("learned-graph", promise=0.519),
    )
    policies, states = [load_policy(safe, each) for each in (env, NET)], [None, None]
    observation, changed = env.reset(seed=0)[0], 0
    for _ in range(30):
        (ours, theirs), states = zip(
            *map(lambda p, s: p.predict(observation, s), policies, states), strict=True
        )
        assert np.array_equal(ours, theirs)
        observation, changed = env.step(ours)[0], changed + policies[1].changed
    assert changed and policies[0].promise == policies[1].promise
    policies[1].predict(observation)
    with pytest.raises(ValueError, match="cannot tell where an episode begins"):
        policies[1].predict(observation)


def test_flows_that_were_not_applied_as_given_are_paid_for_by_the_fallback():
    guard, B, rng = Guard(NET, None, Rules(horizon=10**7)), input_matrix(NET), np.random.default_rng(0)
    x, acted, memory, plays_fallback = np.zeros((1, 3)), np.zeros((1, 2)), None, []
    for t in range(300):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            known = Known(np.array([t]), np.zeros((1, 0, 2)), acted, acted)
            flows, memory, _ = guard.step(x, np.full((1, 2), 0.01), memory, known)
        assert [VOID in str(each.message) for each in said] == [True] * (t == 2)
        plays_fallback.append(np.allclose(flows, x @ lqr_law(NET, NET.highest).T))
        acted = flows + 4 * (t == 1)
        x = NET.highest * x + acted @ B.T + rng.normal(0, 0.3, 3)
    paid = plays_fallback.index(False, 2)
    assert not any(plays_fallback[:2]) and 5 < paid < 200


def test_a_missed_step_gets_a_notice():
    env = make()
    policy, observation = load_policy("zero-guarded", env), env.reset(seed=0)[0]
    observation = env.step(policy.predict(observation)[0])[0]
    with pytest.warns(UserWarning, match=VOID):
        policy.predict(env.step(np.zeros(2))[0])


@pytest.mark.parametrize("value", [np.nan, np.inf, -1e308])
def test_a_proposal_must_be_finite_but_may_be_huge(value):
    env, wrapped = make(), GuardAction(make())
    policy = load_policy(guarded(lambda observation: np.full(2, value)), env)
    wrapped.reset(seed=0)
    for act in (lambda: flows_of(env, policy), lambda: wrapped.step(np.full(2, value))[0][:, 0]):
        if np.isfinite(value):
            assert 0 < np.abs(act()).max() < 100
        else:
            with pytest.raises(ValueError, match="must be finite"):
                act()


@pytest.mark.parametrize(
    ("flaws", "said"),
    [
        ({"sensor_noise": 0.1}, "is for the measured ones"),
        ({"delay": 1, "flow_limit": 1}, "as if there were no"),
    ],
)
def test_where_there_is_no_proof_it_runs_and_says_so(flaws, said):
    with pytest.warns(UserWarning, match=said):
        policy = load_policy(guarded(Uphill), env := make(**flaws))
    assert policy.promise is None and np.abs(flows_of(env, policy)).max() <= flaws.get("flow_limit", 100)
    assert not np.allclose(flows_of(env, policy), flows_of(env, load_policy(Uphill, env)).clip(-1, 1))


def test_a_leak_between_the_candidates_gets_a_notice_only_at_a_split_node():
    between = {"a": (NET.lowest + NET.highest) / 2}
    GuardAction(make(drift=0.1)).reset(options=between)
    with pytest.warns(UserWarning, match="the guard promises nothing with a true a between"):
        GuardAction(make()).reset(options=between)


def test_one_filter_around_another_says_whose_promise_is_void():
    for source, env, outer in [
        (shielded("zero-guarded"), make(), "shield"),
        (guarded(load_policy("zero-pooled", NET)), make(), "guard"),
        ("zero-shielded", GuardAction(make()), "guard"),
    ]:
        with pytest.warns(UserWarning, match=f"the {outer} changes the flows .* voids the inner promise"):
            load_policy(source, env)


def test_misuse_is_named():
    env, other = make(), load_policy("zero-guarded", NET)
    policy, observation = load_policy("zero-guarded", env), env.reset(seed=0)[0]
    for message, misuse in {
        "promise is 1.5": lambda: guarded("zero", promise=1.5),
        "promise must": lambda: GuardAction(env, 0),
        "up to 300 numbers, and this one has 301": lambda: GuardAction(make(network="path:301")),
        "GuardAction needs": lambda: GuardAction(gym.make(ADVERSARY)),
        "twice": lambda: GuardAction(ShieldAction(env)).step(np.zeros(2)),
        "in dmac_gym.envs.GuardAction": lambda: load_policy("zero-guarded", gym.wrappers.ClipAction(env)),
        "not that of these": lambda: policy.predict(
            observation, load_policy("zero-pooled", env).predict(observation)[1]
        ),
        "not that one.s latest": lambda: policy.predict([observation] * 2),
        "loaded for other rules": lambda: compare(NET, lambda obs: other.predict(obs)[0], "step", delay=1),
        "guard's accounts would round": lambda: load_policy("zero-guarded", make(power=1e-40)),
    }.items():
        with pytest.raises(ValueError, match=message):
            misuse()
    with pytest.raises(AttributeError, match="load_policy"):
        _ = guarded("zero").promise


@pytest.mark.slow
def test_it_goes_wherever_a_controller_does(command, tmp_path):
    sources = {
        "loaded": load_policy("zero-guarded", NET),
        "copy": pickle.loads(pickle.dumps(guarded("zero"))),
    }
    costs = {row.mean_cost for row in compare(NET, sources, "step", episodes=2, delay=1).rows}
    flags = ("path:3", "--candidates", "slow", "--controller", "zero", "--guard", "--delay", 1)
    (row,) = json.loads(command("compare", *flags, "--episodes", 2, "--disturbance", "step", "--json")[1])[
        "rows"
    ]
    assert row["controller"] == "zero-guarded" and costs == {row["mean_cost"]}
    assert "not both" in command("compare", *flags, "--pooled")[2]
    stored = (
        compare(NET, {"mine": guarded("zero", promise=p)}, "step", episodes=1, out=tmp_path)
        for p in (0.4, 0.5)
    )
    assert len({each.rows[0].mean_cost for each in stored}) == 2
    assert analysis.reach("zero-guarded") == math.inf
