"""gRPC calls from grpcio and grpcurl, through the relay, to grpcio servers."""

import asyncio
import json
import os
from collections import Counter

import grpc
import pytest

from support import http2, need, until
from support.grpcs import Code, Server, Work, failure
from support.operating import Operated, run


async def through(rig, *servers, **settings):
    for server in servers:
        await server.start(rig)
    return await rig.dispatcher(*servers, **settings), Work(rig)


def column(dispatcher, key):
    return [backend[key] for backend in dispatcher.status()["backends"]]


async def test_all_four_kinds_of_call_with_their_metadata(rig):
    server = Server()
    dispatcher, work = await through(rig, server)
    call = work.unary(b"!", metadata=[("user", "ann"), ("blob-bin", b"\r\n\0")])
    assert await call == b"a!"
    assert dict(iter(await call.trailing_metadata())) == {"served-by": "a", "raw-bin": b"\0\xff"}
    assert server.calls[0][1].items() >= {"user": "ann", "blob-bin": b"\r\n\0", "x-forwarded-for": "127.0.0.1"}.items()
    assert [each async for each in work.down(b"")] == [b"a"] * 3
    assert await work.up(iter([b"1", b"2", b"3"])) == b"123"
    chat = work.both()
    assert (await chat.initial_metadata())["greeting"] == "hello"  # before the client has said anything
    for word in (b"one", b"", b"0\r\n\r\n"):
        await chat.write(word)
        assert await chat.read() == word
    await chat.done_writing()
    assert await chat.code() == Code.OK
    large = os.urandom(3_000_000)
    assert await work.unary(large) == b"a" + large
    await rig.settled()
    names = {kind["name"] for kind in dispatcher.status()["request_classes"]}
    assert names == {f"POST /test.Work/{method}" for method in ("Unary", "Down", "Up", "Both")}
    assert column(dispatcher, "failures") == [0]


async def test_each_call_of_one_channel_is_balanced_by_itself_within_the_slots(rig):
    servers = [Server(name, service_s=0.005) for name in (b"a", b"b", b"c")]
    _, work = await through(rig, *servers, slots=2)
    served = Counter(await asyncio.gather(*(work.unary(b"") for _ in range(300))))
    assert min(served[server.name] for server in servers) > 50
    assert [server.most for server in servers] == [2, 2, 2]


async def test_a_method_whose_name_looks_like_an_identifier_is_a_class_of_its_own(rig):
    dispatcher, work = await through(rig, Server())
    for method in ("GetUserProfileByIdV2", "SetUserProfileByIdV2"):
        assert await work.channel.unary_unary(f"/test.Work/{method}")(b"").code() == Code.UNIMPLEMENTED
    assert len(dispatcher.status()["request_classes"]) == 2
    assert column(dispatcher, "failures") == [0]


@pytest.mark.parametrize("method", ["unary", "down"])
@pytest.mark.parametrize(
    ("code", "status", "ejects"),
    [(Code.INTERNAL, 500, True), (Code.RESOURCE_EXHAUSTED, 429, True), (Code.NOT_FOUND, 404, False)],
)
async def test_the_status_is_the_outcome(rig, tmp_path, method, code, status, ejects):
    settings = {"policy": "random", "health": {"back_off": 600}, "access_log": tmp_path / "log"}
    dispatcher, work = await through(rig, Server(b"bad", code), Server(b"good"), **settings)

    async def ending():
        call = getattr(work, method)(b"")
        while method == "down" and not call.done():
            await asyncio.gather(call.read(), return_exceptions=True)
        return await failure(call)

    assert {await ending() for _ in range(150)} == {(Code.OK, ""), (code, "nö: 100%")}
    assert column(dispatcher, "healthy") == [not ejects, True]
    await until(lambda: (tmp_path / "log").read_text().count("\n") == 150)
    assert {json.loads(line)["status"] for line in (tmp_path / "log").read_text().splitlines()} == {200, status}


async def test_what_is_left_of_a_deadline_goes_to_the_backend(rig):
    server = Server()
    dispatcher, work = await through(rig, server, slots=1)
    held = work.unary(b"hold")
    await until(lambda: server.calls)
    waiting = work.unary(b"", timeout=20)
    await until(lambda: dispatcher.router.waiting.jobs)
    await asyncio.sleep(1)
    server.opened.set()
    await asyncio.gather(held, waiting)
    assert server.calls[0][2] is None
    assert 10 < server.calls[1][2] < 19.5


async def test_cancelling_reaches_the_backend_and_the_queue(rig):
    server = Server()
    dispatcher, work = await through(rig, server, slots=1)
    held = work.unary(b"hold")
    await until(lambda: server.calls)
    waiting = work.unary(b"never")
    await until(lambda: dispatcher.router.waiting.jobs)
    waiting.cancel()
    await until(lambda: not dispatcher.router.waiting.jobs)
    held.cancel()
    await until(lambda: server.cancelled)
    assert await work.unary(b"next") == b"anext"
    assert [call[0] for call in server.calls] == [b"hold", b"next"]
    assert column(dispatcher, "failures") == [0]


async def test_our_refusals_are_grpc_statuses(rig):
    server = await Server().start(rig)
    pools = [{"name": "p", "paths": ["/test.Work"], "backends": [{"url": server.url}]}]
    await rig.dispatcher(pools=pools, timeouts={"no_backend": 0}, limits={"body_bytes": 1000})
    work = Work(rig)
    lost = work.channel.unary_unary("/other.Work/Unary")(b"")
    assert await failure(lost) == (Code.UNIMPLEMENTED, "paceline: no pool takes this host and path")
    assert await work.unary(bytes(2000)).code() == Code.RESOURCE_EXHAUSTED
    await server.server.stop(0)
    await until(lambda: work.unary(b"").details())
    assert await failure(work.unary(b"")) == (Code.UNAVAILABLE, "paceline: no backend is available")


async def test_a_grpc_server_behind_an_http_url_is_named_as_the_cause(rig):
    server = await Server().start(rig)
    await rig.dispatcher(server.url.replace("h2c", "http"))
    code, message = await failure(Work(rig).unary(b""))
    assert code == Code.UNAVAILABLE
    assert "h2c://" in message


async def test_a_backend_that_dies_in_mid_stream_ends_the_call_as_unavailable(rig):
    async def script(peer, number, request):
        peer.answer(number, 200, http2.GRPC[0], body=b"\0\0\0\0\1a", end=False)

    backend = await http2.Backend(script).start(rig)
    await rig.dispatcher(backend)
    call = Work(rig).ticks(b"")
    assert await call.read() == b"a"
    backend.stop()
    assert await failure(call) == (Code.UNAVAILABLE, "paceline: the call broke off")


async def test_no_call_fails_while_a_backend_keeps_replacing_its_connections(rig):
    server = await Server().start(rig, options=[("grpc.max_connection_age_ms", 50)])
    await rig.dispatcher(server)
    work = Work(rig)

    async def call_on():
        for _ in range(60):
            await work.unary(bytes(300_000))

    await asyncio.gather(*(call_on() for _ in range(6)))
    assert len(server.calls) == 360
    assert len(server.peers) > 3


@pytest.mark.parametrize("method", ["both", "ticks"])
async def test_long_lived_streams_take_no_slot_and_are_spread_evenly(rig, method):
    dispatcher, work = await through(rig, Server(b"a"), Server(b"b"), slots=1, timeouts={"idle": 2})

    async def opened():
        call = work.both() if method == "both" else work.ticks(b"")
        await call.initial_metadata()
        return call

    calls = [await opened()]
    await until(lambda: sum(column(dispatcher, "open_sockets")) == 1)
    calls += [await opened() for _ in range(9)]
    assert column(dispatcher, "open_sockets") == [5, 5]
    await asyncio.wait_for(asyncio.gather(*(work.unary(b"") for _ in range(20))), 10)
    await asyncio.sleep(2.5)
    assert not any(call.done() for call in calls)
    for call in calls:
        call.cancel()
    await until(lambda: column(dispatcher, "open_sockets") == [0, 0])
    await rig.settled()


async def test_a_silent_stream_ends_when_a_websocket_would(rig):
    _, work = await through(rig, Server(), timeouts={"websocket_idle": 0.3})
    assert await failure(work.both()) == (Code.DEADLINE_EXCEEDED, "paceline: the stream was silent for too long")


async def test_streamed_work_keeps_its_slot_once_its_method_has_shown_an_end(rig):
    server = Server(service_s=0.45)
    dispatcher, work = await through(rig, server, slots=1)

    async def job():
        return [each async for each in work.down(b"")]

    await job()
    await asyncio.gather(job(), job())
    assert server.most == 1
    assert column(dispatcher, "open_sockets") == [0]


@pytest.mark.parametrize("service", ["", "test.Work"])
async def test_grpc_health_checks(rig, service):
    sick, sound = await Server(b"sick").start(rig), await Server(b"sound").start(rig)
    for server in (sick, sound):
        await server.serving(service, True)
    dispatcher = await rig.dispatcher(sick, sound, health={"grpc": service, "interval": 0.02, "back_off": 0.02})
    work = Work(rig)
    await until(lambda: column(dispatcher, "healthy") == [True, True])
    await sick.serving(service, False)
    await until(lambda: column(dispatcher, "problem") == ["its gRPC health check answered NOT_SERVING", None])
    assert set(await asyncio.gather(*(work.unary(b"") for _ in range(20)))) == {b"sound"}
    await sick.serving(service, True)
    await until(lambda: column(dispatcher, "healthy") == [True, True])


async def test_a_health_check_of_an_unknown_service_says_so(rig):
    dispatcher, _ = await through(rig, Server(), health={"grpc": "test.Typo"})
    await until(
        lambda: column(dispatcher, "problem") == ["its gRPC health check does not know the service 'test.Typo'"]
    )


async def test_tls_on_both_sides(rig, certificates):
    ours, theirs = certificates
    pair = theirs.key.read_bytes(), theirs.certificate.read_bytes()
    server = await Server().start(rig, grpc.ssl_server_credentials([pair]))
    tls = {"certificate": ours.certificate, "key": ours.key, "backend_ca": theirs.certificate}
    await rig.dispatcher(backends=[{"url": f"https://localhost:{server.port}", "http2": True}], tls=tls)
    work = Work(rig, credentials=grpc.ssl_channel_credentials(ours.certificate.read_bytes()))
    assert await work.unary(b"!") == b"a!"
    assert server.calls[0][1]["x-forwarded-proto"] == "https"


async def test_grpcurl_with_reflection(rig):
    dispatcher, _ = await through(rig, Server(), Server())
    grpcurl = need("grpcurl"), "-plaintext", dispatcher.address
    assert "grpc.health.v1.Health" in (await run(*grpcurl, "list")).out.split()
    checked = await run(*grpcurl, "grpc.health.v1.Health/Check")
    assert json.loads(checked.out) == {"status": "SERVING"}, checked.err
    await rig.settled()


async def test_an_upgrade_under_load_fails_no_call_and_ends_no_stream(rig, processes):
    servers = {name: await Server(name.encode(), service_s=0.01).start(rig) for name in "ab"}
    site = await Operated(processes).configure("slots = 2", **servers).start()
    work, made, going = Work(rig, site), [], True
    chat = work.both()
    await chat.initial_metadata()

    async def call_on(caller):
        while going:
            made.append(message := b"%d-%d" % (caller, len(made)))
            assert (await work.unary(message, timeout=60))[1:] == message

    callers = asyncio.gather(*map(call_on, range(16)))
    replaced = [(await site.ctl("upgrade"))["old_pid"] for _ in range(2)]
    so_far = len(made)
    await until(lambda: len(made) > so_far + 100 or callers.done())
    going = False
    await callers
    assert sorted(call[0] for server in servers.values() for call in server.calls) == sorted(made)
    await chat.write(b"still")
    assert await chat.read() == b"still"
    await chat.done_writing()
    assert await chat.code() == Code.OK
    await until(lambda: not any(os.path.exists(f"/proc/{pid}") for pid in replaced))
    assert "Traceback" not in site.log
