"""The servers, clients and other programs that only benchmarks and tests set up."""
