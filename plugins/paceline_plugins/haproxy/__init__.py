"""Paceline inside stock HAProxy: a Lua module chooses, HAProxy queues, and a sidecar learns and plans."""
