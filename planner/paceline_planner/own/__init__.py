"""Policies that users write: finding them, what they see, and running them live and in the simulator."""
