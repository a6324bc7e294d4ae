"""What training against adversaries gains: `learned-robust`, its recipe over three seeds, and PPO's version.

It takes about two hours on one core, or five with --train, and resumes from its folder.
"""

import shutil
import sys
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer
from common import CURVES, RESULTS, ROOT, Publish, markdown_table, report
from rivals import STRONG_EFFORT

from dmac_gym import analysis, benchmark, load_network, shielded
from dmac_gym.evaluation.benchmark import suite
from dmac_gym.evaluation.episodes import Figures
from dmac_gym.evaluation.jobs import Job, finish
from dmac_gym.evaluation.parallel import open_executor
from dmac_gym.evaluation.tables import write_csv
from dmac_gym.evaluation.trials import Trial
from dmac_gym.learning import train_seeds
from dmac_gym.policies.sources import policy_source
from dmac_gym.tasks.table import TASKS

sys.path += [str(ROOT / "training"), str(ROOT / "examples")]
import learned_robust

OUT, SEEDS, STEPS = ROOT / "runs" / "robust-training", range(3), learned_robust.STEPS
KEPT, CURVE = RESULTS / "robust-seeds", CURVES / "learned_robust.csv"
POLICY, LOOSER = "learned-robust", 1.2
ATTACK_SEEDS = range(3)  # one attack can miss the pooled shield's narrow weakness


def attack(network: str = "tree:7", **rules: Any) -> suite.WorstScore:
    return suite.worst_score_trial(load_network(network, candidates="slow"), **rules)


USUAL = attack()
STRONG = replace(USUAL, effort=STRONG_EFFORT)
LONG = attack(horizon=400)
GAIN = suite.attack_trials(suite.standard_network())[0]
ELSEWHERE = {
    "`grid:3x3`": attack("grid:3x3"),
    "`random-tree:12`": attack("random-tree:12"),
    "`Delay-v1`": attack(**TASKS["Delay-v1"].flaws),
}


def measured(policies: Sequence[Any], trial: Trial, executor: Executor | None) -> list[Figures]:
    jobs = [Job(policy_source(each), [trial]) for each in policies]
    finish(jobs, OUT, None, executor, trial.name)
    return [job.found[trial.name] for job in jobs]


def worst_scores(policies: Sequence[Any], trial: Trial, executor: Executor | None) -> list[float]:
    """One whose levels overflowed has 0."""
    return [each.get("score", 0.0) for each in measured(policies, trial, executor)]


def text(figures: Iterable[float]) -> str:
    return " / ".join(f"{figure:.3f}" for figure in figures)


def recipe_line(policies: Sequence[Any], strongly: bool, executor: Executor | None) -> list[str]:
    results = [benchmark(policy, out=OUT / "scores") for policy in policies]
    scores = [each.score for each in results], [each.scores[suite.FLAWLESS] for each in results]
    usual, long = (worst_scores(policies, trial, executor) for trial in (USUAL, LONG))
    strong = map(min, usual, worst_scores(policies, STRONG, executor)) if strongly else ()
    least = analysis.lower_bound(GAIN.episodes.network)
    gains = (f"{at['gain'] / least:.2f}" + "+" * at["growing"] for at in measured(policies, GAIN, executor))
    return [*map(text, (*scores, usual, strong, long)), " / ".join(gains)]


def seeds_of(role: str) -> dict[int, Path]:
    """Where each seed's policy is kept. The game's first seed is not here, since it is `learned-robust`."""
    return {seed: KEPT / f"{role}-seed-{seed}.npz" for seed in SEEDS[role == "game" :]}


def retrain(executor: Executor | None) -> None:
    game, curves = learned_robust.options(0, STEPS), []
    for options in (game, replace(game, role="controller", objective="gain")):
        files = seeds_of(options.role)
        runs = train_seeds(options, OUT / options.role, [*files], executor=executor, resume=True)
        for (seed, file), run in zip(files.items(), runs, strict=True):
            shutil.copyfile(run.policies["controller"], file)
            about = {"role": options.role, "seed": seed}
            curves += [{**about, "samples": at["steps"], **at["controller"]} for at in run.history]
    write_csv(CURVE, curves)


def recipe_table(executor: Executor | None) -> str:
    game, alone = (list(seeds_of(role).values()) for role in ("game", "controller"))
    lines = [
        ["`training/learned_robust.py`", *recipe_line([POLICY, *game], True, executor)],
        ["without the adversary", *recipe_line(alone, False, executor)],
    ]
    attacks = "worst score", "10 × the effort", "over 400 steps", "attacked gain"
    return markdown_table(["seeds 0 / 1 / 2", "score", "`Mixed`", *attacks], lines)


def shipped(trial: Trial) -> dict[str, Any]:
    """By their rows' names. The looser shield's promise depends on the trial's network."""
    looser = shielded(POLICY, pooled=True, gamma=LOOSER * analysis.lower_bound(trial.episodes.network))
    return {
        f"`{POLICY}`": POLICY,
        f"`{POLICY}-pooled`": f"{POLICY}-pooled",
        f"that, with `gamma` at {LOOSER} × the bound": looser,
        "`learned-graph`": "learned-graph",
        "`robust-lqr`": "robust-lqr",
    }


def shipped_table(executor: Executor | None) -> str:
    policies = shipped(USUAL)
    result = benchmark(policies, out=OUT / "scores")
    columns = [[result[name].score for name in policies]]
    for trial in (USUAL, *ELSEWHERE.values()):
        seeded = (replace(trial, episodes=replace(trial.episodes, seed=seed)) for seed in ATTACK_SEEDS)
        found = (worst_scores([*shipped(trial).values()], each, executor) for each in seeded)
        columns.append([*map(min, zip(*found, strict=True))])
    lines = [[name, *(text([column[k]]) for column in columns)] for k, name in enumerate(policies)]
    return markdown_table(
        ["controller", "score", "worst score", *(f"on {name}" for name in ELSEWHERE)], lines
    )


def ppo_table(executor: Executor | None) -> str:
    methods = {
        "against adversaries": "train_both_sides:against_adversaries",
        "plain": "train_both_sides:plain",
    }
    lines = []
    for name, method in methods.items():
        result = benchmark(
            train=method, tasks=suite.FLAWLESS, seeds=SEEDS, out=OUT / "ppo", executor=executor
        )
        if result.errors or result.models is None:
            raise RuntimeError(result.errors)
        models = [next(result.models.glob(f"*seed-{seed}.zip")) for seed in SEEDS]
        lines.append([name, text(result.matrix[:, 0]), text(worst_scores(models, USUAL, executor))])
    return markdown_table(["default PPO, seeds 0 / 1 / 2", "score on `Mixed`", "worst score"], lines)


TABLES = {"robust-recipe": recipe_table, "robust-shipped": shipped_table, "robust-ppo": ppo_table}


def main(
    table: Annotated[list[str] | None, typer.Option(help=f"Only these of: {', '.join(TABLES)}.")] = None,
    train: Annotated[bool, typer.Option(help="First replace the kept seeds and their curve.")] = False,
    jobs: int = 1,
    publish: Publish = False,
) -> None:
    with open_executor(jobs) as executor:
        if train:
            retrain(executor)
        for name in table or TABLES:
            report(TABLES[name](executor), "docs/results.md", name, publish)


if __name__ == "__main__":
    typer.run(main)
