"""From what a user calls a policy to its entry in the registry.

That is `FILE.py`, `FILE.py:Class`, `module:Class`, a name in the entry-point group `paceline.policies`, or the `name`
of a class that this process has defined.
"""

import hashlib
import importlib
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from contextvars import ContextVar
from pathlib import Path
from types import ModuleType

from paceline_planner import limits
from paceline_planner.errors import InputError, suggest
from paceline_planner.own import mistakes
from paceline_planner.own.rule import OwnRule
from paceline_planner.plan import AUTO, POLICIES, Policy

GROUP = "paceline.policies"
_FILE = re.compile(r"(?P<file>.+\.py)(?::(?P<member>\w+))?", re.IGNORECASE)
_MODULE = re.compile(r"(?P<module>\w[\w.]*):(?P<member>\w+)")

_loading = ContextVar("loading", default=False)


def is_place(name: str) -> bool:
    """Whether the name says where the policy is. Its letter case then matters."""
    return bool(_FILE.fullmatch(name) or _MODULE.fullmatch(name))


def anchored(name: str, folder: Path) -> str:
    """The name, if a relative path in it starts from that folder."""
    return str(folder / name) if _FILE.fullmatch(name) else name


def defined(written: type[Policy]) -> None:
    """A class with a name has been defined. One that is being loaded goes by the name that it was asked for by."""
    if _loading.get():
        return
    name = written.name.lower()
    if name == AUTO or (name in POLICIES and POLICIES[name].compiled):
        raise InputError(f"{name} is the name of a built-in policy; give {written.__name__} another")
    POLICIES[name] = OwnRule(name, written)


@contextmanager
def _running(file: str | None) -> Iterator[None]:
    """The user's code runs inside. What it prints stays out of a command's results."""
    token = _loading.set(True)
    try:
        with redirect_stdout(sys.stderr):
            yield
    except mistakes.CAUGHT as error:
        raise mistakes.raised(error, file) from None
    finally:
        _loading.reset(token)


def _source(file: str) -> bytes:
    try:
        with Path(file).expanduser().open("rb") as opened:
            source = opened.read(limits.POLICY_BYTES + 1)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"cannot read the policy {file}: {getattr(error, 'strerror', error)}") from None
    limits.at_most(f"bytes in {file}", len(source), limits.POLICY_BYTES, "put it in a package")
    return source


def _executed(file: str, source: bytes) -> ModuleType:
    """Its name keeps a file such as random.py from standing in for another module."""
    module = ModuleType(f"paceline_policy_{hashlib.sha256(source).hexdigest()[:16]}")
    module.__file__ = file
    sys.modules[module.__name__] = module  # dataclasses look for it there
    with _running(file):
        exec(compile(source, file, "exec", dont_inherit=True), vars(module))
    return module


def _member(module: ModuleType, member: str | None, place: str) -> type[Policy]:
    classes = {name: each for name, each in vars(module).items() if isinstance(each, type) and issubclass(each, Policy)}
    own = [name for name, each in classes.items() if each.__module__ == module.__name__]
    if member in classes:
        return classes[member]
    if not own:
        raise InputError(f"{place} has no subclass of paceline_planner.Policy")
    if member:
        raise InputError(f"{place} has no policy {member!r}; {suggest(member, own)}")
    if len({classes[name] for name in own}) > 1:
        raise InputError(f"{place} has the policies {', '.join(own)}; name one, as in {place}:{own[-1]}")
    return classes[own[0]]


def _imported(name: str, module: str, member: str | None) -> OwnRule:
    with _running(None):
        found = importlib.import_module(module)
    return OwnRule(name, _member(found, member, module))


def _installed(name: str) -> OwnRule:
    from importlib.metadata import entry_points  # which is slow to load

    installed = {point.name.lower(): point for point in entry_points(group=GROUP)}
    if name not in installed:
        known = [AUTO, *(each for each in POLICIES if not is_place(each)), *installed]
        raise InputError(f"unknown policy {name!r}; {suggest(name, known)}")
    return _imported(name, installed[name].module, installed[name].attr)


def register(name: str) -> str:
    """Returns the policy's key. A file is read again each time, and is run again if it has changed."""
    name = name if is_place(name) else name.lower()
    known = POLICIES.get(name)
    if match := _FILE.fullmatch(name):
        source = _source(match["file"])
        if isinstance(known, OwnRule) and known.source == source:
            return name
        rule = OwnRule(name, _member(_executed(match["file"], source), match["member"], match["file"]), source)
    elif known or name == AUTO:
        return name
    elif match := _MODULE.fullmatch(name):
        rule = _imported(name, match["module"], match["member"])
    else:
        rule = _installed(name)
    with _running(rule.file):
        rule.check()
    POLICIES[name] = rule
    return name


POLICIES.load = register
POLICIES.adopt = defined
