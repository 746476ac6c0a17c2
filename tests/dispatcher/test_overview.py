"""What `/status` says is wrong, from real requests. test_dashboard.py has how that looks."""

from support import get, until
from support.sockets import CHUNKED, OK, Gate, reply, request


def problems(dispatcher):
    return {problem["kind"]: problem for problem in dispatcher.status()["problems"]}


async def test_a_404_is_no_error_and_one_500_no_emergency(rig):
    origin = await rig.origin(reply(404))
    dispatcher = await rig.dispatcher(origin)
    await rig.statuses(5)
    assert (problems(dispatcher), dispatcher.status()["recent"]["declined"]) == ({}, 5)
    origin.script = reply(500)
    await rig.statuses(1)
    assert not problems(dispatcher)["errors"]["emergency"]
    await rig.statuses(2)
    assert problems(dispatcher)["errors"]["emergency"]
    assert "paceline_errors_total 3.0" in await get(f"{dispatcher.admin}/metrics")


async def test_a_reply_that_is_cut_short_is_an_error_though_its_status_was_200(rig):
    async def script(wire):
        wire.send(CHUNKED + b"2\r\nok\r\n")
        wire.writer.close()

    _, client = await rig.through(script)
    client.send(request())
    await client.read_head()
    status = await until(lambda: (status := rig.dispatchers[0].status())["errors"] and status)
    assert status["recent"]["error_sources"][0]["cause"].startswith("reply cut short")
    assert (status["recent"]["served"], status["backends"][0]["failures"]) == (0, 1)


async def test_a_failure_that_another_backend_makes_good_counts_only_at_its_backend(rig):
    sound, dead = await rig.origin(OK), await rig.origin()
    dispatcher = await rig.dispatcher(sound, dead)
    await dead.stop()
    await rig.statuses(6)
    status = dispatcher.status()
    assert (status["errors"], [backend["failures"] for backend in status["backends"]]) == (0, [0, 1])
    assert set(problems(dispatcher)) == {"backend_down"}


async def test_clients_that_all_hang_up_are_an_emergency(rig):
    origin = await rig.origin(Gate())
    dispatcher = await rig.dispatcher(origin)
    for count in range(1, 4):
        client = await rig.client()
        client.send(request(target=b"/hold"))
        await until(lambda count=count: len(origin.heads) == count)
        client.reset()
    assert (await until(lambda: problems(dispatcher).get("clients_left")))["emergency"]
