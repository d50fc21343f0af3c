"""The default method's scorecard. `python -m benchmarks.scorecard --help` says how to run it."""
