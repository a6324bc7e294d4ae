"""The scripts in baselines/ run, at small sizes. A figure that no size changes must be the published one."""

import csv
import json
import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import fmean
from types import SimpleNamespace

import pytest
import typer.main
from matplotlib.figure import Figure
from PIL import Image
from script_fixtures import ROOT, place_of, rows_in

from dmac_gym import analysis, benchmark
from dmac_gym.cli import app
from dmac_gym.evaluation import trials
from dmac_gym.evaluation.benchmark import suite
from dmac_gym.evaluation.benchmark.records import read_records
from dmac_gym.evaluation.benchmark.rivals import FOLDER
from dmac_gym.game.scenario import checked, taken
from dmac_gym.policies.sources import policy_source

RESULTS, CURVES = "docs/results.md", ROOT / "baselines" / "results" / "curves"


def lines_of(file):
    return list(csv.DictReader(file.read_text().splitlines()))


@pytest.fixture
def quick_benchmark(monkeypatch):
    """Its episodes stay as they are. Its attack is short, and it writes no report."""
    monkeypatch.setattr(suite, "ATTACK_STEPS", 6)
    monkeypatch.setattr(trials, "Search", partial(trials.Search, iterations=2))
    monkeypatch.setattr(suite, "Search", partial(suite.Search, iterations=3))
    monkeypatch.setattr("dmac_gym.evaluation.benchmark.report.write_report", lambda *_: None)


def test_a_report_replaces_only_its_own_place_and_only_when_it_is_published(script, tmp_path, capsys):
    common, page = script("baselines/common.py", ROOT=tmp_path), tmp_path / "page.md"
    page.write_text(before := "<!-- a -->\nold\n<!-- end -->\nprose\n<!-- b -->\nold\n<!-- end -->\n")
    common.report(r"new \*", "page.md", "a", publish=False)
    assert (page.read_text(), capsys.readouterr().out) == (before, "new \\*\n\n")
    common.report(r"new \*", "page.md", "a", publish=True)
    assert page.read_text() == before.replace("old", "new \\*\n", 1)
    with pytest.raises(ValueError, match="0 places marked <!-- c -->"):
        common.report("new", "page.md", "c", publish=True)


@pytest.mark.slow
def test_the_leaderboard_has_the_published_figures(script, tables, published, tmp_path):
    script("baselines/guard_costs.py", SHARES=[0.9])
    script("baselines/leaderboard.py").main(["zero", "minimax", "mpc-guarded"], out=tmp_path)
    assert [row[0] for row in tables["README", "leaderboard"][1:]] == ["mpc-guarded", "zero", "minimax"]
    assert len(tables) == 5
    for (page, table), rows in tables.items():
        then = published("README.md" if page == "README" else RESULTS, table)
        assert all(then[name] == rest for name, *rest in rows), table
    assert Image.open(tmp_path / "leaderboard.png").width > 600


@pytest.mark.slow
def test_no_rivals_worst_score_is_found_below_its_proof_or_above_the_ceiling():
    result, proofs = benchmark(attack="all"), 0
    for task in result.tasks:
        ceiling = analysis.score_bounds(result.network, task=task)[1]
        for row in result.rows:
            proved = (row.proved_scores or {}).get(task) or 0
            most, proofs = 1 if row.name == "mpc-oracle" else ceiling, proofs + bool(proved)
            assert proved <= row.worst_scores[task] <= most, (row.name, task)
    assert proofs == 4 * len(["zero", "robust-lqr", "cautious", "mpc-guarded"])


@pytest.mark.slow
def test_the_guards_costs_are_the_published_ones(script, tables, published):
    script(
        "baselines/guard_costs.py", POLICIES=["zero"], SHARES=[0.9], water_network=lambda _: "path:3"
    ).main()
    for table, length in {"guard-costs": 4, "promises": 2}.items():
        assert len(rows := tables["guard", table]) == length
        assert all(published("docs/guard.md", table)[name] == rest for name, *rest in rows)


@pytest.mark.slow
def test_the_bounds_are_the_published_ones(script, tables):
    few = {"CERTIFIED": [("tree:31", None)], "LARGER": [], "LAWS": ["cautious"]}
    script("baselines/bounds_tables.py", **few).main()
    for (_, table), rows in tables.items():
        then = rows_in(re.sub(r"[\d.]+ s", "", place_of("docs/bounds.md", table)))
        assert len(rows) > 1 and all(
            [re.sub(r" ?[\d.]+ s", "", each) for each in row] in then for row in rows
        )


@pytest.mark.slow
def test_the_tutorials_page_gets_what_its_code_prints(script, tmp_path):
    pytest.importorskip("nbformat")
    page = tmp_path / "page.md"
    page.write_text(
        "a\n\n```python\nx = 2\n```\n\n![b](c.png)\n\n```python\nprint(x)\n```\n\n```text\nold\n```\n"
    )
    before = page.read_text()
    script("baselines/tutorial_page.py", PAGE=page).main(publish=True)
    assert page.read_text() == before.replace("old", "2")
    cells = json.loads(page.with_suffix(".ipynb").read_bytes())["cells"]
    assert [cell["source"] for cell in cells] == [["a"], ["x = 2"], ["print(x)"]]


@pytest.mark.slow
def test_a_users_scenario_lowers_a_rivals_worst_score(script, quick_benchmark, monkeypatch, tmp_path):
    record = read_records()["damped"]
    checked(taken(record.scenario, int(record.harm.argmax()))).save(file := tmp_path / "worse.json")
    monkeypatch.setattr(suite, "_records_for", lambda _: [])
    rivals, trial = script("baselines/rivals.py"), suite.worst_score_trial(suite.standard_network())
    usual, lowered = (
        rivals.strengthened(trial, "damped", each).run(policy_source("damped")) for each in ([], [file])
    )
    assert lowered["score"] <= 1.001 / record.harm.max() < usual["score"]


@pytest.mark.slow
def test_the_rivals_costs_come_out_as_they_are_shipped(script, tmp_path):
    rivals = script("baselines/rivals.py", RIVALS=["lqr"], BENCHMARK_TASKS=["Delay-v1"], shipped_figures=dict)
    rivals.main(attack=False, out=tmp_path / "rivals.json")
    made, shipped = (json.loads((folder / "rivals.json").read_text()) for folder in (tmp_path, FOLDER))
    assert made | {"figures": None} == shipped | {"figures": None}
    assert [*made["figures"]] == ["hindsight", "lqr"]
    for name, tasks in made["figures"].items():
        then = shipped["figures"][name]["Delay-v1"]
        now = tasks["Delay-v1"]
        assert now["cost"] == [pytest.approx(each, rel=1e-6) for each in then["cost"]]
        assert now["told_truth"] == then["told_truth"] == (name == "lqr")


@pytest.mark.slow
def test_each_learner_is_trained_once_and_set_beside_the_published_rivals(
    script, tables, published, monkeypatch, tmp_path
):
    runs, trained = script("baselines/learner_runs.py", SEEDS=1, STRONG_EFFORT=0.02), []
    monkeypatch.setattr(suite, "worst_score_trial", partial(quickly, suite.worst_score_trial))
    for name in ("PPO", "SAC", "RecurrentPPO"):
        monkeypatch.setattr(getattr(runs, name), "learn", lambda model, *_: model)
    monkeypatch.setattr(runs.evolution.learn, "__defaults__", (1,))
    monkeypatch.setattr(runs.robust_evolution.learn, "__defaults__", (1, 2))
    monkeypatch.setattr(runs, "measured", lambda run, real=runs.measured: trained.append(run) or real(run))
    learners = script("baselines/learners.py", HELD_OUT=["path:2", "path:3"])
    learners.main(out=tmp_path)
    assert len(trained) == len({*trained}) and {run.learner for run in trained} == {*runs.LEARNERS}
    for table, (page, _) in learners.TABLES.items():
        now, then = {name: rest for name, *rest in tables[Path(page).stem, table]}, published(page, table)
        assert [*now] == [*then]
        assert all(now[name] == then[name] for name in now.keys() & {"mpc", "damped", "zero", "cautious"})
    mixed = {row[0]: row[3] for row in tables["results", "v1-learners"]}
    for name, train in {
        "default PPO, 200,000 steps": runs.ppo,
        "training/evolution.py": runs.evolution.learn,
    }.items():
        assert mixed[name] == f"{benchmark(train=train, tasks='Mixed-v1').score:.3f}"
    assert lines_of(tmp_path / "evolution.csv")[0].keys() == lines_of(CURVES / "evolution.csv")[0].keys()


def quickly(make_trial, *given):
    return replace(make_trial(*given), effort=0.003)


@pytest.mark.parametrize(
    ("recipe", "table", "before"),
    [
        ("evolution_adversary", "adversaries", r"`training/evolution_adversary\.py` \| \*\*"),
        ("evolution", "v1-learners", r"`training/evolution\.py` \| [^|]+ \| "),
        ("edge_ppo", "edge-learners", "Over all six tasks the recipe scores "),
    ],
)
def test_a_published_curve_ends_at_the_published_score(recipe, table, before):
    lines = lines_of(CURVES / f"{recipe}.csv")
    last = [each for each in lines if each["steps"] == lines[-1]["steps"]]
    scores = [fmean(float(each["score"]) for each in last if each["seed"] == seed) for seed in "012"]
    (then,) = re.findall(rf"{before}([\d./ ]*\d)", place_of(RESULTS, table))
    assert " / ".join(f"{each:.3f}" for each in scores) == then


@pytest.mark.slow
def test_the_tables_of_learned_graph(script, tables, published, quick_benchmark, monkeypatch, tmp_path):
    from dmac_gym.learning import TrainingOptions

    monkeypatch.setattr(suite, "TRANSFER_NETWORKS", ("path:2",))
    script(
        "baselines/learned_graph_tables.py",
        OUT=tmp_path,
        ATTACKED=["path:2"],
        ATTACK_STEPS=[6],
        LONG=20,
        SEEDS=[0],
        water_network=lambda _: "tree:7",
        TrainingOptions=partial(TrainingOptions, steps=1, horizon=12, layers=[4]),
        benchmark=partial(benchmark, tasks="Mixed-v1"),
    ).main()
    on_the_tasks_network = [
        published(RESULTS, "leaderboard")[name][1]
        for name in ("learned-graph", "learned-robust", "mpc", "damped")
    ]
    assert tables["results", "graph-transfer"][2] == ["Net3", *on_the_tasks_network]
    _, (_, attacked, _, scores) = tables["results", "graph-gains"]
    assert 0 < float(attacked.rstrip("+")) < 1  # Six steps are too few to reach the lower bound.
    assert [0 < float(score) <= 1 for score in scores.split("/")] == [True] * 3
    _, *barely_trained, shipped = tables["results", "graph-recipe"]
    assert shipped[1] == on_the_tasks_network[0]
    assert [float(row[1]) < float(shipped[1]) for row in barely_trained] == [True] * 2


@pytest.fixture
def robust_table(script, tables, published, quick_benchmark, tmp_path):
    """Makes a table of robust_training.py with short attacks and trainings, and gives its rows' figures."""
    here = {"OUT": tmp_path, "KEPT": tmp_path, "CURVE": tmp_path / "learned_robust.csv"}
    robust = script("baselines/robust_training.py", SEEDS=[0, 1], STEPS=1, **here)
    few = robust.attack(horizon=8)
    script(
        "baselines/robust_training.py",
        USUAL=few,
        STRONG=replace(few, effort=2),
        LONG=robust.attack(horizon=12),
    )

    def make(name, **options):
        robust.main([name], **options)
        (header, *columns), *rows = tables["results", name]
        assert published(RESULTS, name)[header] == columns
        return [[field.split(" / ") for field in row[1:]] for row in rows]

    return make


@pytest.mark.slow
def test_the_robust_recipes_table_begins_with_the_shipped_policy(robust_table, published, tmp_path):
    (scores, mixed, usual, strong, _, gains), (alone, *_) = robust_table("robust-recipe", train=True)
    assert [scores[0], mixed[0]] == published(RESULTS, "leaderboard")["learned-robust"][:2]
    assert max(map(float, [scores[1], *alone])) < float(scores[0])
    assert all(0 < float(low) <= float(high) < 1 for low, high in zip(strong, usual, strict=True))
    assert all(0 < float(gain.rstrip("+")) < 1 for gain in gains)  # Six steps cannot reach the lower bound.
    now, then = (lines_of(folder / "learned_robust.csv") for folder in (tmp_path, CURVES))
    assert now[0].keys() == then[0].keys()


def test_every_seed_of_the_robust_recipes_table_is_kept(script):
    robust = script("baselines/robust_training.py")
    assert {*robust.seeds_of("game").values(), *robust.seeds_of("controller").values()} == {
        *robust.KEPT.iterdir()
    }


def test_the_looser_shield_promises_its_multiple_of_each_networks_own_bound(script, published):
    robust = script("baselines/robust_training.py")
    for trial in (robust.USUAL, *robust.ELSEWHERE.values()):
        rows = robust.shipped(trial)
        assert [name.replace("`", "") for name in rows] == [*published(RESULTS, "robust-shipped")][1:]
        least = analysis.lower_bound(trial.episodes.network)
        assert rows["that, with `gamma` at 1.2 × the bound"].gamma == pytest.approx(1.2 * least)


@pytest.mark.slow
def test_doing_nothing_is_below_robust_lqr_in_every_column_of_the_shipped_policies_table(
    robust_table, script
):
    robust = script("baselines/robust_training.py", shipped=lambda _: {"idle": "zero", "lqr": "robust-lqr"})
    robust.ATTACK_SEEDS = [0, 1]
    robust.USUAL = robust.attack()  # Flows pay off only in a long episode.
    idle, lqr = robust_table("robust-shipped")
    assert all(float(low) < float(high) for (low,), (high,) in zip(idle, lqr, strict=True))


@pytest.mark.slow
def test_each_row_of_ppos_table_has_its_own_methods_scores(robust_table, script, monkeypatch):
    example = script("examples/train_both_sides.py")
    for method in (methods := (example.against_adversaries, example.plain)):
        monkeypatch.setattr(method, "__defaults__", (1,))
    for method, (scores, worst) in zip(methods, robust_table("robust-ppo"), strict=True):
        assert scores[1] == f"{benchmark(train=method, tasks='Mixed-v1', seeds=[1]).score:.3f}"
        assert 0 < float(worst[0]) != float(worst[1]) > 0


@pytest.mark.slow
def test_decoy_and_flip_mislead_more_than_noise_with_less_power(script, tables, tmp_path):
    script("baselines/misled_estimates.py", NETWORK="tree:40", HORIZON=120).main(tmp_path)
    noise, decoy, flip = (
        [float(field.rstrip("%")) for field in row[1:]] for row in tables["results", "misled estimates"][1:]
    )
    assert decoy[0] > 90 > 30 > noise[0] and flip[1] > 90 > 10 > noise[1]
    assert max(decoy[2], flip[2]) < noise[2] == pytest.approx(0.1, abs=0.01)
    assert Image.open(tmp_path / "misled-estimates.png").width > 600


@pytest.mark.slow
def test_the_papers_table_sets_its_figures_beside_ours(script, tables, tmp_path):
    paper = script("baselines/paper.py")
    paper.reproduce = partial(paper.reproduce, nodes=15, horizon=3)
    paper.main(tmp_path)
    _, (name, theirs, ours, *spread), _ = tables["results", "paper"]
    assert (name, theirs, ours) == ("lower_bound", "13.5936", f"{analysis.lower_bound('tree:15'):.4f}")
    assert float(spread[0]) < float(spread[1]) < float(spread[2])


@pytest.mark.slow
def test_the_problems_picture_shows_that_only_the_worst_push_tells_controllers_apart(script, tmp_path):
    drawn = []
    picture = script(
        "baselines/problem_picture.py", Figure=lambda **options: drawn.append(Figure(**options)) or drawn[0]
    )
    picture.main(tmp_path / "problem.png")
    idle_noise, idle_worst, noise, worst = (bar.get_height() for bar in drawn[0].axes[1].patches)
    (bound, _) = drawn[0].axes[1].lines[0].get_ydata()
    assert noise == pytest.approx(idle_noise, rel=0.1)
    assert noise < worst <= 1.01 * bound < idle_worst <= 1 / (1 - 0.9)
    assert Image.open(tmp_path / "problem.png").width == 1100


def test_a_time_is_the_median_of_the_rounds_after_the_first(script):
    now, lengths = [0], iter([99, 99, 1, 1, 2, 2, 9, 9])
    speed = script("baselines/speed.py", time=SimpleNamespace(perf_counter=lambda: now[-1]))
    assert speed.per_step((lambda: now.append(now[-1] + next(lengths)), 2), rounds=3) == [2]


@pytest.mark.slow
def test_every_timed_work_runs_and_is_set_beside_the_right_one(script, tables, tmp_path, capsys, monkeypatch):
    def per_step(*works, rounds=None):
        """Runs each work once, and says that the first took 1 ms, the second 2 ms, and so on."""
        for work, _ in works:
            work()
        return [(k + 1) / 1000 for k in range(len(works))]

    speed = script("baselines/speed.py", per_step=per_step, MOST_NODES=30, GROWTH_NODES=20, LARGE=["path:3"])
    commands, python = typer.main.get_command(app).commands, speed.python

    def small(*arguments, package=None):
        """Of a command, only the flags are checked. A program runs on a small network."""
        if package:
            return '{"7 nodes": 0.004}'
        if arguments[0] == "-c":
            return python(*(each.replace("tree:1000000", "tree:7") for each in arguments))
        if arguments[2] != "--help":
            commands[arguments[2]].make_context(arguments[2], list(arguments[3:]))
        return ""

    speed.python, speed.edge_model = small, lambda: "damped"
    monkeypatch.setattr(speed.analysis, "attack", partial(speed.analysis.attack, horizon=4))
    monkeypatch.setenv("PYTHONPATH", str(speed.PACKAGE))  # so that the script's change to it is undone
    speed.main(against=tmp_path)
    assert capsys.readouterr().out.endswith("| 7 nodes | 0.500 |\n")
    steps, others = ({row[0]: row[1:] for row in tables["speed", name]} for name in ("steps", "commands"))
    assert steps["7 nodes"] == ["2 ms", "2.00 × Pendulum-v1 (1 ms)"]
    assert steps["7 nodes, all four flaws"] == ["3 ms", "1.50 × flawless (2 ms)"]
    assert steps["10,000 nodes, the pooled shield's own work"] == ["2 ms", "2.00 × the step (1 ms)"]
    assert steps["7 nodes, the guard's own work"] == ["1 ms", "1.00 × mpc's predict (1 ms)"]
    assert {"7 nodes, Attack-v1", "7 nodes, both sides of Mixed-v1"} < steps.keys()
    assert others["that, with effort=0.05"][1].startswith("it finds a worst score of 0.")
    assert {f"dmac-gym {line}" for line in speed.COMMANDS} < others.keys()
    assert 0.03 < float(others["10⁶ nodes: load, make, reset, 20 steps of minimax"][1].split()[0]) < 30
