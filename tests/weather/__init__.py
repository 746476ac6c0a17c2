"""The whole dispatcher but its sockets, among simulated backends and clients, on an event loop with a virtual clock.

`world` draws a fleet, its traffic and its faults from a seed. `trial` plays that under Paceline and under
least-connections, and `invariants` says what must hold. `python -m weather` runs seeds and replays one.
"""
