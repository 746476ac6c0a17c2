"""The dispatcher as a service: its control socket, upgrades, its state file and systemd."""
