import json
import logging
import os
import runpy
import shutil
import sys
from unittest import mock

import pytest

from released.pins import FIRST, RELEASES
from support.sockets import Origin, reply


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """Runs `python -m paceline` in `tmp_path` and gives its output. It stays in this process, to import only once."""
    monkeypatch.chdir(tmp_path)
    log = logging.getLogger("paceline")
    level = log.level

    def run(line, status=0):
        with mock.patch.object(sys, "argv", ["paceline", *line.split()]), mock.patch.dict(os.environ):
            try:
                runpy.run_module("paceline", run_name="__main__")
                ended = 0
            except SystemExit as stop:
                ended = stop.code or 0
        output = capsys.readouterr()
        assert ended == status, output.err
        return output.out

    yield run
    log.setLevel(level)


@pytest.fixture
def answer(command):
    return lambda line: json.loads(command(f"{line} --json"))


@pytest.fixture
def release():
    """Whose stored files a test gets, unless it has `release` as a parameter."""
    return FIRST


@pytest.fixture
def originals(release):
    return RELEASES[release]


@pytest.fixture
def stored(tmp_path, originals):
    """A copy of the stored files, at stored/ in the folder where `command` runs."""
    return shutil.copytree(originals, tmp_path / "stored")


@pytest.fixture
async def backends():
    """The URLs of two backends that answer `ok`, with a load report as the release wrote it."""
    report = b'{"in_flight": 0, "slots": 3, "arrivals": 1520, "completions": 1520, "busy_seconds": 30.2}'
    origins = [await Origin(report=reply(200, report)).start() for _ in range(2)]
    yield [origin.url for origin in origins]
    for origin in origins:
        await origin.stop()
