"""Simulated and measured figures, side by side."""
