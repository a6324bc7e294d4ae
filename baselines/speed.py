"""Measures the speed figures of docs/speed.md, side by side in one run. Run it on an idle machine.

One row needs controlgym, which pins an old Gymnasium: pip install --no-deps controlgym
"""

import json
import os
import runpy
import subprocess
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import typer
from common import Publish, hardware, markdown_table, report
from threadpoolctl import threadpool_limits

import dmac_gym
from dmac_gym import analysis

PACKAGE = Path(dmac_gym.__file__).parent.parent
# Another checkout is timed only on what it has.
HAS_BENCHMARK, HAS_ADVERSARIES = (hasattr(dmac_gym, name) for name in ("benchmark", "benchmark_adversary"))
HAS_SCENARIOS = hasattr(dmac_gym, "Scenario")
EDGE_ATTACK, QUICK_ATTACK = "`attack` on the score of `training/edge_ppo.py`", "that, with `effort=0.05`"
ENV = "dmac_gym/BufferNetwork-v0"
HORIZON = 100
FLAWS: dict[str, Any] = {"sensor_noise": 0.5, "delay": 3, "flow_limit": 0.5, "drift": 0.05}
COMMANDS = [
    "--help",
    "compare",
    "compare tree:500",
    "compare tree:10000",
    "compare --attack",
    "attack",
    "attack tree:1000",
    "bounds",
    *["benchmark", "benchmark --controller learned-graph-pooled"] * HAS_BENCHMARK,
    *["attack --task Mixed-v1 --controller learned-graph --objective score"] * HAS_ADVERSARIES,
    *["benchmark-adversary", "benchmark-adversary --adversary none"] * HAS_ADVERSARIES,
]
MOST_NODES, GROWTH_NODES = 10**6, 50_000
LARGE = ["tree:1000000", "grid:1000x1000"]
WARM_UP = ("-m", "dmac_gym", "compare", "tree:200", "--episodes=1", "--horizon=3", "--attack")  # it compiles

Work = Callable[[], object]

LOWER_BOUND = """
import dmac_gym, sys, time
from dmac_gym.analysis import lower_bound
lower_bound("grid:60x60")
network, start = dmac_gym.load_network(sys.argv[1]), time.perf_counter()
lower_bound(network)
print(time.perf_counter() - start)
"""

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
    seconds: float
    beside: str = ""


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
    return lambda: (outcome := env.step(action))[2] | outcome[3] and env.reset()


def floor(nodes: int) -> Work:
    """Drawing a step's noise, and copying one observation."""
    rng, observation = np.random.default_rng(0), np.ones((nodes, len(dmac_gym.FEATURES)), np.float32)
    return lambda: (rng.standard_normal(nodes), observation.copy())


def duration(seconds: float) -> str:
    unit, scale = next((u, s) for u, s in (("s", 1), ("ms", 1e-3), ("µs", 0)) if seconds >= s)
    return f"{seconds / (scale or 1e-6):.3g} {unit}"


def ratio(work: str, ours: float, theirs: float, of: str) -> Figure:
    return Figure(work, ours, f"{ours / theirs:.2f} × {of} ({duration(theirs)})")


def timed(work: Work) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def python(*arguments: str, package: Path = PACKAGE) -> str:
    """A new process, in which `dmac_gym` is the one in this folder."""
    command = [sys.executable, *arguments]
    return subprocess.run(command, check=True, capture_output=True, text=True, cwd=package).stdout


def predictor(source: Any, env: Any) -> Work:
    """One `predict`, in the middle of an episode."""
    policy, observation, state = dmac_gym.load_policy(source, env), env.reset(seed=0)[0], None
    for _ in range(20):
        action, state = policy.predict(observation, state)
        observation = env.step(action)[0]
    return lambda: policy.predict(observation, state)


def small_steps() -> Iterator[Figure]:
    def make(**flaws: Any) -> Any:
        return gym.make(ENV, network="tree:7", **flaws)

    names = [spec.id for spec in gym.registry.values() if spec.namespace == "dmac_gym" and spec.kwargs]
    tasks = [stepper(gym.make(name)) for name in names]
    works = [
        stepper(gym.make("Pendulum-v1")),
        stepper(make()),
        stepper(make(**FLAWS)),
        predictor("minimax", make()),
    ]
    pendulum, ours, flawed, minimax, *others = per_step(*((work, 2000) for work in works + tasks), rounds=15)
    yield ratio("7 nodes", ours, pendulum, "Pendulum-v1")
    yield ratio("7 nodes, all four flaws", flawed, ours, "flawless")
    yield ratio("7 nodes, `minimax`'s `predict`", minimax, ours, "the step")
    for task, seconds in zip(names, others, strict=True):
        yield ratio(f"7 nodes, `{task.partition('/')[2]}`", seconds, pendulum, "Pendulum-v1")


def game_steps() -> Iterator[Figure]:
    env = dmac_gym.envs.game_env(task="Mixed-v1")
    env.reset(seed=0)
    actions = {agent: env.action_space(agent).sample() / 100 for agent in env.agents}
    works = (lambda: env.step(actions) if env.agents else env.reset(), stepper(gym.make("dmac_gym/Mixed-v1")))
    both, one = per_step(*((work, 2000) for work in works))
    yield ratio("7 nodes, both sides of `Mixed-v1`", both, one, "one side")


def edge_steps() -> Iterator[Figure]:
    from dmac_gym.learning import EdgeVecEnv

    edges, native = EdgeVecEnv("Mixed-v1", 64), stepper(gym.make_vec("dmac_gym/Mixed-v1", 64))
    actions = np.full((len(edges.reset()), 1), 0.01, np.float32)
    ours, theirs = per_step((partial(edges.step, actions), 5 * HORIZON), (native, 5 * (HORIZON + 1)))
    yield ratio("`EdgeVecEnv`, one of 64 copies of 7 nodes", ours / 64, theirs / 64, "the native vector's")


def shields() -> Iterator[Figure]:
    for nodes, calls in ((7, 2000), (10**4, 2 * HORIZON)):
        make = partial(gym.make, ENV, network=f"tree:{nodes}")
        policies = [
            predictor(f"minimax{suffix}", make())
            for suffix in ("", "-shielded", "-pooled")[: 2 + HAS_BENCHMARK]
        ]
        ours, bare, *shielded = per_step(*((work, calls) for work in (stepper(make()), *policies)))
        for kind, seconds in zip(("local", "pooled"), shielded, strict=False):
            yield ratio(f"{nodes:,} nodes, the {kind} shield's own work", seconds - bare, ours, "the step")


def large_steps() -> Iterator[Figure]:
    yield against_controlgym(os.cpu_count() or 1)
    for nodes, calls, rounds in ((10**4, 3 * HORIZON, 7), (MOST_NODES, HORIZON, 3)):
        make = partial(gym.make, ENV, network=dmac_gym.load_network(f"tree:{nodes}"))
        works = (stepper(make()), floor(nodes), stepper(make(**FLAWS)), predictor("minimax", make()))
        ours, least, flawed, policy = per_step(*((work, calls) for work in works), rounds=rounds)
        yield ratio(f"{nodes:,} nodes", ours, least, "the floor")
        yield ratio(f"{nodes:,} nodes, all four flaws", flawed, ours, "flawless")
        yield ratio(f"{nodes:,} nodes, `minimax`'s `predict`", policy, ours, "the step")
    make = partial(gym.make, ENV, network="tree:10000")
    ours, learned = per_step((stepper(make()), 2 * HORIZON), (predictor("learned", make()), 2 * HORIZON))
    yield ratio("10,000 nodes, `learned`'s `predict`", learned, ours, "the step")
    if HAS_BENCHMARK:
        graph, learned = per_step(*((predictor(name, make()), 30) for name in ("learned-graph", "learned")))
        yield ratio("10,000 nodes, `learned-graph`'s `predict`", graph, learned, "`learned`'s")
    yield from shields()
    for copies, nodes in ((1024, 7), (64, 10**4)):
        batch = stepper(gym.make_vec(ENV, num_envs=copies, network=f"tree:{nodes}"))
        ours, least = per_step((batch, HORIZON + 1), (floor(copies * nodes), HORIZON))
        # The call that only resets is counted in the time, but not as a step.
        yield ratio(
            f"{copies:,} copies of {nodes:,} nodes", ours * (HORIZON + 1) / HORIZON, least, "the floor"
        )


def mpc_steps() -> Iterator[Figure]:
    def make(nodes: int) -> Any:
        return gym.make(ENV, network=dmac_gym.load_network(f"tree:{nodes}", candidates="slow"), initial_std=0)

    ours, task = per_step((predictor("mpc", make(7)), 500), (stepper(gym.make("dmac_gym/Mixed-v0")), 2000))
    yield ratio("7 nodes, `mpc`'s `predict`", ours, task, "a task's step")
    if hasattr(dmac_gym, "guarded"):
        names = ("mpc", "minimax", "minimax-guarded")
        mpc, bare, guarded = per_step(*((predictor(name, make(7)), 500) for name in names))
        yield ratio("7 nodes, the guard's own work", guarded - bare, mpc, "`mpc`'s `predict`")
    env, w = make(10**4), np.random.default_rng(0).normal(size=(HORIZON, 10**4))
    predict, plant = predictor("mpc", env), env.unwrapped
    ours, episode = per_step((predict, 3), (partial(analysis.hindsight_cost, plant.network, plant.a, w), 1))
    yield ratio("10,000 nodes, `mpc`'s `predict`", ours, episode, "an episode's `hindsight_cost`")


def edge_model() -> Any:
    learn = runpy.run_path(str(PACKAGE / "training" / "edge_ppo.py"))["learn"]
    return learn(gym.make("dmac_gym/Mixed-v1"), 0)


def attacks() -> Iterator[Figure]:
    """The attack on the score of the README's recipe. A checkout with no `effort` runs only the default."""
    attack = partial(analysis.attack, "tree:7", edge_model(), task="Mixed-v1", objective="score")
    attack(horizon=5, iterations=3)  # it compiles
    runs = {EDGE_ATTACK: attack} | ({QUICK_ATTACK: partial(attack, effort=0.05)} if HAS_SCENARIOS else {})
    for work, run in runs.items():
        start, found = time.perf_counter(), run()
        yield Figure(work, time.perf_counter() - start, f"it finds a worst score of {found.score:.3f}")


def against_controlgym(cores: int) -> Figure:
    """Our step takes one core. Its matrix products take as many as they are given."""
    env: Any = gym.make(ENV, network="tree:1000")
    ours, network = stepper(env), env.unwrapped.network
    n, m = network.n_nodes, network.n_edges
    with warnings.catch_warnings():  # its import turns warnings into errors
        try:
            import controlgym
        except ImportError:
            return Figure("1,000 nodes", per_step((ours, 50 * HORIZON))[0], "controlgym is not installed")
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
    return Figure("1,000 nodes", mine, f"{other / mine:.0f} × as fast as controlgym ({duration(other)})")


def commands() -> Iterator[Figure]:
    printed: list[str] = []
    seconds = timed(lambda: printed.append(python("-c", MILLION_NODES)))
    work = "10⁶ nodes: load, make, reset, 20 steps of `minimax`"
    yield Figure(work, seconds, f"{int(printed[0]) / 1e9:.2f} GB at the peak")
    yield Figure("`import dmac_gym`", per_step((lambda: python("-c", "import dmac_gym"), 1))[0])
    python(*WARM_UP)
    for line in COMMANDS:
        yield Figure(f"`dmac-gym {line}`", timed(partial(python, "-m", "dmac_gym", *line.split())))
    for spec in LARGE:
        yield Figure(f"`lower_bound` of `{spec}`", float(python("-c", LOWER_BOUND, spec)))
    w = np.random.default_rng(0).normal(size=(HORIZON, 10**4))
    network = dmac_gym.load_network("tree:10000")
    (seconds,) = per_step((lambda: analysis.hindsight_cost(network, network.highest, w), 1), rounds=3)
    yield Figure("`hindsight_cost`, one episode of 10,000 nodes", seconds)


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

    seconds, peak = measure(GROWTH_NODES, 2, HORIZON)
    work = f"`compare`, one cell: {GROWTH_NODES:,} nodes, 2 episodes"
    yield Figure(work, seconds, f"{peak / 1e6:.0f} MB at the peak")
    larger = {
        "nodes": (10 * GROWTH_NODES, 2, HORIZON),
        "episodes": (GROWTH_NODES, 20, HORIZON),
        "steps": (GROWTH_NODES, 2, 10 * HORIZON),
    }
    for name, size in larger.items():
        later, higher = measure(*size)
        measured = f"{later / seconds:.1f} × the time, {higher / peak:.1f} × the memory"
        yield Figure(f"that, with 10 × the {name}", later, measured)


def measure_all() -> Iterator[Figure]:
    # The commands go first: a child's peak memory starts from its parent's.
    parts = [
        commands,
        growth,
        *[attacks] * HAS_ADVERSARIES,
        small_steps,
        *[game_steps, edge_steps] * HAS_ADVERSARIES,
        large_steps,
    ]
    for figure in chain.from_iterable(part() for part in parts + [mpc_steps] * HAS_BENCHMARK):
        print(*figure, file=sys.stderr)
        yield figure


def main(publish: Publish = False, against: Path | None = None, raw: bool = False) -> None:
    """`--against FOLDER` also prints each time ÷ another checkout's. `--raw` prints only the seconds."""
    figures = list(measure_all())
    if raw:
        print(json.dumps({figure.work: figure.seconds for figure in figures}))
        return
    rows = [[work, duration(seconds), beside] for work, seconds, beside in figures]
    headers = ["work", "time", "beside it"]
    first_step = next(k for k, figure in enumerate(figures) if figure.work == "7 nodes")
    report(f"{hardware()}\n\n{markdown_table(headers, rows[first_step:])}", "docs/speed.md", "steps", publish)
    report(markdown_table(headers, rows[:first_step]), "docs/speed.md", "commands", publish)
    if against is not None:
        os.environ["PYTHONPATH"] = str(against.resolve())
        other = json.loads(python(str(Path(__file__).resolve()), "--raw", package=against))
        if EDGE_ATTACK in other:  # with no quick attack of its own, its default one is the yardstick
            other.setdefault(QUICK_ATTACK, other[EDGE_ATTACK])
        rows = [[work, f"{seconds / other[work]:.3f}"] for work, seconds, _ in figures if work in other]
        print(markdown_table(["work", f"time ÷ that of {against}"], rows))


if __name__ == "__main__":
    typer.run(main)
