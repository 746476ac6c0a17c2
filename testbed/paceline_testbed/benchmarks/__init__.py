"""The measurements behind docs/benchmarks.md. Run one with `python -m paceline_testbed.benchmarks NAME`."""
