"""Arrivals and sizes read from logs and tables."""
