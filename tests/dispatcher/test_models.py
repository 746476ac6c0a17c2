"""`--api openai`, in front of mock servers."""

import asyncio
import json
import time

import aiohttp
import openai
import pytest

from paceline_dispatcher.http.bodies import LAST_CHUNK, chunk
from paceline_dispatcher.inference import intake, listing, tokens
from paceline_dispatcher.routing import lease
from paceline_planner import InputError
from paceline_plugins.aiohttp import PacelineMiddleware
from paceline_plugins.haproxy.configuration import for_plugin
from support import get, until
from support.inference import CHAT, Server, fleet, post
from support.sockets import ask, request

LONG = "All work and no play. " * 400


@pytest.fixture(autouse=True)
def brisk(monkeypatch):
    """Servers may be asked again at once, and a busy machine does not make their answers late."""
    monkeypatch.setattr(listing, "_GAP_S", 0.01)
    monkeypatch.setattr(listing, "_PATIENCE_S", 1.0)


async def who(rig, *arguments, **more):
    """The name of the server that answers."""
    return (await ask(rig, post(*arguments, **more))).body.decode()


def official(dispatcher, **options):
    return openai.AsyncOpenAI(base_url=f"{dispatcher.url}/v1", api_key="none", **options)


async def test_a_request_goes_to_a_server_that_has_its_model(rig):
    await fleet(rig, Server("A", "a", "both"), Server("B", "b", "both"), Server("C", "c"))
    assert await asyncio.gather(*(who(rig, model) for model in "abc" * 10)) == list("ABC" * 10)
    assert set(await asyncio.gather(*(who(rig, "both") for _ in range(20)))) == {"A", "B"}
    await rig.settled()


async def test_a_full_server_holds_up_no_other_model_and_no_list(rig):
    a = Server("A", "a")
    dispatcher = await fleet(rig, a, Server("B", "b"), slots=1, policy="hold")
    a.go.clear()
    held = asyncio.gather(who(rig, "a"), who(rig, "a"))
    await until(lambda: dispatcher.router.waiting)
    assert await who(rig, "b") == "B"
    for method, path in ((b"GET", b"/v1/models"), (b"GET", b"/props"), (b"OPTIONS", CHAT)):
        assert (await ask(rig, request(method, path))).status == 200
    a.go.set()
    assert await held == ["A", "A"]


async def test_the_official_client_lists_streams_and_shows_errors(rig):
    dispatcher = await fleet(rig, Server("one", "org/a", "both"), Server("two", "both"))
    async with official(dispatcher) as client:
        assert [model.id async for model in client.models.list()] == ["org/a", "both"]
        assert (await client.models.retrieve("org/a")).created == 7
        stream = await client.chat.completions.create(model="org/a", messages=[], stream=True)
        assert "".join([part.choices[0].delta.content async for part in stream]) == "one"
        for call in (client.models.retrieve("typo"), client.chat.completions.create(model="typo", messages=[])):
            with pytest.raises(openai.NotFoundError, match=r"'typo' not found.*org/a, both") as caught:
                await call
            assert caught.value.code == "model_not_found"
    assert "typo" not in json.dumps(await get(f"{dispatcher.admin}/status")) + await get(f"{dispatcher.admin}/metrics")


async def test_a_server_that_is_down_keeps_its_models_and_the_client_retries(rig):
    a = Server("A", "a")
    dispatcher = await fleet(rig, a, Server("B", "b"), timeouts={"no_backend": 0.05})
    await a.origin.stop()
    assert (await ask(rig, post("typo"))).status == 404
    async with official(dispatcher, max_retries=1) as client:
        with pytest.raises(openai.InternalServerError) as caught:
            await client.chat.completions.create(model="a", messages=[])
    assert (caught.value.status_code, caught.value.type) == (503, "server_error")
    assert caught.value.request.headers["x-stainless-retry-count"] == "1"


async def test_a_server_that_starts_late_is_waited_for(rig):
    late, b = await Server("A", "a").start(rig), await Server("B", "b").start(rig)
    await late.origin.stop()
    await rig.dispatcher(late, b, api="openai", timeouts={"no_backend": 0})
    assert (await ask(rig, post("a"))).status == 503
    await rig.dispatcher(late, b, api="openai", timeouts={"no_backend": 30})
    asking = asyncio.create_task(who(rig, "a"))
    await late.start(rig, port=late.origin.port)
    assert await asking == "A"


async def test_a_new_model_is_found_at_once_and_unknown_ones_cause_few_questions(rig, monkeypatch):
    a = Server("A", "a")
    await fleet(rig, a)
    a.models.append("new")
    assert await who(rig, "new") == "A"
    monkeypatch.setattr(listing, "_GAP_S", 0.2)
    before, began_at = a.listings, time.monotonic()
    answers = await asyncio.gather(*(ask(rig, post(f"typo{n}")) for n in range(50)))
    assert {answer.status for answer in answers} == {404}
    assert a.listings - before <= 1 + (time.monotonic() - began_at) / 0.2


async def test_an_idle_fleet_is_not_asked_and_the_next_request_sees_what_changed(rig, monkeypatch):
    monkeypatch.setattr(listing, "_FRESH_S", 0.02)
    monkeypatch.setattr(listing, "_STALE_S", 0.05)
    a, b = Server("A", "a"), Server("B", "b")
    await fleet(rig, a, b)
    a.models, b.models = b.models, a.models
    await asyncio.sleep(0.2)
    assert a.listings == 1
    assert await who(rig, "a") == "B"


async def test_configured_models_keys_and_prefixes_also_after_a_reload(rig):
    a, b = await Server("A", "file.gguf").start(rig), await Server("B", "b", key="k", prefix="/llm").start(rig)
    second = {"url": b.url, "headers": {"Authorization": "Bearer k"}}
    dispatcher = await rig.dispatcher(api="openai", backends=[{"url": a.url, "models": ["chat"]}, second])
    assert [await who(rig, model) for model in ("chat", "b")] == ["A", "B"]
    assert [model["id"] for model in (await get(f"{dispatcher.url}/v1/models"))["data"]] == ["chat", "b"]
    await dispatcher.reload(rig.config(api="openai", backends=[{"url": a.url, "models": ["other"]}]))
    assert [(await ask(rig, post(model))).status for model in ("other", "chat", "b")] == [200, 404, 404]
    with pytest.raises(InputError, match="needs a restart"):
        await dispatcher.reload(rig.config(a))


async def test_a_server_that_wants_the_clients_key_gets_what_no_other_has(rig, caplog):
    dispatcher = await fleet(rig, Server("A", "a", key="none"))
    assert "does not list its models" in caplog.text
    keyed = {"headers": {"Authorization": "Bearer none"}}
    assert await get(f"{dispatcher.url}/v1/completions", "POST", json={"model": "a"}, **keyed) == "A"
    assert json.loads(await get(f"{dispatcher.url}/v1/models", **keyed))["data"][0]["id"] == "a"


async def test_a_url_that_ends_in_v1_is_named_as_the_mistake(rig, caplog):
    server = await Server("A", "a").start(rig)
    await rig.dispatcher(f"{server.url}/v1", api="openai")
    assert "leave /v1 off its URL" in caplog.text


async def test_ollamas_tags_lists_routes_and_errors(rig):
    cold, warm = Server("cold", "m:latest", "n:7b", loaded=[]), Server("warm", "m:latest", loaded=["m:latest"])
    dispatcher = await fleet(rig, Server("llama", "n:7b", "x"), cold, warm)
    assert {await who(rig, model) for model in ("m", "m:latest") * 3} == {"warm"}
    assert {await who(rig, "n:7b", path=b"/api/chat") for _ in range(4)} == {"cold"}
    assert "several Ollama servers" in await who(rig, "yet-to-come", path=b"/api/pull")
    for path, names in (("tags", ["m:latest", "n:7b"]), ("ps", ["m:latest"])):
        assert [model["name"] for model in (await get(f"{dispatcher.url}/api/{path}"))["models"]] == names
    assert "'n' not found" in json.loads(await who(rig, "n", path=b"/api/chat"))["error"]
    await warm.origin.stop()
    assert await who(rig, "m") == "cold"


async def test_a_body_that_names_no_model_goes_to_a_server_that_needs_none(rig):
    await fleet(rig, Server("ollama", "m:latest", loaded=[]), Server("llama", "a"))
    assert {await who(rig, None) for _ in range(4)} == {"llama"}
    assert (await ask(rig, request(b"POST", CHAT, body=b'{"model": "typo", '))).body == b"llama"


@pytest.mark.parametrize("chunked", [False, True])
async def test_the_model_may_follow_megabytes_and_the_body_is_unchanged(rig, chunked):
    b = Server("B", "b")
    await fleet(rig, Server("A", "a"), b)
    body = json.dumps({"messages": [{"model": "a", "images": ["A" * 3_000_000]}], "model": "b"}).encode()
    framing = b"Transfer-Encoding: chunked" if chunked else b"Content-Length: %d" % len(body)
    client = await rig.client()
    assert (await client.ask(request(b"POST", CHAT, framing, b"Expect: 100-continue"))).status == 100
    assert (await client.ask(chunk(body[:-9]) + chunk(body[-9:]) + LAST_CHUNK if chunked else body)).body == b"B"
    assert b.bodies == [body]
    assert not b.origin.wires[-1].header(b"expect")


async def test_an_audio_form_goes_by_its_model(rig):
    dispatcher = await fleet(rig, Server("A", "a"), Server("W", "whisper"))
    for _ in range(3):
        form = aiohttp.FormData()
        form.add_field("file", bytes(400_000), filename="a.wav")
        form.add_field("model", "whisper")
        assert await get(f"{dispatcher.url}/v1/audio/transcriptions", "POST", data=form) == "W"


async def test_a_body_that_is_slow_to_scan_holds_up_no_other_and_its_client_may_leave(rig, monkeypatch):
    monkeypatch.setattr(intake, "_TURN_S", 0.0)  # it never gets anywhere
    dispatcher = await fleet(rig, Server("A", "a"))
    slow = await rig.client()
    slow.send(post("a", "x" * 400_000))
    await until(lambda: any(client.exchange and client.exchange.congested for client in dispatcher.relay.clients))
    assert (await ask(rig, request(b"GET", b"/health"))).body == b"A"
    monkeypatch.undo()
    slow.reset()
    assert await who(rig, "a", tools=[[]] * 50_000) == "A"
    await until(lambda: dispatcher.site.disk.free == 1 << 30)


async def test_our_own_refusals_are_json(rig):
    dispatcher = await fleet(rig, Server("A", "a"), limits={"body_bytes": "1MB"})
    chunked = request(b"POST", CHAT, b"Transfer-Encoding: chunked")

    async def refusal(data):
        answer = await ask(rig, data)
        assert answer.header(b"content-type") == [b"application/json"]
        return answer.status, json.loads(answer.body)["error"]

    for data in (
        request(b"POST", CHAT, b"Content-Length: 2000000", b"Expect: 100-continue"),
        chunked + chunk(bytes(2 << 20)),
    ):
        status, error = await refusal(data)
        assert status == 413 and "1048576 bytes" in error["message"]
    status, error = await refusal(request(b"POST", b"/api/chat", b"Content-Length: x"))
    assert status == 400 and "malformed" in error
    disk = dispatcher.site.disk
    assert disk.free == 1 << 30
    disk.free = 0
    status, error = await refusal(post("a", "x" * 900_000))
    assert status == 503 and "no room" in error["message"]


async def test_conversations_stay_where_they_began(rig):
    await fleet(rig, Server("A", "m"), Server("B", "m"), slots=1, policy="hold")
    for start in ("one", "two", "three"):
        turns = [f"{start} {turn} {LONG}" for turn in range(5)]
        assert len({await who(rig, "m", *turns[:count]) for count in range(1, 6)}) == 1
        assert len({await who(rig, "m", prompt=start + LONG * count) for count in range(1, 6)}) == 1


@pytest.mark.parametrize("text, waits", [(LONG * 20, True), ("Hello", False)], ids=["long", "short"])
async def test_a_conversation_waits_for_its_server_only_if_that_pays(rig, monkeypatch, text, waits):
    monkeypatch.setattr(tokens.Speed, "read", lambda *_, **__: None)  # the mock reads in no time, so keep the guess
    servers = {name: Server(name, "m") for name in "AB"}
    dispatcher = await fleet(rig, *servers.values(), slots=1, policy="hold")
    home = servers[await who(rig, "m", text)]
    home.go.clear()
    busy = asyncio.create_task(who(rig, "m", text, "second"))
    await until(lambda: len(home.bodies) == 2)
    third = asyncio.create_task(who(rig, "m", text, "third"))
    await until(lambda: dispatcher.router.waiting or third.done())
    assert third.done() != waits
    home.go.set()
    await asyncio.gather(busy, third)


async def test_a_shared_system_prompt_does_not_keep_everyone_on_one_server(rig):
    await fleet(rig, Server("A", "m"), Server("B", "m"), slots=1, policy="hold")
    assert {await who(rig, "m", LONG, f"question {n}") for n in range(24)} == {"A", "B"}


async def test_a_shared_system_prompt_spreads_soon_once_its_server_is_busy(rig, monkeypatch):
    monkeypatch.setattr(tokens.Speed, "read", lambda *_, **__: None)
    servers = {name: Server(name, "m") for name in "AB"}
    await fleet(rig, *servers.values(), slots=1, policy="hold")
    home = servers.pop(await who(rig, "m", LONG * 20, "first"))
    home.go.clear()
    asking = asyncio.gather(*(who(rig, "m", LONG * 20, f"question {n}") for n in range(4)))
    await until(lambda: any(other.bodies for other in servers.values()))
    home.go.set()
    await asking


async def test_the_first_token_is_the_first_content_and_the_slot_is_kept_until_then(rig, monkeypatch):
    monkeypatch.setattr(lease, "_SHORTEST_PAUSE_S", 0.01)
    server = Server("four", "a")
    dispatcher = await fleet(rig, server)
    server.go.clear()
    client = await rig.client()
    client.send(post("a", "Hello", stream=True))
    await client.read_head()
    await asyncio.sleep(0.3)
    assert dispatcher.router.backends[0].load.working == 1
    server.go.set()
    await client.read_body()
    (row,) = (await get(f"{dispatcher.admin}/status"))["models"]
    assert (row["model"], row["streams"], row["tokens"]) == ("a", 1, 4)
    assert row["first_token_s"] >= 0.29 and row["tokens_per_s"] > 0


async def test_only_serve_has_an_api(rig):
    url = "http://127.0.0.1:1"
    with pytest.raises(InputError, match="need api"):
        rig.config(backends=[{"url": url, "models": ["a"]}])
    with pytest.raises(InputError, match=r"api.*use paceline serve or paceline envoy$"):
        for_plugin(rig.config(url, api="openai"))
    with pytest.raises(InputError, match=r"api.*use paceline serve"):
        PacelineMiddleware([url], api="openai")
