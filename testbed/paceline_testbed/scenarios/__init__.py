"""What to run: workers, traffic, events and contenders. The TOML files here come with Paceline."""
