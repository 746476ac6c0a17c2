"""The measurements behind docs/benchmarks.md, which are not installed. Run one with `make bench NAME=race`."""
