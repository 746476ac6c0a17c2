"""The picker behind a real Envoy."""

import asyncio
import contextlib
import json
import os
import signal
import ssl
from collections import Counter

import aiohttp
import pytest
from aiohttp import web

from paceline_dispatcher.http.bodies import LAST_CHUNK, chunk
from paceline_plugins.envoy.launch import OwnEnvoy
from paceline_plugins.envoy.picker import Picker
from paceline_testbed.running.processes import free_port, python
from support import command_line, descendants, get, need, paceline, result_of, serve, status_when, until
from support.envoy import as_gateway, attached, column, hint_from_header, own, start_envoy
from support.inference import Server, fleet, post, refusing
from support.sockets import CHUNKED, HOLD, OK, Gate, address, ask, reply, request, silent, then_close

HEADER = "x-gateway-destination-endpoint"

pytestmark = pytest.mark.usefixtures("patient_envoy")


def named(name):
    return reply(200, name)


async def test_a_backend_is_busy_until_its_reply_ends_and_requests_queue_meanwhile(rig, tmp_path):
    go = asyncio.Event()

    async def streams(wire):
        await wire.read_body()
        wire.send(CHUNKED)
        while not go.is_set():
            wire.send(chunk(b"x"))
            await asyncio.sleep(0.02)
        wire.send(LAST_CHUNK)

    origin = await rig.origin(streams)
    dispatcher = await own(rig, origin, slots=1, access_log=tmp_path / "log")
    first, second, leaver = [await rig.client() for _ in range(3)]
    first.send(request(b"GET", b"/item/1"))
    await first.read_head()
    second.send(request(b"POST", b"/item/2", body=b"hello"))
    leaver.send(request(b"GET", b"/never"))
    await until(lambda: len(dispatcher.router.waiting) == 2)
    assert column(dispatcher, "in_flight") == [1]
    leaver.reset()
    await until(lambda: len(dispatcher.router.waiting) == 1)
    go.set()
    assert (await first.read_body()).status == (await second.read()).status == 200
    await rig.settled()
    assert [head.split()[1] for head in origin.heads] == [b"/item/1", b"/item/2"]
    assert (origin.wires[1].body, origin.wires[1].header(b"content-length")) == (b"hello", [b"5"])
    assert {"GET /item/{id}", "POST /item/{id}"} <= {c["name"] for c in dispatcher.status()["request_classes"]}
    assert 'paceline_replies_total{status="2xx"} 2.0' in await get(f"{dispatcher.admin}/metrics")
    await until(lambda: (tmp_path / "log").read_text().count("\n") == 3)
    lines = [json.loads(line) for line in (tmp_path / "log").read_text().splitlines()]
    assert [(line["client"], line["status"], line["backend"]) for line in lines] == [
        ("127.0.0.1", 499, None),
        *[("127.0.0.1", 200, address(origin))] * 2,
    ]


@pytest.mark.parametrize(
    ("first", "later"), [(request(), b""), (request(b"POST", body=b"ab")[:-1], b"b")], ids=["no body", "late body"]
)
async def test_the_queue_outlasts_envoys_patience_and_has_its_limits(rig, processes, first, later):
    gate = Gate()
    settings = {"slots": 1, "timeouts": {"waiting": 4}, "limits": {"waiting": 1}}
    dispatcher = await rig.dispatcher(await rig.origin(gate), front=Picker, **settings)
    envoy = await attached(
        processes, dispatcher, lambda m: m["http_filters"][0]["typed_config"].update(message_timeout="3s")
    )
    holder, waiter = await rig.client(envoy), await rig.client(envoy)
    holder.send(HOLD)
    await until(lambda: gate.held)
    waiter.send(first)
    await until(lambda: dispatcher.router.waiting)
    waiter.send(later)
    surplus = await ask(rig, request(), envoy)
    assert (surplus.status, surplus.header(b"retry-after")) == (503, [b"1"])
    assert surplus.body == b"paceline: too many requests are waiting\n"
    assert (await waiter.read()).body == b"paceline: no backend came free in time\n"
    holder.reset()  # at the backend
    await rig.settled()


@pytest.mark.parametrize("edit", [hint_from_header, as_gateway])
async def test_large_bodies_pass_both_ways_after_a_wait_in_the_queue(rig, processes, edit):
    body, gate = os.urandom(20_000_000), Gate()
    origin = await rig.origin(gate)
    dispatcher = await rig.dispatcher(origin, front=Picker, slots=1)
    envoy = await attached(processes, dispatcher, edit)
    holder, uploader = await rig.client(envoy), await rig.client(envoy)
    holder.send(HOLD)
    await until(lambda: gate.held)
    uploader.send(request(b"PUT", b"/", body=body))
    await until(lambda: dispatcher.router.waiting)
    origin.script = reply(200, body)
    gate.opened.set()
    assert (await uploader.read()).body == origin.bodies[-1] == body
    await rig.settled()
    assert column(dispatcher, "requests") == [2]


async def test_silent_streams_slow_uploads_and_websockets_give_up_their_slot(rig):
    async def handle(request):
        if request.path == "/socket":
            socket = web.WebSocketResponse()
            await socket.prepare(request)
            async for message in socket:
                await socket.send_str(message.data)
            return socket
        if request.path == "/silent":
            await web.StreamResponse().prepare(request)
            await asyncio.Event().wait()
        return web.Response(body=await request.read())

    runner = web.ServerRunner(web.Server(handle, handler_cancellation=True))
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    dispatcher = await own(rig, f"127.0.0.1:{runner.addresses[0][1]}", slots=1, load_source="local")
    listener, uploader = await rig.client(), await rig.client()
    listener.send(request(b"GET", b"/silent"))
    await listener.read_head()
    uploader.send(request(b"PUT", b"/", body=b"ab")[:-1])
    await until(lambda: column(dispatcher, "in_flight") == [2])
    async with aiohttp.ClientSession() as session, session.ws_connect(f"{dispatcher.url}/socket") as socket:
        await socket.send_str("hello")
        assert await socket.receive_str() == "hello"
        assert column(dispatcher, "open_sockets") == [1]
        assert await rig.statuses(1) == [200]
    assert (await uploader.ask(b"b")).body == b"ab"
    listener.reset()
    await rig.settled()
    await until(lambda: column(dispatcher, "open_sockets") == [0])
    await runner.cleanup()


@pytest.mark.parametrize(
    ("script", "method", "lost"),
    [
        (None, b"POST", False),
        (then_close(b"", reset=True), b"GET", False),
        (then_close(b"", reset=True), b"POST", True),
        (then_close(CHUNKED + chunk(b"half")), b"GET", True),
    ],
    ids=["refuses", "resets", "resets a POST", "breaks off"],
)
async def test_envoys_retries_and_resets_count_against_the_right_backend(rig, script, method, lost):
    bad, good = await rig.origin(script or OK), await rig.origin()
    dispatcher = await own(rig, fast=[bad], slow=[good], policy="random", health={"interval": 600, "back_off": 600})
    if script is None:
        await bad.stop()
    statuses = []
    while column(dispatcher, "healthy") == [True, True]:
        assert len(statuses) < 300
        try:
            statuses.append((await ask(rig, request(method, body=b"x"), dispatcher)).status)
        except (EOFError, ConnectionError):
            statuses.append(0)
    await rig.settled()
    assert column(dispatcher, "healthy") == [False, True]
    assert statuses.count(200) == len(good.heads) == column(dispatcher, "requests")[1]
    assert len(statuses) - statuses.count(200) == (len(bad.heads) if lost else 0)
    assert bool(dispatcher.status()["counts"].get("retries")) != lost


async def test_a_backend_that_does_not_answer_in_time_gives_504(rig):
    dispatcher = await own(rig, await rig.origin(silent), timeouts={"reply_header": 0.2})
    assert (await ask(rig, request(b"POST"), dispatcher)).status == 504
    await rig.settled()
    assert dispatcher.status()["backends"][0]["failures"] == 1
    assert (await ask(rig, request(b"GET", b"/x/../paceline/load"), dispatcher)).status == 404


async def test_a_request_that_envoy_answers_before_the_picker_sees_it_takes_no_backend(rig):
    dispatcher = await own(rig, await rig.origin())
    assert (await ask(rig, request(b"GET", b"/", b"Connection: upgrade", b"Upgrade: other"), dispatcher)).status == 403
    assert column(dispatcher, "requests") == [0]


async def test_clients_that_leave_at_any_moment_leave_no_count_and_no_error(rig, caplog):
    dispatcher = await own(rig, await rig.origin(), await rig.origin(), slots=1)

    async def leave_after(seconds):
        client = await rig.client()
        client.send(request(b"POST", b"/", body=b"x"))
        await asyncio.sleep(seconds)
        client.reset()

    for _ in range(20):
        await asyncio.gather(*(leave_after(number / 1000) for number in range(20)))
    await rig.settled()
    assert await rig.statuses(3) == [200] * 3
    assert column(dispatcher, "healthy") == [True, True]
    assert not [record for record in caplog.records if record.levelname == "ERROR"]


@pytest.mark.parametrize("edit", [hint_from_header, as_gateway])
async def test_a_subset_hint_binds_the_choice_and_envoys_retries(rig, processes, edit):
    a, b, c = [await rig.origin(named(name)) for name in (b"a", b"b", b"c")]
    dispatcher = await rig.dispatcher(a, b, c, front=Picker, policy="random", health={"interval": 600})
    envoy = await attached(processes, dispatcher, edit)

    async def within(*endpoints):
        return await ask(rig, request(b"POST", b"/", b"subset: " + " ".join(endpoints).encode(), body=b"x"), envoy)

    assert {(await within(address(b), address(c), "127.0.0.1:1")).body for _ in range(40)} == {b"b", b"c"}
    assert [(await within(*listed)).status for listed in ([], ["127.0.0.1:1"])] == [503, 503]
    await b.stop()
    assert {(await within(address(b), address(c))).body for _ in range(20)} == {b"c"}
    assert (await within(address(b))).status == 503
    assert not a.heads
    await rig.settled()


@pytest.mark.parametrize("gateway", [False, True])
async def test_models_are_routed_listed_and_timed(rig, processes, gateway):
    a, b = await Server("AAA", "a", "both").start(rig), await Server("BBB", "b", "both").start(rig)
    settings = {"api": "openai", "slots": 1, "limits": {"body_bytes": 4_000_000}}
    dispatcher = await rig.dispatcher(a, b, front=Picker if gateway else OwnEnvoy, **settings)
    envoy = await attached(processes, dispatcher, as_gateway) if gateway else dispatcher
    assert [(await ask(rig, post(model, "hi"), envoy)).body for model in "abab"] == [b"AAA", b"BBB"] * 2
    large = post("b", "x" * 3_000_000)
    assert (await ask(rig, large, envoy)).body == b"BBB"
    assert large.endswith(b.bodies[-1]) and len(b.bodies[-1]) > 3_000_000
    assert (await ask(rig, post("b", "x" * 4_000_000)[:1000], envoy)).status == 413
    assert [model["id"] for model in (await get(f"{envoy.url}/v1/models"))["data"]] == ["a", "both", "b"]
    unknown = await ask(rig, post("c", "hi"), envoy)
    assert (unknown.status, json.loads(unknown.body)["error"]["code"]) == (404, "model_not_found")
    a.go.clear()
    streaming, queued = await rig.client(envoy), await rig.client(envoy)
    streaming.send(post("a", "hi", stream=True))
    await streaming.read_head()
    queued.send(post("a", "next"))
    await until(lambda: dispatcher.router.waiting)
    a.go.set()
    assert b"[DONE]" in (await streaming.read_body()).body
    assert (await queued.read()).body == b"AAA"
    models = (await get(f"{dispatcher.admin}/status"))["models"]
    assert [(row["model"], row["tokens"]) for row in models if row["streams"]] == [("a", 3)]
    if gateway:
        for server, status in ((b, 200), (a, 503)):
            hinted = post("b", "hi").replace(b"Host:", b"subset: %b\r\nHost:" % address(server).encode())
            assert (await ask(rig, hinted, envoy)).status == status
    await rig.settled()


async def test_a_refusal_reaches_the_client_and_its_retry_after_is_kept_to(rig):
    full = refusing(Server("A", "m"), 429, b"Retry-After: 600")
    await fleet(rig, full, Server("B", "m"), front=OwnEnvoy)
    assert Counter(await rig.statuses(20, post("m"))) == {429: 1, 200: 19}
    assert len(full.asked) == 1


async def test_tls_on_both_sides_forwarded_headers_and_a_reload(rig, certificates):
    first, second = certificates
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(first.certificate, first.key)
    secure, plain = await rig.origin(named(b"secure"), ssl=context), await rig.origin(named(b"plain"))

    def settings(pair, **more):
        return {"tls": {**vars(pair), "backend_ca": first.certificate}, **more}

    async def through(pair):
        trust = ssl.create_default_context(cafile=pair.certificate)
        with contextlib.suppress(ssl.SSLError):
            client = await rig.client(ssl=trust, server_hostname="localhost")
            return (await client.ask(request(b"GET", b"/", b"X-Forwarded-For: 203.0.113.9"))).body

    dispatcher = await own(rig, f"https://localhost:{secure.port}", **settings(first))
    assert await through(first) == b"secure"
    assert b"203.0.113.9" not in secure.heads[-1]
    await dispatcher.reload(rig.config(plain, **settings(second, trusted_proxies=["127.0.0.1"])))
    assert await until(lambda: through(second)) == b"plain"
    assert b"203.0.113.9" in plain.heads[-1]


async def test_requests_in_a_frozen_pickers_queue_go_on(rig, processes):
    gate = Gate()
    flags = f"--backend={(await rig.origin(gate)).url}", f"--listen={free_port()}", "--slots=1"
    printing = asyncio.to_thread(result_of, "envoy attach --print", *flags)
    printed, (picker, _, admin) = await asyncio.gather(printing, serve(processes, *flags, command=("envoy", "attach")))
    envoy = await start_envoy(processes, printed["configuration"])
    clients = []

    async def one_waits():
        clients.append(await rig.client(envoy))
        clients[-1].send(HOLD)
        return (await get(f"{admin}/status"))["waiting"]

    await until(one_waits)
    picker.send_signal(signal.SIGSTOP)
    gate.opened.set()
    assert {(await asyncio.wait_for(client.read(), 60)).status for client in clients} == {200}


@pytest.mark.slow
async def test_no_request_fails_or_chooses_its_address_while_the_picker_is_frozen_killed_and_restarted(rig, processes):
    a, b, outsider = [await rig.origin(named(name)) for name in (b"a", b"b", b"outsider")]
    flags = f"--backend={a.url}", f"--backend={b.url}", f"--listen={free_port()}", "--policy=random"
    printed = (await asyncio.to_thread(result_of, "envoy attach --print", *flags))["configuration"]
    picker, _, admin = await serve(processes, *flags, command=("envoy", "attach"))
    assert printed in processes.log(picker)
    envoy = await start_envoy(processes, printed)
    seen = Counter()

    async def load(wish):
        client = await rig.client(envoy)
        for _ in range(100_000):
            await client.ask(request(b"POST", b"/", f"{HEADER}: {address(wish)}".encode(), body=b"x"))
            assert client.status == 200
            seen[wish, client.body] += 1
            await asyncio.sleep(0.005)

    async def both_serve_every_wish():
        seen.clear()
        await until(lambda: all(seen[wish, name] for wish in (a, outsider) for name in (b"a", b"b")), 90)

    def picks(status):
        return sum(backend["requests"] for backend in status["backends"]) > 20

    async with asyncio.TaskGroup() as group:
        clients = [group.create_task(load(wish)) for wish in (a, outsider) * 3]
        await status_when(admin, picks)
        for number in (signal.SIGCONT, signal.SIGSTOP, signal.SIGCONT, signal.SIGKILL):
            picker.send_signal(number)
            await both_serve_every_wish()
        picker.wait()
        picker, _, admin = await serve(processes, *flags, command=("envoy", "attach"))
        await status_when(admin, picks)
        picker.terminate()
        await until(lambda: picker.poll() is not None)
        await both_serve_every_wish()
        for client in clients:
            client.cancel()
    assert picker.returncode == 0
    assert not outsider.heads
    assert not any(HEADER.encode() in head for head in a.heads + b.heads)


def envoy_of(child):
    return next(pid for pid in descendants(child.pid) if "--disable-hot-restart" in command_line(pid))


async def test_run_speaks_http2_and_drains_at_ctrl_c(rig, processes):
    gate = Gate()
    child, url, _ = await serve(processes, f"--backend={(await rig.origin(gate)).url}", command=("envoy", "run"))
    options = "-s", "--noproxy", "*", "--http2-prior-knowledge", "-w", " %{http_version}"
    curl = processes.start([need("curl"), *options, f"{url}/hold"])
    await until(lambda: gate.held)
    envoy = envoy_of(child)
    for pid in (envoy, child.pid):  # as a terminal does
        os.kill(pid, signal.SIGINT)

    async def refuses():
        try:
            await get(url)
        except aiohttp.ClientConnectorError:
            return True
        except aiohttp.ClientError:
            return False

    await until(refuses)
    gate.opened.set()
    await until(lambda: child.poll() is not None and curl.poll() is not None)
    assert (curl.stdout.read(), child.returncode, command_line(envoy)) == (b"ok 2", 0, "")


async def test_run_ends_with_its_envoy(rig, processes):
    child, *_ = await serve(processes, f"--backend={(await rig.origin()).url}", command=("envoy", "run"))
    os.kill(envoy_of(child), signal.SIGKILL)
    await until(lambda: child.poll() is not None)
    assert child.returncode == 1
    assert processes.log(child).endswith("paceline: Envoy has exited\n")


async def test_mistakes_are_named(rig, processes):
    taken = await rig.origin()
    mistakes = {
        f"run --backend {taken.url} --listen {taken.port}": "choose another with --listen",
        f"attach --backend {taken.url} --listen {taken.port}": "choose another with --listen",
        f"run --backend {taken.url}/v2": "a path prefix in a backend's URL is not available with Envoy",
        "attach --print": "there are no backends",
    }
    runs = await asyncio.gather(*(asyncio.to_thread(paceline, f"envoy {words} --admin 0") for words in mistakes))
    for done, message in zip(runs, mistakes.values(), strict=True):
        assert (done.returncode, message in done.stderr) == (2, True), done.stderr
    hidden = "import sys; sys.modules['google'] = None; from paceline.main import main; main()"
    child = processes.start([python("")[0], "-c", hidden, "envoy", "run"])
    assert await asyncio.to_thread(child.wait) == 2
    assert "needs the extra `envoy`" in processes.log(child)
