"""Decides when a backend gets fewer requests for its bad replies, when it leaves service, and when it returns.

This folder must not know how checks are made, or how a backend is chosen.
"""
