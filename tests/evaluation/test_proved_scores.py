"""The benchmark shows a proved worst score where there is one."""

import csv
import json
import math
import warnings

import pytest

from dmac_gym import analysis, benchmark, guarded, linear, load_network, load_policy, shielded
from dmac_gym.attack import score_search
from dmac_gym.evaluation.benchmark import controllers, suite

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::dmac_gym._support.checks.Notice")]
PAIR = load_network("path:2", candidates="slow")
TASKS = ["Delay-v1", "Mixed-v1", "Sensor-v1"]


@pytest.fixture(autouse=True)
def few_rivals(monkeypatch):
    monkeypatch.setattr(controllers, "RIVALS", ("damped", "robust-lqr"))


def low(task, controller=None):
    return analysis.score_bounds(PAIR, task=task, controller=controller)[0]


def test_each_task_has_its_own_proof_or_its_own_error(tmp_path):
    law = linear([[0.5, -2]])
    sources = {"loaded": load_policy("zero-guarded", PAIR), "bold": guarded("zero", promise=0.5), "law": law}
    result = benchmark(sources | {"void": shielded("zero-guarded")}, tasks=TASKS, network=PAIR, out=tmp_path)
    usual = {task: pytest.approx(0.9 * low(task)) for task in TASKS[:2]}
    assert result["loaded"].proved_scores == usual | {"Sensor-v1": None}
    assert result["law"].proved_scores == {task: low(task, law) for task in TASKS}
    assert result["void"].proved_scores is result["damped"].proved_scores is None
    assert result["robust-lqr"].proved_scores == {task: low(task, "robust-lqr") for task in TASKS}
    assert "proved on Sensor" not in result.to_markdown()
    bold = result["bold"]
    assert bold.proved_scores == {"Delay-v1": None, "Mixed-v1": 0.5, "Sensor-v1": None}
    assert [*bold.errors] == ["Delay-v1"] and "the most that is proved" in bold.errors["Delay-v1"]
    assert bold.scores["Mixed-v1"] > 0.5 and bold.reach == math.inf
    assert "Proved worst scores" in str(result) and "proved on Delay" in result.to_markdown()
    stored = {row["name"]: row for row in json.loads((tmp_path / "benchmark.json").read_text())["rows"]}
    assert stored["bold"]["proved_scores"] == bold.proved_scores
    lines = csv.reader((tmp_path / "benchmark.csv").read_text("utf-8-sig").splitlines())
    assert [line[-1] for line in lines if line[0] in ("controller", "bold")] == [
        "proved_score",
        "",
        "0.5",
        "",
    ]


def test_a_trainings_proof_is_its_weakest_seeds_and_stands_beside_the_attack(tmp_path, monkeypatch):
    monkeypatch.setattr(score_search, "ITERATIONS", dict.fromkeys(score_search.ITERATIONS, 3))
    monkeypatch.setattr(controllers.suite, "attack_trials", lambda *given: [suite.worst_score_trial(*given)])
    options = {
        "tasks": "Mixed-v1",
        "seeds": 2,
        "network": PAIR,
        "attack": True,
        "out": tmp_path,
        "resume": True,
    }
    for _ in ("trained", "reused"):
        result = benchmark(
            train=lambda env, seed: guarded(lambda obs: [1], promise=[0.5, 0.4][seed]), **options
        )
        assert result.proved_scores == {"Mixed-v1": 0.4} and 0.4 <= result.worst_score < 0.41
    assert result.yours.reused and result["robust-lqr"].proved_scores == {"Mixed-v1": low("Mixed-v1")}
    assert "| worst score | proved |" in result.to_markdown()


def test_the_guarded_rival_plays_without_notices_and_only_where_it_fits(monkeypatch):
    monkeypatch.setattr(controllers, "RIVALS", ("damped", "zero-guarded"))
    with warnings.catch_warnings(action="error"):
        assert benchmark("damped", tasks=TASKS, network=PAIR)["zero-guarded"].score > 0
    assert [row.name for row in benchmark("damped", tasks=TASKS, network="path:40").rows] == ["damped"]


def test_a_network_that_is_too_large_costs_only_the_guards_scores():
    result = benchmark("zero-guarded", tasks="Mixed-v1", network="path:301")
    assert "up to 300 numbers" in result.errors["Mixed-v1"] and result.proved_scores is None
    assert result.reach == math.inf and result["damped"].score > 0
