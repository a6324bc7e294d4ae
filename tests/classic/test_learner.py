"""Stable-Baselines3's learners in the shared and whole views."""

import json
from dataclasses import replace

import pytest
import torch
from stable_baselines3.common.callbacks import BaseCallback

from dmac_gym import compare, load_network
from dmac_gym.classic.learner import Learner
from dmac_gym.game.rules import flaws_in
from dmac_gym.learning import TrainingOptions, TrainingVecEnv, train
from dmac_gym.policies.policy_file import read_weights

pytestmark = pytest.mark.slow

TINY = TrainingOptions("controller", "tree:7", view="whole", steps=4096, horizon=20)


def mean_cost(controller, disturbance):
    return compare("grid:10x10", controller, disturbance, episodes=4, seed=7).rows[0].mean_cost


def test_a_short_run_lowers_a_controllers_cost_on_another_network(tmp_path):
    result = train(TrainingOptions("controller", "random-tree:512", steps=800_000), tmp_path)
    assert result.history[0]["controller"]["noise"] > 0.92
    assert mean_cost(tmp_path, "noise") < 0.88 * mean_cost("minimax", "noise")
    assert (tmp_path / "curve.png").stat().st_size > 5000
    assert any((tmp_path / "tensorboard" / "controller").iterdir())


def test_a_short_run_raises_the_cost_for_an_adversary_beyond_that_of_equal_fixed_power(tmp_path):
    result = train(TrainingOptions("adversary", "tree:15", controllers="hinf", steps=200_000), tmp_path)
    strongest = max(scores["adversary"]["hinf"] for scores in result.history)
    assert 0.9 < strongest == pytest.approx(result.scores["adversary"]["hinf"], abs=0.005)
    assert strongest <= 1
    assert read_weights(result.policies["adversary"]).record["steps"] == result.scores["steps"]
    assert mean_cost("minimax", tmp_path) > 2 * mean_cost("minimax", "step")


@pytest.mark.parametrize("algorithm", ["ppo", "sac"])
def test_a_checkpoint_restores_the_whole_learner(algorithm, tmp_path):
    options = replace(TINY, algorithm=algorithm, steps=100)
    train(options, tmp_path)
    stored = torch.load(tmp_path / "checkpoint.pt", weights_only=True)["learners"]["controller"]
    learner = Learner("controller", load_network("tree:7"), options, seed=1)
    learner.restore(stored)
    restored = learner.state()
    for name in ("moments", "entropy", "steps"):
        torch.testing.assert_close(restored[name], stored[name])
    for name, part in stored["parameters"].items():
        torch.testing.assert_close(
            restored["parameters"][name].get("state") or restored["parameters"][name],
            part.get("state") or part,
        )


def test_a_game_trains_each_side_against_the_others_past(tmp_path, monkeypatch):
    met, set_opponent = [], TrainingVecEnv.set_opponent

    def noting(env, opponent):
        met.append((env.side, getattr(opponent, "side", "fixed")))
        set_opponent(env, opponent)

    monkeypatch.setattr(TrainingVecEnv, "set_opponent", noting)
    options = replace(TINY, role="game", horizon=5, steps=2048)
    train(options, tmp_path)
    result = train(replace(options, steps=4096), tmp_path, resume=True)
    assert {("controller", "adversary"), ("adversary", "controller")} <= set(met)
    assert len(list((tmp_path / "pool").iterdir())) == 4
    assert compare("tree:7", result.folder, result.folder, episodes=1).rows[0].mean_cost > 0


def test_training_draws_every_opponent_of_its_pool_alike(monkeypatch):
    names, met = ("noise", "step", "sine"), []
    options = replace(TINY, disturbances=names, horizon=2)
    learner = Learner("controller", load_network("tree:7"), options, seed=0)
    monkeypatch.setattr(learner.env, "set_opponent", met.append)
    learner.learn(1, 0, lambda: None)
    assert len(met) == 64  # a rollout's 128 steps
    assert all(12 <= met.count(opponent) <= 32 for opponent in learner.pool)


def test_a_task_is_learned_on_its_plant_and_goes_to_compare(command, tmp_path):
    assert command("train", "--task", "Delay", "tree:255", "--steps", 500_000)[0] == 0
    history = json.loads((tmp_path / "runs" / "Delay" / "history.json").read_text())["history"]
    assert history[-1]["controller"]["sine"] < 0.7 * history[0]["controller"]["sine"]
    scoring = "compare tree:63 --task Delay --controller runs/Delay --controller minimax --episodes 4 --json"
    rows = json.loads(command(*scoring.split())[1])["rows"]
    learned, minimax = (sum(row["mean_cost"] for row in half) for half in (rows[:3], rows[3:]))
    assert learned < 0.9 * minimax


def test_flaws_rate_and_layers_reach_the_learner_are_stored_and_resume(command, tmp_path, monkeypatch):
    seen, learn = [], Learner.learn

    def noting(learner, *arguments):
        goes_on = learn(learner, *arguments)
        seen.append((learner.env.rules.flaws(), learner.model.policy.optimizer.param_groups[0]["lr"]))
        return goes_on

    monkeypatch.setattr(Learner, "learn", noting)
    run = ["train", "--task", "Delay", "--out", "run"]
    flags = "--view whole --horizon 9 --delay 2 --sensor-noise 0.5 --flow-limit 1 --drift 0.1 --layers 5,3"
    assert command(*run, "path:3", *flags.split(), "--learning-rate", 0.01, "--steps", 1)[0] == 0
    assert "delay = 2, not 3" in command(*run, "--resume", "--delay", 3)[2]
    assert "task = Delay, not Drift" in command(*run, "--resume", "--task", "Drift")[2]
    assert command(*run, "--resume", "--steps", 4096)[0] == 0
    flaws = {"sensor_noise": 0.5, "delay": 2, "flow_limit": 1, "drift": 0.1}
    assert seen == [(flaws, 0.01), (flaws, 0.005)]
    weights = read_weights(tmp_path / "run" / "controller.npz")
    assert [len(bias) for bias in weights.mlp.biases] == [5, 3, 2]
    assert flaws_in(weights.record["options"]) == weights.record["flaws"] == flaws


def test_the_users_callbacks_see_every_step_and_can_end_the_run(tmp_path):
    class Enough(BaseCallback):
        def _on_step(self):
            return self.num_timesteps < 3200

    rewards = []
    looking = [lambda scope, _: rewards.extend(scope["rewards"]), Enough()]
    result = train(replace(TINY, steps=10_000), tmp_path, callback=looking)
    assert [scores["steps"] for scores in result.history] == [0, 2048, 3200] and len(rewards) == 3200
    assert train(TINY, tmp_path, resume=True).history[-1]["steps"] >= TINY.steps
    with pytest.raises(ValueError, match="give an instance"):
        train(TINY, tmp_path, resume=True, callback=Enough)
