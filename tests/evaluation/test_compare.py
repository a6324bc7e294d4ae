import csv
import json
import tracemalloc
from threading import get_ident

import numpy as np
import pytest
from dense import Linear, from_rest, hinf_law, input_matrix, play
from scipy import stats

from dmac_gym import Network, analysis, compare, load_network, load_policy, shielded
from dmac_gym.controllers import HInfinity
from dmac_gym.evaluation.comparison import comparing as comparison
from dmac_gym.evaluation.comparison.plots import plot_comparisons, plot_cross_play
from dmac_gym.evaluation.episodes import Episodes


def episode_sums(name, episodes, horizon):
    env = from_rest("tree:7", "sine", horizon=horizon)
    runs = [play(env, load_policy(name, env), seed=seed)[3] for seed in range(episodes)]
    return np.array([[sum(info[key] for info in run) for run in runs] for key in ("cost", "energy")]) / (
        7 * horizon
    )


@pytest.mark.slow
def test_rows_equal_episodes_played_by_hand():
    episodes = 70  # more than one batch
    result = compare("tree:7", ["robust", "minimax", "hinf"], "sine", episodes=episodes, horizon=10)
    (cost, energy), (minimax, _), (hinf, _) = (
        episode_sums(name, episodes, 10) for name in ("robust", "minimax", "hinf")
    )
    row = result.row("robust", "sine")
    assert row.mean_cost == pytest.approx(cost.mean())
    assert row.mean_cost_interval == pytest.approx(stats.ttest_1samp(cost, 0).confidence_interval())
    assert row.difference_to_minimax == pytest.approx((cost - minimax).mean())
    assert row.difference_to_minimax_interval == pytest.approx(
        stats.ttest_rel(cost, minimax).confidence_interval()
    )
    assert row.relative_cost == pytest.approx(cost.mean() / minimax.mean())
    assert row.regret == pytest.approx((cost - hinf).mean())
    assert row.gain == pytest.approx(np.sqrt(cost / energy).max())
    assert row.game_cost == pytest.approx(
        (cost - (1.2 * analysis.lower_bound("tree:7")) ** 2 * energy).mean()
    )


def test_the_cost_under_noise_matches_the_covariance_recursion():
    tree = load_network("tree:15")
    net = Network(tree.edges, tree.highest[:, None])
    K = hinf_law(net, net.highest)
    closed, covariance, total = np.diag(net.highest) + input_matrix(net) @ K, np.zeros((15, 15)), 0
    for _ in range(100):
        total += np.trace(covariance) + np.trace(K @ covariance @ K.T)
        covariance = closed @ covariance @ closed.T + 0.1 * np.eye(15)
    assert compare(net, "hinf", "noise", episodes=256).rows[0].mean_cost == pytest.approx(
        total / 1500, rel=0.02
    )


def test_every_kind_of_controller_gets_the_same_draws():
    elsewhere = HInfinity(from_rest("tree:7", "none"))
    rows = compare(
        "tree:7", ["hinf", HInfinity, elsewhere, lambda env: HInfinity(env)], "noise", episodes=3
    ).rows
    assert [row.controller for row in rows] == ["hinf", "hinf (2)", "hinf (3)", "<lambda>"]
    assert len({row.mean_cost for row in rows}) == 1


def test_levels_go_to_the_users_policy_and_the_baselines_still_work():
    class Levels:
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            assert observation.shape == (2, 7)
            return np.zeros((2, 6)), None

    rows = compare("tree:7", [Levels(), "zero", "minimax"], "step", episodes=2, observation="levels").rows
    assert rows[0].mean_cost == rows[1].mean_cost > rows[2].mean_cost


def test_seeds_share_no_episodes():
    first, second = (compare("tree:7", "zero", "noise", episodes=9, seed=seed).rows[0] for seed in (0, 1))
    assert first.gain != second.gain


def test_what_is_undefined_is_null():
    unstable = Linear(1000 * np.eye(6, 7))
    result = compare("tree:7", {"calm": "zero", "wild": unstable}, ["none", "noise"], episodes=1)
    quiet, _, _, wild = json.loads(result.to_json())["rows"]
    assert quiet["mean_cost"] == 0
    assert quiet["gain"] is quiet["mean_cost_interval"] is quiet["regret"] is quiet["relative_cost"] is None
    assert wild["diverged"]
    assert wild["mean_cost"] is None
    assert "diverged" in str(result)


@pytest.mark.slow
def test_lqr_is_left_out_of_a_slow_default_comparison_but_runs_by_name(monkeypatch):
    monkeypatch.setattr("dmac_gym.evaluation.comparison.comparing.QUICK_LQR", 1000)
    with pytest.warns(UserWarning, match="leaving out lqr"):
        result = compare("tree:600", episodes=1, horizon=2)
    names = {row.controller for row in result.rows}
    assert "lqr" not in names
    assert names >= {"zero", "hinf", "minimax", "robust", "learned", "learned-noise", "hindsight"}
    rows = compare("tree:600", ["lqr", "zero", "learned"], "noise", episodes=2).rows
    assert rows[0].mean_cost < min(row.mean_cost for row in rows[1:])


@pytest.mark.slow
def test_memory_does_not_grow_with_the_horizon_or_the_episodes():
    def peak(**size):
        tracemalloc.start()
        compare("tree:4000", "minimax", "noise", **size)
        held = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return held

    peak(episodes=1, horizon=1)
    assert peak(episodes=96, horizon=30) < 1.2 * peak(episodes=32, horizon=3)


@pytest.mark.slow
def test_names_stay_text_in_the_files(tmp_path):
    names = {"=SUM(A1)": "zero", r"$\cost$ [red]": "minimax"}
    result = compare("tree:7", names, "noise", episodes=2, horizon=5, attack=True, out=tmp_path)
    with (tmp_path / "results.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["controller"] for row in rows] == ["'=SUM(A1)", r"$\cost$ [red]"]
    assert float(rows[1]["mean_cost_high"]) == result.rows[1].mean_cost_interval[1]
    assert float(rows[1]["attack_ratio"]) == result.attacks[1].gain / result.bounds.lower_bound
    assert json.loads((tmp_path / "results.json").read_text()) == json.loads(result.to_json())
    assert (tmp_path / "results.png").read_bytes().startswith(b"\x89PNG")
    assert r"$\cost$ [red]" in str(result)


@pytest.mark.slow
def test_cross_play_gives_each_pairs_gain_over_the_lower_bound():
    network = load_network("tree:7")
    pushes = {"attack": "sine", "quiet": np.zeros((20, 7))}  # the first takes the name of the search's column
    result = compare(network, ["zero", "hinf"], pushes, episodes=3, horizon=20, attack=True)
    table, bound = result.cross_play(), analysis.lower_bound(network)
    for name, found in zip(["zero", "hinf"], result.attacks, strict=True):
        cost, energy = episode_sums(name, 3, 20)
        gains = {"attack": np.sqrt(cost / energy).max(), "attack (search)": found.gain}
        assert table[name] == pytest.approx({opponent: gain / bound for opponent, gain in gains.items()})
    drawn = plot_cross_play([result]).axes[0].images[0].get_array()
    assert drawn.tolist() == [list(line.values()) for line in table.values()]


@pytest.mark.slow
def test_cross_play_tells_divergence_from_a_missing_figure(tmp_path):
    wild = Linear(-1e4 * hinf_law(load_network("tree:7"), np.zeros(7)))
    result = compare("tree:7", {"hindsight": "hindsight", "wild": wild}, ["flip", "step"], episodes=2)
    assert result.cross_play()["wild"] == {"flip": np.inf, "step": np.inf}
    figure = f"{result.cross_play()['hindsight']['step']:.3f}"
    lines = [line.split() for line in result.to_text(cross_play=True).splitlines()]
    assert ["controller", "flip", "step"] in lines and ["hindsight", "-", figure] in lines
    labels = [text.get_text() for text in plot_cross_play([result]).axes[0].texts]
    assert labels == ["-", figure, "diverged", "diverged"]
    assert compare("tree:7", "zero", np.zeros((100, 7)), episodes=1, out=tmp_path).cross_play() == {}
    assert (tmp_path / "cross-play.png").read_bytes().startswith(b"\x89PNG")


def test_a_controller_keeps_its_colour():
    colours = []
    for names in (["zero", "minimax"], ["minimax"]):
        panel = plot_comparisons([compare("path:2", names, "noise", episodes=2, horizon=3)]).axes[0]
        colours.append([bar.get_facecolor() for bar in panel.patches])
    assert colours[0][0] != colours[0][1] == colours[1][0]


@pytest.mark.filterwarnings("ignore:overflow|invalid value")
@pytest.mark.parametrize("gain", [30, 100, 1e4])
def test_a_float32_policy_that_overflows_first_has_diverged_too(gain):
    K = (-gain * hinf_law(load_network("tree:7"), np.zeros(7))).astype(np.float32)
    assert compare("tree:7", Linear(100 * K), "noise", episodes=2).rows[0].diverged


def test_baselines_are_references_under_any_name_and_no_entrant_is_lost():
    renamed = compare("tree:7", {"paper": "minimax", "oracle": HInfinity}, "noise", episodes=2).rows
    assert renamed[0].relative_cost == 1
    assert renamed[0].regret == -renamed[1].difference_to_minimax != 0
    assert len(compare("tree:7", [HInfinity, "hinf"], "noise", episodes=2).rows) == 2


def test_a_policy_made_for_other_candidates_is_refused():
    with pytest.raises(ValueError, match="candidates"):
        compare(load_network("tree:7", seed=1), HInfinity(from_rest("tree:7", "none")), "noise")


def test_nested_lists_are_one_disturbance_and_a_factory_may_have_options():
    def make(env, scale=1.0, seed=0):
        return load_policy("learned-adversary", env)

    w = np.ones((5, 7))
    for given, same in ((w.tolist(), w), (make, "learned-adversary")):
        first, second = (compare("tree:7", "zero", each, horizon=5).rows for each in (given, same))
        assert [row.mean_cost for row in first] == [row.mean_cost for row in second]


@pytest.mark.parametrize("players", [(lambda: None, "noise"), ("zero", lambda t, x, rng: {}[t])])
def test_a_failure_in_the_users_code_is_named(players):
    with pytest.raises(ValueError, match=r"<lambda>.*step 0: \w+Error"):
        compare("tree:7", *players)


def test_any_built_in_controller_is_shielded_by_its_name():
    named, made = compare(
        "tree:7", {"named": "zero-shielded", "made": shielded("zero")}, "step", episodes=2
    ).rows
    assert named.mean_cost == made.mean_cost < compare("tree:7", "zero", "step", episodes=2).rows[0].mean_cost


def test_a_large_comparison_shares_the_cores_and_gives_the_same_figures(monkeypatch):
    threads, run = set(), Episodes.figures
    monkeypatch.setattr(Episodes, "figures", lambda *each: threads.add(get_ident()) or run(*each))
    arguments = "tree:1000", ["minimax", "learned"], ["noise", "worst"]
    shared = compare(*arguments, episodes=8, horizon=5)
    assert get_ident() not in threads
    monkeypatch.setattr(comparison, "CALL_NODES", 10**9)
    assert compare(*arguments, episodes=8, horizon=5).rows == shared.rows
    assert get_ident() in threads
