"""Decides how many requests a backend may have, which request waits, which goes next and which is refused.

This folder must not know how a backend is chosen.
"""
