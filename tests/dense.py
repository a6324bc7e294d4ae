"""An independent model of the game in dense NumPy, and helpers that many tests share."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
from hypothesis import strategies as st

from dmac_gym import Network, Scenario

CONTROL = "dmac_gym/BufferNetwork-v0"
ADVERSARY = "dmac_gym/Adversary-v0"


def reference(name):
    return json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())["cases"]


def network_of(case):
    return Network(case["edges"], case["candidates"], b=case["b"])


def input_matrix(net):
    B = np.zeros((net.n_nodes, net.n_edges))
    for e, (source, target) in enumerate(net.edges):
        B[source, e], B[target, e] = -net.b, net.b
    return B


def hinf_law(net, a):
    return input_matrix(net).T / (np.asarray(a) - 1)


def finite_horizon_gain(net, a, K, horizon):
    """The top singular value of the response of (x, u) to w, under u = Kx from rest."""
    closed, output = np.diag(a) + input_matrix(net) @ K, np.vstack([np.eye(net.n_nodes), K])
    response = sum(
        np.kron(np.eye(horizon, k=-lag), output @ np.linalg.matrix_power(closed, lag - 1))
        for lag in range(1, horizon)
    )
    return np.sqrt(np.linalg.eigvalsh(response.T @ response)[-1])


def random_network(seed, nodes=6, models=2):
    """A tree with a few more edges, which may close cycles or run in parallel."""
    rng = np.random.default_rng(seed)
    edges = [[rng.integers(node), node] for node in range(1, nodes)]
    edges += [rng.choice(nodes, 2, replace=False) for _ in range(rng.integers(nodes))]
    degree = np.bincount(np.ravel(edges))
    b = rng.uniform(0.3, 0.9) / np.sqrt(8 * degree.max())
    width = np.sqrt(0.25 - 2 * b**2 * degree)[:, None]
    return Network(edges, 0.5 + width * rng.uniform(-0.99, 0.99, (nodes, models)), b=b)


networks = st.builds(random_network, st.integers(0, 10**6), st.integers(2, 9), st.integers(1, 5))


def play(env, policy, **reset):
    """One episode's observations, actions, rewards and infos."""
    observation, _ = env.reset(**reset)
    observations, actions, rewards, infos, ended = [observation], [], [], [], False
    while not ended:
        actions.append(policy.predict(observations[-1], deterministic=True)[0])
        observation, reward, terminated, truncated, info = env.step(actions[-1])
        ended = terminated or truncated
        observations.append(observation)
        rewards.append(reward)
        infos.append(info)
    return np.array(observations), np.array(actions), np.array(rewards), infos


def gain_of(infos):
    return np.sqrt(sum(info["cost"] for info in infos) / sum(info["energy"] for info in infos))


def from_rest(net, disturbance, **rules):
    return gym.make(CONTROL, network=net, disturbance=disturbance, initial_std=0, **rules)


class Hidden:
    """Shows nothing of a policy but `predict`."""

    def __init__(self, policy):
        self._policy = policy

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return self._policy.predict(observation)


class Linear:
    def __init__(self, K):
        self.K = K

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return observation[..., 0] @ self.K.T, None


def dense_episode(net, scenario, K, delay=0, limit=np.inf):
    """The levels and the acting flows of u = K·(measured levels) in a scenario, and their cost."""
    steps, B = len(scenario.w), input_matrix(net)
    errors = np.zeros((steps, net.n_nodes)) if scenario.errors is None else scenario.errors
    x = np.zeros(net.n_nodes) if scenario.x0 is None else scenario.x0
    levels, sent = [], [np.zeros(net.n_edges)] * delay
    for t, (a, w) in enumerate(zip(np.broadcast_to(scenario.a, scenario.w.shape), scenario.w, strict=True)):
        levels.append(x)
        sent.append(np.clip(K @ (x + errors[t]), -limit, limit))
        x = a * x + B @ sent[t] + w
    levels, flows = np.array(levels), np.array(sent[:steps])
    return levels, flows, np.sum(levels**2) + np.sum(flows**2)


def random_scenario(net, steps, seed=0, size=0.3, errors=0.0, drift=0.0):
    rng = np.random.default_rng(seed)
    high = np.logical_xor.accumulate(rng.random((steps, net.n_nodes)) < np.c_[[0.6, *[drift] * (steps - 1)]])
    a, w = np.where(high, net.highest, net.lowest), size * (1 + rng.normal(size=high.shape))
    noise = rng.normal(0, errors, (steps + 1, net.n_nodes)) if errors else None
    return Scenario(a if drift else a[0], w, noise)
