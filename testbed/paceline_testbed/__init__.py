"""Local clusters, load, traces, peers, reports and benchmarks."""
