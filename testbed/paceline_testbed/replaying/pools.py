"""Which of a log's requests belong to one fleet. A balancer often stands in front of several."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from paceline_planner import InputError
from paceline_planner.errors import counted
from paceline_testbed.replaying.stretches import Ints
from paceline_testbed.traces.logs import Log

_LOOKED_AT = 500_000  # evenly spaced requests that stand for all
_COMMON = 20  # requests under one host and path, which would have gone to any backend of their pool
_CHANCE = 0.01  # that backends of the busiest pool got none of its common requests, below which they are not of it
_LISTED = 8


def _require_fields(log: Log) -> None:
    lacks = {
        "which backend served each request": not log.backend.any(),
        "how long each took": np.isnan(log.response_s).all(),
    }
    if missing := [what for what, lacking in lacks.items() if lacking]:
        raise InputError(f"this {log.format.name} log does not say {', or '.join(missing)}. {log.format.advice}")


def _labels(log: Log, rows: slice) -> Ints:
    """Requests with one label could have gone to the same backends."""
    sites = log.site[rows].astype(np.intp)
    if log.format.names_pools:
        return sites
    _, folders = np.unique([name.partition("/")[2].partition("/")[0] for name in log.names], return_inverse=True)
    return np.unique(sites * len(folders) + folders[log.name[rows]], return_inverse=True)[1]


def _pools(log: Log) -> Ints:
    """A number for each backend, which is the same for those that share requests."""
    rows = slice(None, None, 1 + len(log.at) // _LOOKED_AT)
    reached = log.backend[rows] > 0
    labels, backends = _labels(log, rows)[reached], log.backend[rows][reached]
    count = len(log.backends)
    size = count + int(labels.max(initial=0)) + 1
    _, pools = connected_components(coo_array((np.ones(len(labels)), (backends, count + labels)), (size, size)))
    if log.format.names_pools:
        return np.asarray(pools[:count])
    # Where most paths are seen only once, a backend may be left on its own by chance.
    requests = np.bincount(pools[backends], minlength=size)
    busiest, common = requests.argmax(), np.bincount(labels)[labels] >= _COMMON
    rare_share = 1 - np.mean(common[pools[backends] == busiest])
    apart = (rare_share**requests < _CHANCE) | np.isin(np.arange(size), pools[backends[common]])
    return np.where(apart[pools[:count]], pools[:count], busiest)


def _title(log: Log, members: NDArray[np.bool_]) -> str:
    """The name that most of its requests have, or else its busiest backend."""
    rows = members[log.backend]
    site = log.sites[np.bincount(log.site[rows]).argmax()] if log.format.names_pools else ""
    return site or log.backends[np.bincount(log.backend[rows]).argmax()]


def narrow(log: Log, wanted: str | None) -> int:
    """Keeps the requests that reached a backend of the pool with this name or backend, or else of the busiest.

    Returns how many more were meant for that pool, and failed before they reached a backend.
    """
    _require_fields(log)
    pools = _pools(log)
    requests = np.bincount(log.backend, minlength=len(pools))
    log.summary.skipped["that reached no backend"] += int(requests[0])
    requests[0] = 0
    sizes = np.bincount(pools, requests)
    ranked = [pool for pool in np.argsort(-sizes, kind="stable")[:_LISTED] if sizes[pool]]
    titles = [
        f"{_title(log, (pools == pool) & (requests > 0))} ({counted(int(sizes[pool]), 'request')})" for pool in ranked
    ]
    chosen = ranked[0]
    if wanted is not None:
        found = log.backend == log.backends.index(wanted) if wanted in log.backends else np.zeros(len(log.at), bool)
        if wanted in log.sites:
            found |= log.site == log.sites.index(wanted)
        found &= log.backend > 0
        if not found.any():
            raise InputError(f"--pool: the log has no pool or backend {wanted!r}; it has {', '.join(titles)}")
        chosen = pools[log.backend[found.argmax()]]
    members = (pools == chosen) & (requests > 0)
    if len(ranked) > 1:
        log.summary.skipped["of other pools"] = int(requests.sum() - sizes[chosen])
        log.summary.notes.append(
            f"The log has several pools of backends: {', '.join(titles)}. "
            f"This is about {_title(log, members)}; choose another with --pool."
        )
    ours = members[log.backend]
    meant = np.isin(log.site, np.unique(log.site[ours]))
    refused = int(np.sum(meant & (log.backend == 0) & (log.failed > 0)))
    if not ours.all():
        log.keep(ours)
    return refused
