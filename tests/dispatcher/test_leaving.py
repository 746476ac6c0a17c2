"""Clients that leave: what they asked for is not started, and what was started still counts as load."""

import asyncio
import json

import pytest

from support import until
from support.sockets import HOLD, OK, Gate, reply, request

MEGABYTES = bytes(8 << 20)
UPLOADS = {
    "none": request(b"GET", b"/gone"),
    "small": request(b"POST", b"/gone", body=b"once"),
    "500 KB": request(b"POST", b"/gone", body=bytes(500_000)),
    "8 MB": request(b"POST", b"/gone", body=MEGABYTES),
    "chunked": request(b"POST", b"/gone", b"Transfer-Encoding: chunked") + b"800000\r\n%b\r\n0\r\n\r\n" % MEGABYTES,
}


def leave(client, reset):
    """As a process that exits: its socket closes, whatever it had yet to write."""
    client.reset() if reset else client.writer.transport.abort()


def total(dispatcher, key):
    return sum(backend[key] for backend in dispatcher.status()["backends"])


async def more_reports(dispatcher, count):
    answered = dispatcher.status()["probes"]["answered"]
    await until(lambda: dispatcher.status()["probes"]["answered"] >= answered + count)


@pytest.mark.parametrize("reset", [False, True])
@pytest.mark.parametrize("body", UPLOADS)
async def test_a_waiting_request_whose_client_has_gone_is_never_sent(rig, body, reset):
    gate = Gate()
    origin, first = await rig.through(gate, slots=1, load_source="local")
    dispatcher, leaving = rig.dispatchers[0], await rig.client()
    first.send(HOLD)
    await until(lambda: gate.held)
    leaving.send(UPLOADS[body])
    await until(lambda: dispatcher.status()["waiting"])
    leave(leaving, reset)
    await until(lambda: not dispatcher.status()["waiting"])
    gate.opened.set()
    assert [(await first.read()).status, *await rig.statuses(1)] == [200, 200]
    assert [head.split()[1] for head in origin.heads] == [b"/hold", b"/"]


async def test_a_large_body_that_waited_arrives_whole(rig):
    gate, body = Gate(), bytes(range(256)) * (1 << 15)
    origin, first = await rig.through(gate, slots=1, load_source="local")
    first.send(HOLD)
    await until(lambda: gate.held)
    origin.script, patient = OK, await rig.client()
    patient.send(request(b"POST", body=body))
    await until(lambda: rig.dispatchers[0].status()["waiting"])
    gate.opened.set()
    assert (await patient.read()).status == 200
    assert origin.bodies == [body]


@pytest.mark.parametrize(
    ("reset", "answers", "slots"), [(False, True, 1), (True, False, 1), (True, True, None)], ids=str
)
async def test_work_for_a_departed_client_is_load_until_the_backend_answers_or_closes(rig, reset, answers, slots):
    told, finished = asyncio.Event(), asyncio.Event()

    async def script(wire):
        await wire.read_body()
        if b" /hold" not in wire.head:
            return wire.send(OK)
        await wire.reader.read()
        told.set()
        await finished.wait()
        wire.send(OK) if answers else wire.writer.close()

    origins = [await rig.origin(script) for _ in "ab"]
    dispatcher = await rig.dispatcher(*origins, slots=slots, load_source="local")
    client = await rig.client()
    client.send(request(b"POST", b"/hold", body=b"once"))
    busy = await until(lambda: next((origin for origin in origins if origin.heads), None))
    leave(client, reset)
    await until(lambda: told.is_set() and total(dispatcher, "in_flight") == 0)
    assert await rig.statuses(10) == [200] * 10
    assert (len(busy.heads), total(dispatcher, "leftovers")) == (1, 1)
    await asyncio.sleep(0.3)  # a prompt close would only echo ours
    finished.set()
    await until(lambda: total(dispatcher, "leftovers") == 0)
    await rig.statuses(10)
    assert len(busy.heads) > 1
    assert (dispatcher.status()["counts"]["retries"], dispatcher.status()["counts"]["ejections"]) == (0, 0)


async def test_a_request_cut_off_in_mid_upload_leaves_no_work(rig):
    origin, client = await rig.through(slots=1, load_source="local")
    client.send(UPLOADS["8 MB"][:100_000])
    await until(lambda: origin.heads)
    leave(client, reset=True)
    assert await rig.statuses(1) == [200]
    await until(lambda: total(rig.dispatchers[0], "in_flight") == 0)
    assert (origin.bodies, total(rig.dispatchers[0], "leftovers")) == ([b""], 0)


@pytest.mark.parametrize("policy", ["auto", "hold"])
async def test_a_worker_that_goes_on_computing_is_avoided_and_is_no_sign_of_another_sender(rig, policy):
    workers = [await rig.worker() for _ in "ab"]
    dispatcher, client = await rig.dispatcher(*workers, policy=policy), await rig.client()
    client.send(request(b"GET", b"/?size=1000000"))
    busy = await until(lambda: next((worker for worker in workers if worker.report().in_flight), None))
    leave(client, reset=True)
    await until(lambda: total(dispatcher, "in_flight") == 0)
    await more_reports(dispatcher, len(workers) + 1)
    assert not dispatcher.status()["other_senders"]
    assert await asyncio.wait_for(rig.statuses(20), 30) == [200] * 20
    assert (busy.report().arrivals, dispatcher.status()["other_senders"]) == (1, False)


async def test_reported_work_holds_its_slot_until_the_report_drops(rig):
    load = {"in_flight": 0, "slots": 1}

    async def report(wire):
        wire.send(reply(200, json.dumps(load).encode()))

    async def closes_but_computes(wire):
        load["in_flight"] = 1
        await wire.reader.read()
        wire.writer.close()

    origin = await rig.origin(closes_but_computes, report)
    dispatcher = await rig.dispatcher(origin, slots=1, policy="hold")
    leaving, following = await rig.client(), await rig.client()
    leaving.send(request())
    await until(lambda: load["in_flight"])
    origin.script = OK
    leave(leaving, reset=True)
    await until(lambda: origin.wires[0].writer.is_closing())
    await more_reports(dispatcher, 2)
    following.send(request())
    await until(lambda: dispatcher.status()["waiting"] or len(origin.heads) > 1)
    assert len(origin.heads) == 1
    assert (total(dispatcher, "in_flight"), total(dispatcher, "leftovers")) == (0, 1)
    load["in_flight"] = 0
    assert (await following.read()).status == 200
    assert (total(dispatcher, "leftovers"), dispatcher.status()["other_senders"]) == (0, False)
