"""A user's policy is scored as it plays one episode on its own, and is left as it was."""

import copy

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from torch import nn

from dmac_gym import benchmark, compare, graph_policy, load_policy, task_policy
from dmac_gym._support.checks import Notice
from dmac_gym.envs.single import BufferNetworkEnv

pytestmark = pytest.mark.filterwarnings("error::dmac_gym._support.checks.Notice")
ENV = gym.make("dmac_gym/Mixed-v1", disturbance="step", horizon=20).unwrapped


def scored(policy):
    return compare("tree:7", policy, "step", task="Mixed-v1", episodes=4, horizon=20).rows[0].mean_cost


def by_hand(act):
    costs = []
    for seed in range(4):
        seen = ENV.reset(seed=seed)[0]
        for _ in range(20):
            with torch.no_grad():
                seen, *_, info = ENV.step(np.asarray(act(torch.tensor(seen))))
            costs.append(info["cost"] / 7)
    return pytest.approx(np.mean(costs), rel=1e-5)


def graph_by_hand(module, *more):
    return by_hand(lambda seen: module(*ENV.graph(seen), torch.tensor(ENV.edge_index), None, *more)[0])


class Pooling(nn.Module):
    def forward(self, nodes, edges, edge_index, state):
        return self.pooled(nodes, edges, edge_index, None), None

    def pooled(self, nodes, edges, edge_index, batch):
        from torch_geometric.nn import global_mean_pool

        size = global_mean_pool(nodes[:, :1].abs(), batch)[:, 0]
        return 5 * (size if batch is None else size[batch[edge_index[0]]]) * edges[:, 1]


class PoolingApart(Pooling):
    def forward(self, nodes, edges, edge_index, state, batch=None):
        return self.pooled(nodes, edges, edge_index, batch), None


@pytest.mark.slow
def test_pooling_gets_the_batch_vector_or_one_episode_at_a_time():
    truth = graph_by_hand(Pooling())
    assert scored(graph_policy(PoolingApart())) == truth
    with pytest.warns(Notice, match="played one at a time.* batch="):
        assert scored(graph_policy(Pooling())) == truth


class Convolving(nn.Module):
    def __init__(self, dropout=0.0):
        from torch_geometric.nn import GCNConv

        super().__init__()
        torch.manual_seed(0)
        self.layer, self.dropout = GCNConv(13, 1, cached=True), dropout

    def forward(self, nodes, edges, edge_index, state):
        return nn.functional.dropout(
            self.layer(nodes, edge_index)[edge_index[1], 0] * edges[:, 1], self.dropout
        ), None


@pytest.mark.slow
def test_a_layer_that_caches_its_graph_is_scored_right_before_and_after_it_has():
    module = Convolving()
    before = scored(graph_policy(module))
    truth = graph_by_hand(module)  # which would fail if scoring had filled the cache
    with pytest.warns(Notice, match="played one at a time"):
        assert before == truth == scored(graph_policy(module))


@pytest.mark.slow
def test_a_random_policy_is_marked():
    with pytest.warns(Notice, match="It is random"):
        scored(graph_policy(Convolving(dropout=0.5)))


@pytest.mark.parametrize("needs_batch_axis", [False, True])
def test_an_actor_plays_in_evaluation_mode_and_keeps_its_statistics(needs_batch_axis):
    torch.manual_seed(0)
    by_rows = nn.Sequential(nn.Unflatten(0, (11, 11)), nn.BatchNorm1d(11), nn.Flatten(0))
    actor = nn.Sequential(nn.BatchNorm1d(121) if needs_batch_axis else by_rows, nn.Linear(121, 6))
    before, evaluated = copy.deepcopy(actor.state_dict()), copy.deepcopy(actor).eval()
    marked, truth = (
        task_policy(actor, ENV),
        by_hand(lambda seen: evaluated(seen[None])[0] if needs_batch_axis else evaluated(seen)),
    )
    assert scored(marked) == truth == by_hand(lambda seen: marked.predict(seen.numpy())[0])
    assert all(part.training for part in actor.modules())
    assert all(torch.equal(value, before[name]) for name, value in actor.state_dict().items())


class Exploring(nn.Module):
    noise = 1.0

    def train(self, mode=True):
        self.noise = float(mode)
        return super().train(mode)

    def forward(self, nodes, edges, edge_index, state: torch.Tensor | None):
        return 0.2 * edges[:, 1] + self.noise * torch.randn(len(edges)), state


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_modules_own_evaluation_mode_counts_and_a_frozen_one_plays():
    module, truth = Exploring(), graph_by_hand(Exploring().eval())
    frozen = torch.jit.freeze(torch.jit.script(Exploring().eval()))
    live = load_policy(graph_policy(module), ENV)
    assert scored(graph_policy(module)) == scored(graph_policy(frozen)) == truth
    assert by_hand(lambda seen: live.predict(seen.numpy())[0]) == truth
    assert (module.training, module.noise) == (True, 1)


@pytest.mark.parametrize("kind", ["flattened", "levels"])
def test_a_reshaped_model_is_still_the_model(kind, tmp_path):
    make = lambda **rules: gym.make("dmac_gym/BufferNetwork-v0", network="path:2", **rules)  # noqa: E731
    model = PPO(
        "MlpPolicy",
        make(observation="levels") if kind == "levels" else gym.wrappers.FlattenObservation(make()),
    )
    loaded, seen = load_policy(model, make()), make().reset(seed=0)[0]
    loaded.save(tmp_path / "model.zip")
    assert (
        PPO.load(tmp_path / "model.zip").observation_space
        == loaded.observation_space
        == model.observation_space
    )
    assert loaded.predict(seen)[0] != loaded.predict(seen)[0]  # it samples, as the model does by default
    shown = seen[:, 0] if kind == "levels" else seen.ravel()
    assert loaded.predict(seen, deterministic=True)[0] == model.predict(shown, deterministic=True)[0]


@pytest.mark.parametrize("id_", ["dmac_gym/Mixed-v0", "dmac_gym/Mixed-v1"])
def test_a_scored_policy_may_step_an_environment_of_its_own(id_):
    private, played = gym.make(id_, horizon=99), []
    mpc, seen = load_policy("mpc", private), [private.reset(seed=0)[0]]

    def looks_ahead(observation):
        action = mpc.predict(seen[-1])[0]
        played.append(action * private.unwrapped.unit)
        seen.append(private.step(action)[0])
        return np.zeros(6)

    mine, zero = compare("tree:7", [looks_ahead, "zero"], "step", episodes=2, horizon=5).rows
    assert mine.mean_cost == zero.mean_cost
    again = private.reset(seed=0)[0]
    for flows in played:
        action = mpc.predict(again)[0]
        assert action * private.unwrapped.unit == pytest.approx(flows)
        again = private.step(action)[0]


def test_a_subclass_may_keep_its_arguments_under_the_rules_names():
    class Mine(BufferNetworkEnv):
        def __init__(self, delay):
            self.drift = "mine"
            super().__init__("path:2", delay=delay)
            self.delay = delay

    env = Mine(2)
    assert (env.delay, env.drift, env.rules.drift) == (2, "mine", 0)
    with pytest.warns(Notice, match="its game still has delay=2"):
        env.delay = 3


def test_an_id_does_not_build_the_other_sides_task():
    for make in (gym.make, gym.make_vec):
        with pytest.raises(ValueError, match="Attack-v0 is the task Attack, and task= asks for Mixed-v1"):
            make("dmac_gym/Attack-v0", task="Mixed-v1")


def test_an_adversary_of_other_candidates_is_told_to_name_them():
    adversary = task_policy(lambda seen: np.ones(7), gym.make("dmac_gym/Attack-v0"))
    with pytest.raises(ValueError, match="candidates="):
        compare("tree:7", "zero", adversary, candidates="slow")


@pytest.mark.slow
def test_the_benchmark_says_how_to_make_a_mixing_policy_quick():
    def centred(nodes, edges, edge_index, state):
        return 0.2 * edges[:, 1] * (1 + nodes[:, 0].std()), None

    result = benchmark(graph_policy(centred), tasks="Mixed-v1")
    assert (result.yours.mixes, result.yours.unsteady) == (True, False)
    assert "can take batch=" in " ".join(str(result).split())
