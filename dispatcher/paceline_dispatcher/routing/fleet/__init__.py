"""The backends, their counts, and how they are arranged in a pool and its tiers.

This folder decides which backends are in service. It must not know of any request that has yet to be sent.
"""
