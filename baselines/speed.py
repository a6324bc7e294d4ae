"""Measures the speed figures of docs/speed.md, side by side in one run. Run it on an idle machine.

One row needs controlgym, which pins an old Gymnasium: pip install --no-deps controlgym
"""

import os
import subprocess
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import networkx as nx
import numpy as np
import typer
from common import Publish, hardware, markdown_table, report
from threadpoolctl import threadpool_limits

import dmac_gym
from dmac_gym import analysis

ENV = "dmac_gym/BufferNetwork-v0"
HORIZON = 100

Work = Callable[[], object]

MILLION_NODES = f"""
import gymnasium as gym, dmac_gym, resource, sys
env = gym.make("{ENV}", network="tree:1000000")
policy = dmac_gym.load_policy("minimax", env)
observation, _ = env.reset(seed=0)
for _ in range(20):
    observation = env.step(policy.predict(observation)[0])[0]
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
"""


class Figure(NamedTuple):
    work: str
    target: str
    measured: str
    met: bool | None


def per_step(*works: tuple[Work, int], rounds: int = 7) -> list[float]:
    """Median seconds per call of each `(work, calls)`. They take turns, so a slow spell hits all alike."""
    times = np.zeros((rounds + 1, len(works)))
    for row in times:
        for index, (work, calls) in enumerate(works):
            start = time.perf_counter()
            for _ in range(calls):
                work()
            row[index] = (time.perf_counter() - start) / calls
    return list(np.median(times[1:], axis=0))  # the first round warms up


def stepper(env: Any) -> Work:
    """One step, and the reset when it is due."""
    env.reset(seed=0)
    action = env.action_space.sample() / 100
    if isinstance(env, gym.vector.VectorEnv):
        return lambda: env.step(action)
    return lambda: env.step(action)[3] and env.reset()


def floor(nodes: int) -> Work:
    """Drawing a step's noise, and copying one observation."""
    rng, observation = np.random.default_rng(0), np.ones((nodes, len(dmac_gym.FEATURES)), np.float32)
    return lambda: (rng.standard_normal(nodes), observation.copy())


def duration(seconds: float) -> str:
    unit, scale = next((u, s) for u, s in (("s", 1), ("ms", 1e-3), ("µs", 0)) if seconds >= s)
    return f"{seconds / (scale or 1e-6):.3g} {unit}"


def ratio(work: str, ours: float, theirs: float, most: float, of: str) -> Figure:
    measured = f"{ours / theirs:.2f} ({duration(ours)} against {duration(theirs)})"
    return Figure(work, f"≤ {most:g} × {of}", measured, ours <= most * theirs)


def timed(work: Work) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def python(*arguments: str) -> str:
    return subprocess.run([sys.executable, *arguments], check=True, capture_output=True, text=True).stdout


def steps() -> Iterator[Figure]:
    small = stepper(gym.make(ENV, network="tree:7"))
    ours, theirs = per_step((small, 2000), (stepper(gym.make("Pendulum-v1")), 2000), rounds=51)
    yield ratio("7 nodes, one step", ours, theirs, 0.5, "Pendulum-v1")
    yield against_controlgym(1)
    yield against_controlgym(os.cpu_count() or 1)
    for nodes, calls, rounds in ((10**4, 5 * HORIZON, 7), (10**6, HORIZON, 3)):
        env = gym.make(ENV, network=f"tree:{nodes}")
        predict, (observation, _) = dmac_gym.load_policy("minimax", env).predict, env.reset(seed=0)
        works = (stepper(env), floor(nodes), lambda: predict(observation))  # noqa: B023
        ours, least, policy = per_step(*((work, calls) for work in works), rounds=rounds)
        yield ratio(f"{nodes:,} nodes, one step", ours, least, 2, "floor")
        yield ratio(f"{nodes:,} nodes, `MinimaxAdaptive.predict`", policy, ours, 1, "the step")
    for copies, nodes, most in ((1024, 7, 3), (64, 10**4, 2)):
        batch = stepper(gym.make_vec(ENV, num_envs=copies, network=f"tree:{nodes}"))
        ours, least = per_step((batch, HORIZON + 1), (floor(copies * nodes), HORIZON))
        # The call that only resets is counted in the time, but not as a step.
        yield ratio(
            f"{copies:,} copies of {nodes:,} nodes", ours * (HORIZON + 1) / HORIZON, least, most, "floor"
        )


def against_controlgym(cores: int) -> Figure:
    """Our step takes one core. Its matrix products take as many as they are given."""
    work, target = f"1,000 nodes, against controlgym on {cores} core{'s' * (cores > 1)}", "≥ 150 × faster"
    env: Any = gym.make(ENV, network="tree:1000")
    ours, network = stepper(env), env.unwrapped.network
    n, m = network.n_nodes, network.n_edges
    with warnings.catch_warnings():  # its import turns warnings into errors
        try:
            import controlgym
        except ImportError:
            return Figure(work, target, "skipped: controlgym is not installed", None)
        warnings.simplefilter("ignore")
        dense = controlgym.make("toy")
    # The same plant, with z = (x, u) as its output and x as its observation.
    vars(dense).update(
        A=np.diag(env.unwrapped.a),
        B1=np.eye(n),
        B2=network.input_matrix.toarray(),
        C=np.eye(n),
        C1=np.eye(n + m, n),
        D11=np.zeros((n + m, n)),
        D12=np.eye(n + m, m, -n),
        D21=np.zeros((n, n)),
        Q=np.eye(n),
        R=np.eye(m),
        S=np.zeros((n, m)),
        n_state=n,
        n_action=m,
        n_disturbance=n,
        n_observation=n,
    )
    rng, action = np.random.default_rng(0), np.full(m, 0.01)
    # It is never reset: its reset factorises a dense covariance, and counting that would be unfair to it.
    vars(dense).update(state=np.zeros(n), step_count=0)
    with threadpool_limits(cores):
        mine, other = per_step(
            (ours, 50 * HORIZON), (lambda: dense.step(action, rng.normal(0, 0.3, n)), HORIZON)
        )
    return Figure(
        work, target, f"{other / mine:.0f} ({duration(mine)} against {duration(other)})", other >= 150 * mine
    )


def large_jobs() -> Iterator[Figure]:
    printed: list[str] = []
    seconds = timed(lambda: printed.append(python("-c", MILLION_NODES)))
    gigabytes = int(printed[0]) / 1e9
    work, measured = (
        "10⁶ nodes: load, make, reset, 20 minimax steps",
        f"{duration(seconds)}, {gigabytes:.2f} GB",
    )
    yield Figure(work, "< 30 s, < 1 GB", measured, seconds < 30 and gigabytes < 1)
    for name, source in (
        ("grid", "grid:316x317"),
        ("random 4-regular graph", nx.random_regular_graph(4, 10**5, 0)),
    ):
        network = dmac_gym.load_network(source)
        seconds = timed(lambda: analysis.lower_bound(network))  # noqa: B023
        yield Figure(f"lower bound, 10⁵-node {name}", "< 15 s", duration(seconds), seconds < 15)
    for nodes, most in ((31, 5), (1000, 60)):
        analysis.attack("path:2", "minimax", iterations=2)
        seconds = timed(lambda: analysis.attack(f"tree:{nodes}", "minimax"))  # noqa: B023
        yield Figure(
            f"attack on minimax, {nodes:,} nodes", f"about {most} s", duration(seconds), seconds < most
        )


def start_up() -> Iterator[Figure]:
    starts = {"import dmac_gym": ("-c", "import dmac_gym"), "dmac-gym --help": ("-m", "dmac_gym", "--help")}
    for name, arguments in starts.items():
        (seconds,) = per_step((lambda: python(*arguments), 1))  # noqa: B023
        yield Figure(f"`{name}`", "< 1 s", duration(seconds), seconds < 1)


def growth() -> Iterator[Figure]:
    def measure(nodes: int, episodes: int, horizon: int) -> tuple[float, int]:
        network = dmac_gym.load_network(f"tree:{nodes}")  # it keeps its lower bound, which is timed above

        def run() -> None:
            dmac_gym.compare(network, "minimax", "noise", episodes=episodes, horizon=horizon, progress=False)

        (seconds,) = per_step((run, 1), rounds=3)
        tracemalloc.start()
        run()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return seconds, peak

    seconds, peak = measure(50_000, 2, HORIZON)
    yield Figure("`compare`: 50,000 nodes, 2 episodes", "", f"{duration(seconds)}, {peak / 1e6:.0f} MB", None)
    larger = {
        "nodes": (500_000, 2, HORIZON),
        "episodes": (50_000, 20, HORIZON),
        "steps": (50_000, 2, 10 * HORIZON),
    }
    for name, size in larger.items():
        later, higher = measure(*size)
        measured = f"{later / seconds:.1f} × the time, {higher / peak:.1f} × the memory"
        yield Figure(
            f"`compare`: 10 × the {name}",
            "linear" if name == "nodes" else "linear, same memory",
            measured,
            None,
        )


def main(publish: Publish = False) -> None:
    rows = []
    # The large jobs go first: a child's peak memory starts from its parent's.
    for part in (large_jobs, steps, start_up, growth):
        for figure in part():
            print(f"measured: {figure.work}", file=sys.stderr)
            rows.append([*figure[:3], "" if figure.met is None else "yes" if figure.met else "**no**"])
    table = markdown_table(["work", "target", "measured", "met"], rows)
    report(f"{hardware()}\n\n{table}", "docs/speed.md", "speed", publish)


if __name__ == "__main__":
    typer.run(main)
