"""Each edge's observation and reward, in one episode and in many."""

import gymnasium as gym
import numpy as np
import pytest
from dense import ADVERSARY, CONTROL, random_network
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode

from dmac_gym import Network
from dmac_gym.envs import edge_env

NET, PATH = random_network(3, nodes=5), Network([[0, 1], [1, 2]], [[0.9]] * 3)


def stepped(agents, actions):
    seen, rewards, *_ = agents.step(dict(zip(agents.agents, np.reshape(actions, (-1, 1)), strict=True)))
    return np.array([*seen.values()]), np.array([*rewards.values()])


def pulling(t, x, rng):
    return 0.5 + np.sin(x + np.arange(len(x)))


def test_ends_charges_an_edge_its_flow_and_all_of_its_two_nodes():
    agents = edge_env(PATH, np.array([[1.0, 0, 2]]), reward="ends", gamma=20, horizon=1)
    agents.reset(seed=0, options={"x0": [1, 2, 3]})
    assert stepped(agents, [5, 7])[1] == pytest.approx([-25 - 1 - 4 + 400, -49 - 4 - 9 + 400 * 4])


def test_in_a_task_ends_is_what_the_edge_saves_on_the_best_plan():
    """In two steps only the first flows move a level that is paid for, so the plan is a ridge regression."""
    w, inputs = np.array([1.0, -2, 0.5]), PATH.b * np.array([[-1, 0], [1, -1], [0, 1]])
    best = -np.linalg.solve(inputs.T @ inputs + np.eye(2), inputs.T @ w)
    planned = w + inputs @ best
    optimum = best @ best + planned @ planned
    near = 3e-4  # the plan's cost is right to a millionth, so its flows are right to about a thousandth
    agents = edge_env(PATH, np.array([w, w]), task="Mixed-v1", reward="ends", horizon=2)
    agents.reset(seed=0)
    u = np.array([0.5, -1]) * agents.unit
    assert stepped(agents, [0.5, -1])[1] == pytest.approx((best**2 - u**2) / optimum, abs=near)
    saved = planned**2 - (w + inputs @ u) ** 2
    assert stepped(agents, [0, 0])[1] == pytest.approx((saved[:2] + saved[1:]) / optimum, abs=near)


def test_against_pushes_that_react_ends_adds_the_other_half_of_the_middle_node():
    local, ends = (
        edge_env(PATH, pulling, task="Mixed-v1", reward=kind, power=1) for kind in ("local", "ends")
    )
    local.reset(seed=0), ends.reset(seed=0)
    floor = 3 * 100 / 10  # the optimum is still below it in these steps
    stepped(local, [0.3, 0]), stepped(ends, [0.3, 0])
    middle = local.x[1] ** 2
    assert stepped(local, [1, 1])[1] - stepped(ends, [1, 1])[1] == pytest.approx([middle / 2 / floor] * 2)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize(
    ("task", "pushes", "kind"),
    [
        *((None, "noise", kind) for kind in ("team", "local", "ends")),
        *(("Flawed-v1", ["sine", pulling], kind) for kind in ("team", "local", "ends")),
        ("Delay-v0", "step", "local"),
    ],
)
def test_each_copy_equals_edge_env_through_its_resets(task, pushes, kind, mode):
    game = {"network": NET, "disturbance": pushes, "horizon": 7}
    vector = gym.make_vec(f"dmac_gym/{task}" if task else CONTROL, 4, autoreset_mode=mode, **game)
    copies = [edge_env(task=task, reward=kind, **game) for _ in range(4)]
    vector.reset(seed=0), [agents.reset(seed=k) for k, agents in enumerate(copies)]
    for t, actions in enumerate(np.random.default_rng(0).uniform(-1, 1, (17, 4, NET.n_edges))):
        if t == 2:  # from here on, one copy is behind the others
            vector.reset(options={"reset_mask": np.arange(4) == 1}), copies[1].reset()
        seen, rewards = vector.per_edge(vector.step(actions)[0]), vector.edge_rewards(kind)
        for k, agents in enumerate(copies):
            shown, earned = stepped(agents, actions[k]) if agents.agents else (None, 0)
            if shown is None or (not agents.agents and mode is AutoresetMode.SAME_STEP):
                shown = np.array([*agents.reset()[0].values()])
            assert seen[k] == pytest.approx(shown)
            assert rewards[k] == pytest.approx(earned)


def test_mistakes_are_named():
    vector = gym.make_vec("dmac_gym/Mixed-v1", 2)
    seen = vector.reset(seed=0)[0]
    with pytest.raises(ResetNeeded, match="call step"):
        vector.edge_rewards("ends")
    vector.step(np.zeros((2, 6)))
    for mistake, message in (
        (lambda: vector.edge_rewards("end"), "unknown reward 'end'.*team, local, ends"),
        (lambda: vector.per_edge(seen[0]), r"give a batch, each of shape \(121,\)"),
        (lambda: edge_env(task="Mixed", reward="ends"), "use a -v1 task"),
        (lambda: gym.make_vec(ADVERSARY, 2).edge_rewards("ends"), "no agent per edge"),
        (lambda: gym.make_vec("dmac_gym/Attack-v1", 2).per_edge(seen), "no agent per edge"),
    ):
        with pytest.raises(ValueError, match=message):
            mistake()
