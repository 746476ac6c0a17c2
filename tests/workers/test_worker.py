import asyncio
import random
import statistics
import subprocess
import sys
import time
from types import SimpleNamespace

import aiohttp
import pytest
from pytest import approx

from paceline_planner import Sizes
from paceline_testbed.running.processes import python
from paceline_workers.report import LoadReport
from support import get, until


@pytest.fixture
def resume(monkeypatch):
    """Workers' time stands still, and none finishes a request, until this is called."""
    clock = SimpleNamespace(monotonic=lambda: 0.0)
    monkeypatch.setattr("paceline_workers.worker.time", clock)
    return lambda: setattr(clock, "monotonic", lambda: 100.0)


async def test_requests_queue_in_order_for_the_slots(rig, resume):
    worker, calls = await rig.worker(0.4, slots=2), []
    for size in (2, 2, 0.5):
        calls.append(asyncio.create_task(get(f"{worker.url}/?size={size}")))
        await until(lambda: worker.report().arrivals == len(calls))
    assert (await get(f"{worker.url}/paceline/load"))["in_flight"] == 3
    resume()
    assert [(r["service_s"], r["waiting_s"]) for r in await asyncio.gather(*calls)] == [(0.8, 0), (0.8, 0), (0.2, 0.8)]
    counters = {"in_flight": 0, "slots": 2, "arrivals": 3, "completions": 3, "busy_seconds": 1.8}
    assert await get(f"{worker.url}/paceline/load") == counters
    assert "paceline_worker_busy_seconds_total 1.8" in await get(f"{worker.url}/metrics")


async def test_sharing_stretches_service_but_not_the_reported_work(rig, resume):
    worker = await rig.worker(0.1, slots=None, cores=4)
    calls = [asyncio.create_task(get(worker.url)) for _ in range(6)]
    await until(lambda: worker.report().arrivals == 6)
    worker.resize(2)
    resume()
    assert [(r["waiting_s"], r["service_s"]) for r in await asyncio.gather(*calls)] == [(0, approx(0.3))] * 6
    assert worker.report() == LoadReport(0, 2, 6, 6, 0.6)


async def test_the_command_can_switch_the_report_off(processes):
    flags = ["--listen=0", "--speed=1000", "--cores=2", "--drag=0.1", "--no-report", "--json"]
    url = (await processes.announcement(processes.start(python("paceline", "worker", *flags))))["listen"]
    async with aiohttp.ClientSession() as session, session.get(f"{url}/paceline/load") as reply:
        assert reply.status == 404
    assert "paceline_worker_slots 2.0" in await get(f"{url}/metrics")


@pytest.mark.parametrize("size", ["-1", "nan", "big", "1e99"])
async def test_a_bad_size_is_named(rig, size):
    assert "size must be a number" in await get(f"{(await rig.worker()).url}/?size={size}")


async def test_duty_uses_the_processor(rig):
    def used_by_other_threads_s():
        """This thread runs the client, and whatever garbage collection earlier tests have left due."""
        return time.process_time() - time.thread_time()

    worker, before_s = await rig.worker(0.4, duty=0.5), used_by_other_threads_s()
    await get(worker.url)
    assert used_by_other_threads_s() - before_s == approx(0.2, abs=0.08)


async def test_a_seed_fixes_the_sizes(processes):
    children = [
        processes.start(python("paceline", "worker", "--listen=0", "--speed=1000", "--seed=3", "--json")) for _ in "ab"
    ]
    urls = [(await processes.announcement(child))["listen"] for child in children]
    first, second = [[(await get(url))["size"] for _ in range(3)] for url in urls]
    assert first == second
    assert len(set(first)) == 3


@pytest.mark.parametrize(
    ("kind", "cv2"), [("exponential", 1), ("constant", 0), ("lognormal", 0.5), ("hyperexponential", 4)]
)
def test_sizes_have_the_stated_moments(kind, cv2):
    draw = Sizes.of(kind, cv2).sampler(random.Random(1))
    sizes = [draw() for _ in range(200_000)]
    for values, expected in ((sizes, 1), ([s * s for s in sizes], 1 + cv2)):
        assert statistics.fmean(values) == approx(expected, abs=4 * statistics.pstdev(values) / len(values) ** 0.5)


@pytest.mark.parametrize(
    "body", [b"", b"[]", b'{"in_flight": -1}', b'{"in_flight": true}', b'{"in_flight": NaN}', b"[" * 9999]
)
def test_unusable_reports(body):
    with pytest.raises(ValueError, match="load report"):
        LoadReport.decode(body)


def test_optional_keys_that_make_no_sense_are_left_out():
    assert LoadReport.decode(b'{"in_flight": 2.0, "slots": 0, "busy_seconds": "x"}') == LoadReport(2)


def test_the_middleware_imports_nothing_heavy():
    check = "import sys, paceline_workers; assert not {'aiohttp', 'numpy', 'pydantic'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
