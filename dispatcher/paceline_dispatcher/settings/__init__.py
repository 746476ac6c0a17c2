"""What the user configured, and the files it comes from."""
