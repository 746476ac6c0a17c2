"""Which backends may serve a job. To add a filter, write such a function and put it in `FILTERS`.

A filter gets the backends that those before it have left, healthy or not. Its answer is kept until the pool is arranged
anew, which happens at any change of health or settings, so it must not go by their load.
"""

from collections.abc import Callable

from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.job import Need

Filter = Callable[[Need, list[Backend]], list[Backend]]


def named(need: Need, backends: list[Backend]) -> list[Backend]:
    """The backends that have the job's model, or that a gateway has chosen."""
    return backends if need.among is None else [b for b in backends if b in need.among]


def untried(need: Need, backends: list[Backend]) -> list[Backend]:
    return [b for b in backends if b not in need.avoid]


def not_draining(need: Need, backends: list[Backend]) -> list[Backend]:
    """A draining backend keeps its sessions."""
    return [b for b in backends if not b.settings.draining or (b is need.home and b.healthy)]


def canary(need: Need, backends: list[Backend]) -> list[Backend]:
    """A canary has its sessions and the jobs that were drawn for it, and others only if no backend else is left."""
    if need.canary and need.canary.healthy and need.canary in backends:
        return [need.canary]
    regular = [b for b in backends if b.settings.traffic is None or b is need.home]
    return regular if any(b.expected for b in regular) else backends


def backups_last(need: Need, backends: list[Backend]) -> list[Backend]:
    regular = [b for b in backends if not b.settings.backup]
    return regular if any(b.expected for b in regular) else backends


def session(need: Need, backends: list[Backend]) -> list[Backend]:
    return [need.home] if need.home and need.home.expected and need.home in backends else backends


FILTERS: list[Filter] = [named, untried, not_draining, canary, backups_last, session]


def narrow(need: Need, backends: list[Backend]) -> list[Backend]:
    for each in FILTERS:
        backends = each(need, backends)
    return backends
