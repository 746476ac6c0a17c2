"""A Python program written against a release keeps working. shown.txt has what it may use."""

import dataclasses
import inspect
import pkgutil
import re

import pytest

import paceline_planner
import paceline_workers
from paceline_planner import (
    Curve,
    Fleet,
    Goal,
    Group,
    Plan,
    Prediction,
    System,
    capacity,
    finite,
    mean_field,
    optimise,
    simulator,
)
from released.pins import PYTHON
from support import missing

FLEET = Fleet.from_ratio(k_fast=1, k_slow=2, ratio=5)
ARGUMENTS = {  # for an instance on which to look for fields and properties
    "ASGIMiddleware": ["app"],
    "Curve": [1.0],
    "Fleet": [FLEET.groups],
    "Group": [1, 1.0],
    "PacelineMiddleware": [["127.0.0.1:19001"]],
    "PacelineSyncTransport": [["127.0.0.1:19001"]],
    "PacelineTransport": [["127.0.0.1:19001"]],
    "Phase": [0.0, FLEET, Plan(), range(3)],
    "Planner": [Goal()],
    "Prediction": [True],
    "Sample": [()],
    "System": [FLEET, 1.0],
    "WSGIMiddleware": ["app"],
}


def find(name):
    try:
        return pkgutil.resolve_name(name)
    except ModuleNotFoundError as error:
        if error.name in ("httpx", "ray"):
            missing(error.name)
        raise


def parameters(thing):
    """With each default that a dataclass makes on demand, and one name for * and **, whose names no caller sees."""
    fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
    made = {f.name: f.default_factory() for f in fields if callable(f.default_factory)}
    unseen = {inspect.Parameter.VAR_POSITIONAL: "_args", inspect.Parameter.VAR_KEYWORD: "_keywords"}
    return [
        p.replace(name=unseen.get(p.kind, p.name), default=made.get(p.name, p.default))
        for p in inspect.signature(thing).parameters.values()
    ]


def assert_accepts(thing, arguments):
    old, new = parameters(eval(f"lambda {arguments}: None", dict(vars(paceline_planner)))), parameters(thing)
    names = [p.name for p in old]
    kept = [p for p in new if p.name in names]
    assert [(p.name, p.kind) for p in kept] == [(p.name, p.kind) for p in old]
    for was, now in zip(old, kept, strict=True):
        if was.default is ...:
            assert now.default is not now.empty, f"{was.name} has lost its default"
        else:
            assert was.default is was.empty or now.default == was.default, f"the default of {was.name} changed"
        assert was.kind > was.VAR_POSITIONAL or new.index(now) == old.index(was), f"{was.name} moved"
    required = [p.name for p in new if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    assert set(required) <= set(names)


@pytest.mark.parametrize("line", PYTHON, ids=lambda line: re.search(r"\w+:[\w.]+", line)[0])
def test_name(line):
    awaited, name, rest = re.fullmatch(r"(async )?([\w.:]+) ?(.*)", line).groups()
    thing = find(name)
    if rest.startswith("("):
        assert_accepts(thing, rest[1:-1])
        assert inspect.iscoroutinefunction(thing) == bool(awaited)
    elif rest.startswith("has "):
        instance = thing(*ARGUMENTS.get(name.partition(":")[2], ()))
        assert not [field for field in rest.split()[1:] if inspect.ismethod(getattr(instance, field))]
        getattr(instance, "close", lambda: None)()
    elif rest.startswith("is "):
        assert issubclass(thing, find(rest[3:]))
    else:
        value = eval(rest.removeprefix("= "))
        assert (tuple(thing)[: len(value)] if isinstance(value, tuple) else thing) == value


@pytest.mark.parametrize("package", [paceline_planner, paceline_workers])
def test_star_imports(package):
    assert set(re.findall(rf"{package.__name__}:(\w+)", "\n".join(PYTHON))) <= set(package.__all__)


def test_the_manuals_calls_fit_together():
    system = System.at_load(FLEET, 0.5)
    plan = optimise.best_plan(system, Goal("jsq"))
    phases = [simulator.Phase(0.0, FLEET, plan, range(3))]
    for prediction in (mean_field.solve(system, plan), *(simulator.simulate(system, p, 5000) for p in (plan, phases))):
        assert prediction.mean_s > 0
    assert [type(part) for part in finite.solve(system, Goal("jsq"), effort=0.05)] == [Plan, Prediction]
    (swept,) = capacity.Planner(Goal("jsq"), "mean-field").sweep(system, [0.5])
    assert [type(part) for part in swept] == [float, Plan, Prediction]


def test_curves_and_request_classes_fit_together():
    curve = Curve(0.5, 2, 0.25, 4)
    assert tuple(curve)[:4] == (0.5, 2, 0.25, 4)
    assert curve.rate_per_s(3) == curve.capacity_per_s == pytest.approx(3.2)
    group = Group.of(2, curve)
    assert group.curve == curve
    system = System(Fleet((group,)), 2.0, classes=((0.75, 0.5), (0.25, 2.5)))
    assert not system.unclassed.classes
    own = {"arrivals_s": [0.0, 10.0], "sizes": [0.5, 2.5], "classes": [0, 1], "warm_up": 0}
    assert simulator.simulate(system, Plan("sed"), **own).mean_s == pytest.approx(0.75, rel=1e-4)
