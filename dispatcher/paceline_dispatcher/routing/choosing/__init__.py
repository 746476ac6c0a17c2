"""Decides which backend a request goes to, among those that have room.

This folder must not know how limits are set, or in which order requests wait.
"""
