"""One score for a controller, or for a way to train one. See docs/benchmark.md."""
