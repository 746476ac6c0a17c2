"""Rules of the design that the import linter cannot see."""

import ast
import dataclasses

from paceline_dispatcher.http.client import Client
from paceline_dispatcher.routing.fleet import backend
from support import sources

WRITERS = {
    "settings": "router.py",
    "load": "load.py",
    "replies": "replies.py",
    "recorder": "recorder.py",
    "silence": "silence.py",
    "health": "ejection.py",
    "pace": "hollow.py",
    "standing": "bad_replies.py",
    "reporting": "reports.py",
    "tally": "gathering.py",
    "estimate": "estimates.py",
    "place": "pool.py",
    "limit": "limits.py",
}
SELF_WRITING = {"load.py", "replies.py", "recorder.py"}


def last_name(node):
    return getattr(node, "attr", None) or getattr(node, "id", None)


def test_each_part_of_a_backend_has_one_writer():
    assert {field.name for field in dataclasses.fields(backend.Backend)} == {"endpoint", *WRITERS}
    found = {part: set() for part in WRITERS}
    for path, tree in sources("dispatcher", "plugins"):
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                owner = last_name(node.value)
                if owner in WRITERS:
                    found[owner].add(path.name)
                elif owner in ("backend", "b"):
                    found[node.attr].add(path.name)
    assert found == {part: {writer} - SELF_WRITING for part, writer in WRITERS.items()}


def test_no_handler_swallows_a_programming_error():
    faults = {"AttributeError", "TypeError", "KeyError", "IndexError", "NameError", "Exception", "BaseException"}
    found = []
    for path, tree in sources():
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and last_name(node.func) == "suppress":
                caught, body = node.args, []
            elif isinstance(node, ast.ExceptHandler):
                caught = [node.type or ast.Name("BaseException")]
                body = [part for statement in node.body for part in ast.walk(statement)]
            else:
                continue
            shown = any(isinstance(part, ast.Raise) or last_name(part) == "exception" for part in body)
            if not shown and faults & {last_name(part) for kind in caught for part in ast.walk(kind)}:
                found.append(f"{path.name}:{node.lineno}")
    assert not found


async def test_a_fault_in_the_timeout_sweep_is_logged_and_the_sweep_goes_on(rig, caplog, monkeypatch):
    _, client = await rig.through(timeouts={"keep_alive": 1})
    await client.ask()
    check_time = Client.check_time

    def faulty(self, now):
        monkeypatch.setattr(Client, "check_time", check_time)
        raise AttributeError("a slip")

    monkeypatch.setattr(Client, "check_time", faulty)
    assert await client.reader.read() == b""
    assert "AttributeError: a slip" in caplog.text
    caplog.clear()
