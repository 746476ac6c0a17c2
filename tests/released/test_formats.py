"""State files and messages between dispatchers, as releases wrote them, open whole."""

import json

import pytest

from paceline_dispatcher.operating import state
from paceline_dispatcher.sharing.messages import Message
from released.pins import HERE, assert_holds


def stored(name):
    files = sorted((HERE / "stored").glob(f"*/{name}"))
    assert files
    return pytest.mark.parametrize("file", files, ids=lambda file: file.parent.name)


@stored("state.json")
def test_a_state_file(file):
    pools = {name: snapshot.encode() for name, snapshot in state.decode(file.read_bytes()).items()}
    assert_holds(json.loads(json.dumps(pools)), json.loads(file.read_text())["pools"])


@stored("message.json")
def test_a_message(file):
    was = json.loads(file.read_text())
    assert {"changes", "counts", "waiting", "heartbeat"} <= was.keys()
    assert_holds(json.loads(Message.decode(file.read_bytes()).encode()), was)
