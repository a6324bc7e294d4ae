"""Trains in a temporary folder, and keeps only the policy."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from dmac_gym._support.storage import atomic_file
from dmac_gym.learning import TrainingOptions, train


def train_and_ship(options: TrainingOptions, out: Path, *longer: int) -> None:
    """`longer` are the numbers of samples to which the run is then extended."""
    with TemporaryDirectory() as folder, atomic_file(out) as file:
        result = train(options, folder)
        for steps in longer:
            result = train(replace(options, steps=steps), folder, resume=True)
        file.write(result.policies[options.sides[0]].read_bytes())
    print(result.scores)
