"""Request IDs, and the access log that has them."""

import json
import re
from pathlib import Path

import pytest

from paceline_dispatcher import outputs
from paceline_dispatcher.http.access_log import AccessLog
from support import until
from support.sockets import HOLD, Gate, request

OWN = b"HTTP/1.1 200 OK\r\nx-request-id: the-backends\r\nContent-Length: 0\r\n\r\n"


async def logged(file, count):
    await until(lambda: len(file.read_text().splitlines()) == count)
    return [json.loads(line) for line in file.read_text().splitlines()]


@pytest.mark.parametrize(
    ("headers", "kept"),
    [
        ([], None),
        ([b"x-REQUEST-id:  4f2a-1.b:c/d= "], b"4f2a-1.b:c/d="),
        ([b"X-Request-Id: mine", b"Connection: x-request-id"], b"mine"),
        ([b"X-Request-Id:"], None),
        ([b'X-Request-Id: a"b <c>'], None),
        ([b"X-Request-Id: caf\xc3\xa9"], None),
        ([b"X-Request-Id: " + b"a" * 201], None),
        ([b"X-Request-Id: a", b"X_Request_Id: b"], None),
    ],
)
async def test_one_id_reaches_the_backend_the_client_and_the_log(rig, tmp_path, headers, kept):
    origin, client = await rig.through(OWN, access_log=tmp_path / "log")
    (shown,) = (await client.ask(request(b"GET", b"/", *headers))).header(b"x-request-id")
    assert shown == kept if kept else re.fullmatch(rb"[0-9a-f]{32}", shown)
    assert re.findall(rb"(?i)x.request.id: *([^\r]*)", origin.heads[0]) == [shown]
    assert (await logged(tmp_path / "log", 1))[0]["request_id"] == shown.decode()
    assert (await client.ask()).header(b"x-request-id") != [shown]


async def test_refusals_have_ids_and_the_log_has_the_wait(rig, tmp_path):
    gate = Gate()
    _, first = await rig.through(gate, access_log=tmp_path / "log", slots=1, timeouts={"waiting": 0.2})
    first.send(HOLD)
    await until(lambda: gate.held)
    refused, garbled = await (await rig.client()).ask(), await (await rig.client()).ask(b"what\r\n\r\n")
    gate.opened.set()
    clients = [refused, garbled, await first.read()]
    lines = await logged(tmp_path / "log", 3)
    assert [line["status"] for line in lines] == [503, 400, 200]
    assert [[line["request_id"].encode()] for line in lines] == [client.header(b"x-request-id") for client in clients]
    assert lines[2]["queue_s"] < 0.19 < lines[0]["queue_s"] <= lines[0]["response_s"]
    assert lines[2]["pool"] == "default"


def test_a_full_disk_gives_one_warning_and_every_lost_line_is_counted(caplog):
    before = outputs.counts["log_lines_lost"]
    log = AccessLog(Path("/dev/full"))
    for _ in range(500):
        log.write(0.1, {"status": 200})
    log.close(10)
    assert outputs.counts["log_lines_lost"] == before + 500
    assert caplog.text.count("No space left on device") == 1
