"""Real processes: workers, balancers and the load generator."""
