"""Runs benchmarks by name. Each prints a Markdown table; progress goes to standard error."""

import argparse
import asyncio
import importlib
import inspect
import os

from paceline_dispatcher.serve import raise_file_limit

_MODULES = {
    "race": ("race",),
    "curves": ("curves",),
    "conditions": ("conditions",),
    "floor": ("floor",),
    "chats": ("chats", "chats_overload", "chats_aiperf"),
    "overload": ("overload",),
    "queueing": ("queueing", "priorities"),
    "sharing": ("sharing", "sharing_overload", "sharing_faults"),
    "large_fleets": ("large_fleets",),
    "restarts": ("restarts",),
    "latency": ("reference", "large", "accuracy"),
    "research": ("own_policy", "three_classes"),
    "scaling": ("scaling",),
    "replay": ("replay_accuracy",),
    "throughput": ("throughput", "haproxy_plugin", "envoy_picker"),
    "paths": ("paths",),
    "calls": ("grpc_latency", "grpc_cost"),
    "pods": ("pod_changes", "rolling_deploy"),
    "resources": ("memory",),
}


def main() -> None:
    modules = {name: module for module, names in _MODULES.items() for name in names}
    parser = argparse.ArgumentParser(prog="python -m paceline_benchmarks")
    parser.add_argument("name", choices=modules)
    parser.add_argument(
        "arguments",
        nargs="*",
        help="for those that race live balancers: seeds; "
        "for conditions: seeds, conditions' names, and traces as FILE,TIME_COLUMN,SIZE_COLUMN; "
        "for floor: seeds and cases' names; "
        "for sharing: seeds and fleets' names; "
        "for chats: seeds, fleets, loads and contenders, as in 'chats 1 mixed 0.85 paceline/true'; "
        "for overload: seeds, contenders and parts of cases' names, like pools/3x",
    )
    given = parser.parse_args()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    raise_file_limit()
    module = importlib.import_module(f"paceline_benchmarks.{modules[given.name]}")
    result = getattr(module, given.name)(*given.arguments)
    if inspect.iscoroutine(result):
        asyncio.run(result)


if __name__ == "__main__":
    main()
