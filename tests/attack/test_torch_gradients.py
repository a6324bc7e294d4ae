"""Users' models are attacked by their gradients, and as black boxes where those are of no use."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize
from torch import nn

from dmac_gym import analysis, graph_policy, load_network, task_policy
from dmac_gym.attack.rollouts import cost_gradient, roll_out
from dmac_gym.envs import edge_env
from dmac_gym.game.game import Game
from dmac_gym.game.rules import Rules
from dmac_gym.game.scenario import unchecked
from dmac_gym.policies.players import Player

pytestmark = pytest.mark.filterwarnings("ignore::dmac_gym._support.checks.Notice")
SLOW = load_network("tree:7", candidates="slow")


def task():
    return gym.make("dmac_gym/Mixed-v1")


def plain():
    return gym.make("dmac_gym/BufferNetwork-v0", network=SLOW, action_bound=2)


def model(algorithm, env, policy="MlpPolicy"):
    settings = {"buffer_size": 99} if algorithm in (SAC, TD3) else {"n_steps": 64, "n_epochs": 1}
    made = algorithm(
        policy, env, seed=0, policy_kwargs={"net_arch": [8], "activation_fn": nn.Tanh}, **settings
    ).learn(64)
    if hasattr(made.policy, "action_net"):
        made.policy.action_net.weight.data *= 50
    return made


def actor(inputs, outputs):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(inputs, 8), nn.Tanh(), nn.Linear(8, outputs))


SOURCES = {
    "PPO": lambda: model(PPO, task()),
    "SAC": lambda: model(SAC, plain()),
    "TD3, flattened": lambda: model(TD3, gym.wrappers.FlattenObservation(plain())),
    "recurrent": lambda: model(RecurrentPPO, task(), "MlpLstmPolicy"),
    "normalised": lambda: model(PPO, VecNormalize(DummyVecEnv([task]))),
    "rescaled": lambda: model(PPO, gym.wrappers.RescaleAction(plain(), np.float32(-1), np.float32(1))),
    "actor": lambda: task_policy(actor(121, 6), task()),
    "actor per edge": lambda: task_policy(actor(31, 1), edge_env("ring:4", task="Mixed-v1")),
    "actor in physical units": lambda: nn.Sequential(nn.Flatten(0), actor(70, 6)),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", SOURCES)
def test_the_gradient_is_that_of_finite_differences(kind):
    source, rules = SOURCES[kind](), Rules(gamma=0, horizon=10, delay=1, flow_limit=3)
    player, a = Player(Game(SLOW, 2, rules), "controller", source), np.stack([SLOW.highest, SLOW.lowest])
    w, direction = 0.5 + 0.1 * np.random.default_rng(0).normal(size=(2, 10, 2, 7))
    rollout = roll_out(player, unchecked(a, w), traced=True)
    slopes, unaware = (
        np.einsum("tkn,tkn->k", cost_gradient(rollout, pullback), direction)
        for pullback in (None, lambda t, *_: (0 * rollout.observations[t], None))
    )
    higher, lower = (roll_out(player, unchecked(a, w + step * direction)).cost for step in (1e-3, -1e-3))
    assert slopes - unaware == pytest.approx((higher - lower) / 2e-3 - unaware, rel=0.02, abs=2e-3)
    assert np.abs(slopes - unaware).max() > 0.02
    assert analysis.attack(SLOW, source, horizon=4, iterations=1).method == "gradient"


class Downhill(nn.Module):
    def __init__(self, through):
        super().__init__()
        self.gain, self.through = nn.Parameter(torch.tensor(0.3)), through

    def forward(self, nodes, edges, edge_index, state):
        return self.gain * self.through(edges[:, 1]), None


SPOILERS = {
    "zero": torch.Tensor.detach,
    "NaN": lambda slope: slope + torch.where(slope > 99, (slope - 99).sqrt(), 0),
    "an error": lambda slope: torch.from_numpy(slope.numpy()),
}


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["gain", "score"])
@pytest.mark.parametrize("spoiler", SPOILERS)
def test_useless_gradients_give_way_to_the_black_box(spoiler, objective):
    options = {"objective": objective, "horizon": 6, "iterations": 6}
    found = analysis.attack(SLOW, graph_policy(Downhill(SPOILERS[spoiler])), **options)
    opaque = analysis.attack(
        SLOW, graph_policy(lambda _, edges, *rest: (np.float32(0.3) * edges[:, 1], None)), **options
    )
    assert (found.method, found.gain) == ("black box", pytest.approx(opaque.gain))


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["gain", "score"])
def test_inference_mode_changes_nothing(objective):
    def gains():
        policies = graph_policy(Downhill(torch.tanh)), task_policy(actor(121, 6), task()), trained
        found = [
            analysis.attack(SLOW, each, objective=objective, horizon=6, iterations=3) for each in policies
        ]
        return [(each.method, each.gain) for each in found]

    trained = model(PPO, task())
    with torch.inference_mode():
        inside = gains()
    assert inside == gains() and {method for method, _ in inside} == {"gradient"}
