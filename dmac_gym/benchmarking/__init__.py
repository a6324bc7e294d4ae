"""One score for a controller, or for a way to train one. See docs/benchmark.md."""

from dmac_gym.benchmarking.results import Benchmark
from dmac_gym.benchmarking.running import benchmark
from dmac_gym.benchmarking.scores import Standing

__all__ = ["Benchmark", "Standing", "benchmark"]
