"""Asking after backends: their addresses, their health and their load."""
