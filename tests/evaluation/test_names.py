"""A user's names in results and tables, and results as the dataclasses that they are."""

import csv
import json
from dataclasses import asdict, replace

import numpy as np
import pytest
from markdown_it import MarkdownIt

from dmac_gym import benchmark, benchmark_adversary, compare

AWKWARD = ["two\nlines", "back\rthere", "\x1b[2Jclear", "a|b", "a\\|b", "<lambda>", "*x*", "__init__", "`x`"]
AWKWARD += ["[a](b)", "&amp;", "~~x~~", "edge_ppo"]


def nothing(env, seed):
    return "zero"


@pytest.mark.slow
def test_your_name_wins_over_that_of_every_rival():
    usual = benchmark(tasks="Mixed-v1")
    names = [row.name for row in usual.rows]
    result = benchmark(dict.fromkeys([*names, "hindsight"], "robust"), tasks="Mixed-v1")
    for name in names:
        assert result[name].yours and result[name].score == result["hindsight"].score
        assert result[f"your {name}"] is result[name]
        assert not result[f"built-in {name}"].yours and result[f"built-in {name}"].score == usual[name].score
    assert len(result.rows) == 2 * len(names) + 1


@pytest.mark.slow
def test_your_name_wins_for_a_training_and_among_adversaries():
    trained = benchmark({"built-in damped": "minimax"}, train={"damped": nothing}, tasks="Mixed-v1")
    assert trained["damped"].score == pytest.approx(trained["zero"].score)
    assert "loses to built-in built-in damped (0.736)" in " ".join(str(trained).split())
    names = [row.name for row in benchmark_adversary(controllers="zero").rows]
    result = benchmark_adversary(dict.fromkeys(names, "noise"), controllers="zero")
    assert {row.name for row in result.rows if row.yours} == set(names)
    assert {row.name for row in result.rows if not row.yours} == {f"built-in {name}" for name in names}


def test_a_rival_that_you_enter_has_one_row():
    result = benchmark("damped", tasks="Mixed-v1")
    assert [row.name for row in result.rows] == [row.name for row in benchmark(tasks="Mixed-v1").rows]
    assert result["damped"].yours


def test_a_comparison_does_not_explain_your_row_as_the_built_in_one_of_its_name():
    names, sentences = ["robust", "hindsight"], ["robust assumes", "beat hindsight", "noise is random"]
    usual = compare("path:2", names, "noise", episodes=2, horizon=5)
    yours = compare("path:2", dict.fromkeys(names, "zero"), {"noise": "step"}, episodes=2, horizon=5)
    for sentence in sentences:
        assert sentence in " ".join(str(usual).split())
        assert sentence not in " ".join(str(yours).split())


@pytest.mark.slow
def test_replace_and_asdict_work_on_a_result_and_its_rows(tmp_path):
    result = benchmark(train=nothing, tasks="Mixed-v1", seeds=2)
    for row, stored in zip(result.rows, result.to_dict()["rows"], strict=True):
        plain = asdict(replace(row, matrix=row.matrix.tolist()))
        assert json.loads(json.dumps(plain)).keys() == stored.keys()
    shorter = replace(result, rows=[replace(result.yours, name="mine"), result["mpc"]], models=tmp_path)
    assert shorter.models == tmp_path and np.array_equal(shorter.costs, result.costs)
    assert "> mine scores" in str(shorter)
    assert list(shorter.to_pandas().controller) == ["mine", "mine", "mpc"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Glyph")
def test_a_name_stays_text_in_every_table(tmp_path):
    named = dict.fromkeys(AWKWARD, "zero")
    result = benchmark(named, network={AWKWARD[2]: "tree:7"}, tasks="Mixed-v1", out=tmp_path)
    compared = compare("path:2", named, dict.fromkeys(AWKWARD, "step"), episodes=2, horizon=5, out=tmp_path)
    tokens = MarkdownIt("commonmark").enable(["table", "strikethrough"]).parse(result.to_markdown())
    firsts = [tokens[k + 2].children for k, token in enumerate(tokens) if token.type == "tr_open"]
    shown = {"".join(part.content for part in field if part.type == "text") for field in firsts}
    assert len(firsts) == 1 + len(result.rows)
    assert {"two\\nlines", "back\\rthere", "\\x1b[2Jclear", *AWKWARD[3:], "lqr *"} <= shown
    assert "| edge_ppo |" in result.to_markdown()
    for text in (str(result), str(compared), compared.to_text(full=True, cross_play=True)):
        assert text.replace("\n", "").isprintable() and "two\\nlines" in text
    for file in ("benchmark.csv", "results.csv"):
        with (tmp_path / file).open(newline="", encoding="utf-8") as lines:
            assert set(AWKWARD) <= {line["controller"] for line in csv.DictReader(lines)}
