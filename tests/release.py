"""Describes what the installed dmac-gym offers, through its public interface alone.

`python tests/release.py > tests/stored/release-NAME.json` records a release for test_release.py.
"""

import dataclasses
import importlib
import inspect
import io
import json
import tempfile
import warnings
from contextlib import redirect_stdout, suppress
from functools import partial
from itertools import product
from pathlib import Path

import gymnasium as gym
import numpy as np
import typer.main

import dmac_gym
from dmac_gym.cli import app, main

MODULES = ["", ".analysis", ".controllers", ".envs", ".evaluation"]
CONTROL, ADVERSARY = "dmac_gym/BufferNetwork-v0", "dmac_gym/Adversary-v0"
CONTROLLERS = ["zero", "hinf", "minimax", "robust", "lqr", "learned-noise", "learned"]
DISTURBANCES = ["none", "noise", "step", "sine", "worst", "decoy", "flip", "learned-adversary"]
TASKS = ["Noise", "Mixed", "Sensor", "Delay", "Limit", "Drift", "Attack"]
V1_TASKS = ["Mixed-v1", "Sensor-v1", "Delay-v1", "Limit-v1", "Drift-v1", "Flawed-v1"]
FLAWS = {"sensor_noise": 0.3, "delay": 2, "flow_limit": 0.4, "drift": 0.1}
RULES = {
    "power": 0.3,
    "horizon": 7,
    "gamma": 20.0,
    "initial_std": 0.5,
    "action_bound": 2.0,
    "observation": "levels",
}


def parameters(function):
    """[name, whether it may be given by position, its default]"""
    listed = inspect.signature(function).parameters.values()
    return [
        [each.name, each.kind is each.POSITIONAL_OR_KEYWORD, repr(each.default)]
        for each in listed
        if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
    ]


def exported(*suffixes):
    found = {}
    for suffix in suffixes:
        module = importlib.import_module(f"dmac_gym{suffix}")
        for name in module.__all__:
            value = getattr(module, name)
            plain = not callable(value) or name in ("SolverError", "Policy")
            found[f"{module.__name__}.{name}"] = [] if plain else parameters(value)
    return found


def training_names():
    return exported(".learning")


def names():
    found = exported(*MODULES)
    for id_ in (CONTROL, ADVERSARY, "dmac_gym/Noise-v0"):
        for entry in (gym.spec(id_).entry_point, gym.spec(id_).vector_entry_point):
            found[entry] = parameters(gym.envs.registration.load_env_creator(entry))
    return found


def flags():
    return {
        name: {
            flag: [str(parameter.default), parameter.multiple]
            for parameter in command.params
            for flag in (*parameter.opts, *parameter.secondary_opts)
        }
        for name, command in typer.main.get_command(app).commands.items()
    }


def outline(value):
    if isinstance(value, list):
        return outline(value[0]) if value else {}
    return {key: outline(item) for key, item in value.items()} if isinstance(value, dict) else {}


def keys():
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        for line in (
            f"compare path:2 --controller minimax --episodes 2 --horizon 3 --attack --out {folder}",
            "bounds path:2 --horizon 3",
            "attack path:2 --horizon 3 --iterations 2",
            f"reproduce --nodes 7 --horizon 3 --out {folder}",
            f"benchmark-adversary --adversary noise --controller zero --out {folder}",
            f"benchmark --controller robust --task Mixed-v1 --out {folder}",
        ):
            with redirect_stdout(io.StringIO()) as printed, suppress(SystemExit):
                main([*line.split(), "--json"])
            found[line.split()[0]] = outline(json.loads(printed.getvalue()))
        for name, file in (("csv", "results.csv"), ("benchmark csv", "benchmark.csv")):
            header = Path(folder, file).read_text().splitlines()[0]
            found[name] = {column: {} for column in header.split(",")}
    return found


def digest(*arrays):
    """Sums with fixed random weights, which move if any value does."""
    flat = [np.asarray(array, float).ravel() for array in arrays]
    return [float(values @ np.random.default_rng(0).uniform(1, 2, len(values))) for values in flat]


def trace(env, steps=16):
    """Seeded steps under random actions, through the ends of episodes."""
    rng, vector = np.random.default_rng(1), isinstance(env, gym.vector.VectorEnv)
    seen, figures = [env.reset(seed=5)[0]], []
    for _ in range(steps):
        observation, reward, ended, truncated, info = env.step(rng.uniform(-1, 1, env.action_space.shape))
        seen.append(observation)
        figures.append([reward, 2 * ended + truncated, info["cost"], info["energy"]])
        if not vector and (ended or truncated):
            seen.append(env.reset()[0])
    inner, space = env.unwrapped, env.action_space
    return digest(seen, *np.swapaxes(figures, 0, 1), inner.a, inner.x, inner.node_costs(), space.high)


def parallel_trace(env):
    rng, seen, rewards = np.random.default_rng(1), [env.reset(seed=5)[0]], []
    while env.agents:
        step = env.step({agent: rng.uniform(-1, 1, env.action_space(agent).shape) for agent in env.agents})
        seen.append(step[0])
        rewards.append([*step[1].values()])
    return digest(np.concatenate([row.ravel() for step in seen for row in step.values()]), rewards)


def sb3_trace(envs, count=8):
    envs.seed(5), envs.reset()
    rng, shape = np.random.default_rng(1), (envs.num_envs, *envs.action_space.shape)
    steps = [envs.step(rng.uniform(-1, 1, shape)) for _ in range(count)]
    return digest([step[0] for step in steps], [step[1] for step in steps])


def episodes():
    found = {}
    cases = [(CONTROL, name, {"disturbance": name, "horizon": 7}) for name in DISTURBANCES]
    cases += [(ADVERSARY, name, {"controller": name, "horizon": 7}) for name in CONTROLLERS]
    cases += [(id_, "rules", RULES) for id_ in (CONTROL, ADVERSARY)]
    cases += [(CONTROL, f"{n} nodes", {"network": f"tree:{n}", "horizon": 9}) for n in (300, 3000, 12_000)]
    for id_, name, options in cases:
        options = {"network": "grid:2x3"} | options
        found[f"{id_} {name}"] = trace(gym.make(id_, **options))
        found[f"{id_} {name} vector"] = trace(gym.make_vec(id_, 3, **options))
    found["defaults"] = trace(gym.make(CONTROL), 120) + trace(gym.make(ADVERSARY), 120)
    found["many copies"] = trace(gym.make_vec(CONTROL, 70, network="tree:7"), 105)
    for reward in ("team", "local"):
        found[f"edges {reward}"] = parallel_trace(dmac_gym.envs.edge_env("tree:7", reward=reward, **RULES))
    found["game"] = parallel_trace(dmac_gym.envs.game_env("tree:7", horizon=7))
    return found


def training_episodes():
    make = partial(dmac_gym.learning.TrainingVecEnv, "tree:7", copies=2, horizon=5)
    cases = product(("controller", "adversary"), ("shared", "whole"))
    return {f"training {side} {view}": sb3_trace(make(side=side, view=view)) for side, view in cases}


def tasks():
    found, slow = {}, dmac_gym.Network([[0, 1], [1, 2], [1, 3]], [[0.3, 0.7], *[[0.7, 0.98]] * 3], b=0.05)
    for task in TASKS:
        id_ = f"dmac_gym/{task}-v0"
        found[task] = trace(gym.make(id_), 520)
        found[f"{task} vector"] = trace(gym.make_vec(id_, 5), 210)
        found[f"{task} slow"] = trace(gym.make_vec(id_, 6, network=slow, horizon=30, power=0.4), 65)
        if task != "Attack":
            found[f"{task} edges"] = parallel_trace(dmac_gym.envs.edge_env("tree:7", "sine", task=task))
            rows = dmac_gym.compare(
                "tree:7", ["minimax", "hindsight"], task=task, episodes=2, horizon=20
            ).rows
            found[f"{task} compared"] = [row.mean_cost for row in rows]
    return found


def v1_tasks():
    found = {}
    for task in V1_TASKS:
        id_ = f"dmac_gym/{task}"
        found[task] = trace(gym.make(id_), 520)
        found[f"{task} vector"] = trace(gym.make_vec(id_, 5), 210)
        found[f"{task} grid"] = trace(gym.make_vec(id_, 4, network="grid:2x3", horizon=30, power=0.4), 65)
        for reward in ("team", "local"):
            edges = dmac_gym.envs.edge_env("tree:7", task=task, reward=reward)
            found[f"{task} edges {reward}"] = parallel_trace(edges)
        named = ["damped", "mpc", "mpc-oracle", "learned-graph", "hindsight"]
        rows = dmac_gym.compare("ring:5", named, task=task, episodes=2, horizon=20).rows
        found[f"{task} compared with learned"] = [row.mean_cost for row in rows]
    pooled = dmac_gym.compare("tree:7", ["zero-pooled", "learned-graph-pooled"], task="Mixed-v1", episodes=2)
    return found | {"learned, pooled": [row.mean_cost for row in pooled.rows]}


def adversaries():
    """Attack-v1, a task against an adversary, and both sides at once."""
    id_, found = "dmac_gym/Attack-v1", {}
    found["defaults"] = trace(gym.make(id_), 210)
    for name in ("damped", "robust-lqr", "mpc", "learned-robust", ["zero", "minimax"]):
        found[f"against {name}"] = trace(gym.make_vec(id_, 3, controller=name, horizon=12), 28)
    found["flawed"] = trace(gym.make(id_, network="grid:2x3", horizon=12, power=0.4, **FLAWS), 28)
    mixed = gym.make_vec("dmac_gym/Mixed-v1", 4, disturbance=["sine", "worst", "flip"], horizon=12)
    found["a task against adversaries"] = trace(mixed, 28)
    for task in ("Mixed-v1", "Flawed-v1"):
        found[f"game {task}"] = parallel_trace(dmac_gym.envs.game_env(task=task, horizon=30))
    return found


def ramps(rng, network, steps):
    return np.linspace(0, 1, steps)[:, None] * rng.normal(0, 0.5, network.n_nodes)


def own_pushes():
    """Recordings, as an array and as a table of hourly demands, and pushes that are drawn."""
    w = np.random.default_rng(2).normal(0.2, 0.3, (400, 3)).round(3)
    hours = np.datetime64("2025-01-01T00:00") + np.arange(len(w)).astype("timedelta64[h]")
    lines = [f"{hour},{row[2]},{row[0]}" for hour, row in zip(hours, w, strict=True)]
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "demands.csv")).write_text("\n".join(["time,2,0", *lines]))
        given = {
            "windows": dmac_gym.recording(w),
            "first rows": dmac_gym.recording(w, rows=slice(50, 300), windows=False, scale=-1),
            "dates": dmac_gym.recording(file, rows=slice("2025-01-03", "2025-01-12"), missing=0.1),
            "named": f"{file},windows,missing=0,scale=-1,rows=100..",
            "drawn": dmac_gym.drawn(ramps),
            "square": "square",
            "bursts": "bursts",
        }
        options = {"network": "path:3", "horizon": 20}
        found = {
            name: trace(gym.make_vec("dmac_gym/Mixed-v1", 3, disturbance=each, **options), 45)
            for name, each in given.items()
        }
    large = dmac_gym.recording(w, scale=30)  # so far from the tasks' power that they are scaled to it
    with warnings.catch_warnings(action="ignore"):
        result = dmac_gym.benchmark(network="path:3", tasks="Flawed-v1", disturbance=large)
    scores = [result[name].score for name in ("damped", "mpc", "learned-robust")]
    return found | {"benchmark, with learned": [result.power, *scores]}


def edge_vec_envs():
    found = {}
    for task, reward in (("Mixed-v1", "ends"), ("Flawed-v1", "local"), ("Delay-v1", "team")):
        envs = dmac_gym.learning.EdgeVecEnv(task, 2, reward=reward, horizon=12)
        found[f"{task} {reward}"] = sb3_trace(envs, 28)
    return found


def downhill(nodes, edges, edge_index, state):
    """A graph policy with memory, for arrays or tensors."""
    slope = edges[:, 1] + nodes[edge_index[0], 1] - nodes[edge_index[1], 1]
    state = slope if state is None else (state + slope) / 2
    return 0.1 * state, state


def scores():
    def learn(env, seed):
        return lambda seen: 0.05 * (seed + 1) * env.unwrapped.graph(seen)[1][:, 1]

    rivals = dmac_gym.benchmark().rows
    found = {f"rival {row.name}": [row.score, *row.scores.values()] for row in rivals}
    found["graph policy"] = [*dmac_gym.benchmark(dmac_gym.graph_policy(downhill)).scores.values()]
    found["seeds"] = dmac_gym.benchmark(train=learn, tasks="Flawed-v1", seeds=2).matrix.ravel().tolist()
    other = dmac_gym.benchmark("robust", tasks="Limit-v1", network="path:3")
    return found | {"another network, learned": [other[name].score for name in ("robust", "mpc", "learned")]}


def learn_to_control(env, seed):
    """A training function with a curve of two points."""

    def law(gain):
        return lambda seen: gain * (seed + 1) * env.unwrapped.graph(seen)[1][:, 1]

    env.unwrapped.report(law(0.01), 10)
    env.unwrapped.report(law(0.03), 20)
    return law(0.05)


def learn_to_push(env, seed):
    """Likewise, for Attack-v1. Column 6 is a sine of the time."""

    def law(gain):
        return lambda seen: gain * (seed + 1) * env.unwrapped.graph(seen)[0][:, 6] * np.linspace(-1, 0.5, 7)

    env.unwrapped.report(law(0.1), 10)
    env.unwrapped.report(law(0.2), 20)
    return law(0.4)


def figures(row):
    curve = [at[key] for at in row.curve for key in ("seed", "steps", "score")]
    arrays = digest(row.matrix, row.costs, row.optima)
    return [row.score, *row.interval, *arrays, *curve, *(row.shifted or {}).values()]


def benchmarks():
    """Both benchmarks' results, with their curves and the shifts."""
    shifted = dmac_gym.benchmark(train=learn_to_control, tasks="Mixed-v1", seeds=2, shift=True)
    pushing = dmac_gym.benchmark_adversary(train=learn_to_push, controllers=["minimax", "damped"], seeds=2)
    found = {f"shifted {row.name}": figures(row) for row in shifted.rows}
    found |= {f"pushing {row.name}": figures(row) for row in pushing.rows}
    found |= {f"adversary {row.name}": figures(row) for row in dmac_gym.benchmark_adversary("sine").rows}
    for task in ("Mixed-v1", "Flawed-v1"):  # the benchmark's figures for it are shipped, and these are played
        rows = dmac_gym.compare("ring:5", "learned-robust", task=task, episodes=2, horizon=30).rows
        found[f"learned-robust on {task}"] = [row.mean_cost for row in rows]
    return found


def simulator():
    import torch

    sim = dmac_gym.learning.Simulator(networks=["tree:7", "ring:4"], copies=2, horizon=30)
    gain, rows, state, seen, rewards = torch.ones(1, requires_grad=True), sim.reset(seed=3), None, [], []
    for _ in range(sim.horizon):
        actions, state = downhill(*rows, sim.edge_index, state)
        rows, reward = sim.step(gain * actions)
        seen.append(torch.cat([each.detach().ravel() for each in rows]))
        rewards.append(reward)
    torch.stack(rewards).mean().backward()
    tensors = torch.stack(seen), torch.stack(rewards).detach(), gain.grad, sim.batch, sim.edge_index
    return {"training": digest(*(each.numpy() for each in tensors))}


def flaws():
    found = {}
    for id_ in (CONTROL, ADVERSARY):
        found[id_] = trace(gym.make(id_, network="grid:2x3", horizon=7, **FLAWS))
        found[f"{id_} vector"] = trace(gym.make_vec(id_, 3, network="grid:2x3", horizon=7, **FLAWS))
    found["mixed"] = trace(gym.make_vec(CONTROL, 4, disturbance=["noise", "sine", "flip"], horizon=5))
    rows = dmac_gym.compare("tree:7", ["zero-shielded", "learned-shielded"], episodes=2, horizon=20).rows
    return found | {"learned, shielded": [row.mean_cost for row in rows]}


def attributes():
    made = {
        "game": gym.make(CONTROL).unwrapped,
        "task": gym.make("dmac_gym/Delay-v0").unwrapped,
        "vector task": gym.make_vec("dmac_gym/Delay-v0").unwrapped,
        "edges": dmac_gym.envs.edge_env(task="Delay"),
        "shield": dmac_gym.load_policy("zero-shielded", dmac_gym.load_network("path:2")),
        "attack": dmac_gym.analysis.attack("path:2", "zero", horizon=3, iterations=2),
        "-v1 task": gym.make("dmac_gym/Delay-v1").unwrapped,
        "adversary's task": gym.make("dmac_gym/Attack-v1").unwrapped,
        "two players": dmac_gym.envs.game_env(task="Mixed-v1"),
        "benchmark": dmac_gym.benchmark("zero", tasks="Mixed-v1"),
        "standing": dmac_gym.benchmark(tasks="Mixed-v1")["mpc"],
    }
    return {kind: {name: {} for name in dir(each) if name[0] != "_"} for kind, each in made.items()}


def comparisons():
    result = dmac_gym.compare("grid:2x3", CONTROLLERS, DISTURBANCES[1:], episodes=3, horizon=20, seed=2)
    other = dmac_gym.compare("tree:40", ["minimax", "hinf"], "sine", episodes=70, power=0.5, gamma=30)
    found = {
        f"{each.name} {row.controller} {row.disturbance}": [
            *(row.mean_cost, *row.mean_cost_interval, row.relative_cost),
            *(row.mean_energy, row.game_cost, row.gain),
        ]
        for each in (result, other)
        for row in each.rows
    }
    bounds = dataclasses.astuple(dmac_gym.analysis.bounds("tree:7", certify=True))
    return found | {"bounds": [*bounds[:4], bounds[5]]}


def attacks():
    return {
        name: dmac_gym.analysis.attack("tree:7", name, horizon=30, iterations=45).gain for name in CONTROLLERS
    }


def score_attacks():
    """The highest cost ÷ optimum that a short search finds."""
    attack = partial(dmac_gym.analysis.attack, "path:3", task="Mixed-v1", objective="score", horizon=20)
    names = ("zero", "damped", "robust-lqr", "minimax", "learned-robust")
    return {name: 1 / attack(name, iterations=60).score for name in names}


SEEDED = [episodes, tasks, v1_tasks, flaws, comparisons, scores, simulator]
SEEDED += [adversaries, own_pushes, benchmarks, edge_vec_envs]

if __name__ == "__main__":
    parts = (names, attributes, flags, keys, attacks, score_attacks, *SEEDED)
    record = {part.__name__: part() for part in parts}
    record["names"] |= training_names()
    record["episodes"] |= training_episodes()
    print(json.dumps(record))
