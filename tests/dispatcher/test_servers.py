"""What each kind of inference server can do and refuses, with mocks. tests/models has real Ollama and llama.cpp."""

import asyncio
import json
import socket

import pytest

from paceline_dispatcher.http.bodies import LAST_CHUNK, chunk
from paceline_dispatcher.inference import listing, placing, tokens
from paceline_dispatcher.inference.reading import JsonReader
from paceline_dispatcher.routing.health import silence
from support import get, until
from support.inference import EVENTS, Server, fleet, post, refusing
from support.sockets import CHUNKED, address, ask, reply, request


@pytest.fixture(autouse=True)
def brisk(monkeypatch):
    monkeypatch.setattr(listing, "_GAP_S", 0.01)
    monkeypatch.setattr(listing, "_PATIENCE_S", 1.0)


async def who(rig, *arguments, times=4, **more):
    return {(await ask(rig, post(*arguments, **more))).body.decode() for _ in range(times)}


def made_by(maker, server, **pages):
    server.maker, server.pages = maker, {f"/{path.replace('__', '/')}": page for path, page in pages.items()}
    return server


async def test_ollamas_first_question_goes_to_an_ollama_and_its_list_has_digests(rig):
    vllm, ollama = refusing(Server("vllm", "a"), 404), Server("ollama", "Qwen3:latest", loaded=[])
    backends = [{"url": (await vllm.start(rig)).url}, {"url": (await ollama.start(rig)).url, "models": ["qwen3", "x"]}]
    dispatcher = await rig.dispatcher(api="openai", backends=backends)
    assert {await get(dispatcher.url, "HEAD") for _ in range(4)} == {""}
    assert not vllm.asked
    listed = (await get(f"{dispatcher.url}/api/tags"))["models"]
    assert [(model["size"], len(model["digest"])) for model in listed] == [(7, 64), (0, 64)]


async def test_a_command_that_fails_on_one_server_says_where(rig):
    sound, broken = Server("A", "m:latest", loaded=[]), refusing(Server("B", "m:latest", loaded=[]), 500)
    await fleet(rig, sound, broken)
    answer = await ask(rig, request(b"DELETE", b"/api/delete", body=b'{"model": "", "name": "m"}'))
    assert answer.status == 502
    assert f"done on 1 of 2 servers; {address(broken)}" in json.loads(answer.body)["error"]
    assert [(method, json.loads(body)) for method, _, body in sound.asked] == [("DELETE", {"model": "m"})]


async def test_ollama_is_asked_to_show_a_model_however_its_command_spells_it(rig):
    await fleet(rig, Server("A", "other:latest", loaded=[]), Server("B", "qwen3:latest", loaded=[]))
    for spelling in ("qwen3", "Qwen3", "library/qwen3"):
        assert await who(rig, spelling, path=b"/api/chat") == {"B"}
        show = request(b"POST", b"/api/show", body=json.dumps({"model": "", "name": spelling}).encode())
        assert {(await ask(rig, show)).body for _ in range(4)} == {b"B"}


async def test_a_model_on_llama_cpp_and_ollama_has_one_name_and_ollama_embeds_for_both(rig):
    llama = Server("llama", "smol")
    llama.answer = lambda _, path: path == "/v1/embeddings" and reply(501)
    dispatcher = await fleet(rig, llama, Server("ollama", "smol:latest", loaded=["smol:latest"]))
    assert [model["id"] for model in (await get(f"{dispatcher.url}/v1/models"))["data"]] == ["smol"]
    assert [row["model"] for row in dispatcher.status()["models"]] == ["smol", "smol"]
    assert await who(rig, "smol", path=b"/v1/embeddings", times=8) == {"ollama"}
    assert len(llama.asked) == 1


async def test_ollamas_bare_403_is_explained(rig):
    await fleet(rig, refusing(Server("A", "m:latest", loaded=[]), 403))
    answer = await ask(rig, post("m", path=b"/api/chat"))
    assert answer.status == 403
    assert 'Host = "localhost"' in json.loads(answer.body)["error"]


async def test_the_only_ollama_is_asked_to_pull(rig):
    await fleet(rig, Server("llama", "a"), Server("ollama", loaded=[]))
    assert await who(rig, "new", path=b"/api/pull") == {"ollama"}


@pytest.mark.parametrize("status", [404, 429, 501, 503])
async def test_a_refusal_goes_to_another_server_with_a_body_of_any_size_and_is_seen_only_if_all_refuse(rig, status):
    first, second = refusing(Server("A", "m"), status), Server("B", "m")
    await fleet(rig, first, second)
    assert await who(rig, "m", "x" * 2_000_000, times=1) | await who(rig, "m") == {"B"}
    assert first.asked and (status in (429, 503) or len(first.asked) == 1)
    refusing(second, status)
    assert (await ask(rig, post("m"))).status == status
    await rig.settled()


async def test_retry_after_is_kept_to_for_that_client_alone(rig):
    full, other = refusing(Server("A", "m", "own"), 429, b"Retry-After: 30"), Server("B", "m")
    await fleet(rig, full, other)
    assert (await who(rig, "m", times=8), len(full.asked)) == ({"B"}, 1)
    answers = [await ask(rig, post("own")) for _ in range(2)]
    assert [answer.status for answer in answers] == [429, 429] and len(full.asked) == 2
    assert 20 < int(answers[1].header(b"retry-after")[0]) <= 30
    full.answer = lambda *_: None
    assert (await ask(rig, post("own").replace(b"Host:", b"Authorization: Bearer other\r\nHost:"))).body == b"A"


async def test_a_model_is_loaded_elsewhere_once_the_waits_add_up_to_that(rig, monkeypatch):
    monkeypatch.setattr(placing, "_LOADING_S", 5.0)  # a request is at first taken to need a second
    warm, cold = Server("warm", "m:latest", loaded=["m:latest"]), Server("cold", "m:latest", loaded=[])
    await fleet(rig, warm, cold, slots=1)
    warm.go.clear()
    asking = asyncio.gather(*(who(rig, "m", f"chat {number}", times=1) for number in range(4)))
    await until(lambda: cold.bodies)
    warm.go.set()
    assert sorted(name for (name,) in await asking) == ["cold", "warm", "warm", "warm"]


async def test_sglang_gets_only_what_it_can_do(rig):
    sglang = made_by("sglang", Server("sglang", "x"), api__tags={"models": [{"name": "x"}]})
    await fleet(rig, sglang, Server("ollama", "x:latest", loaded=["x:latest"]))
    assert await who(rig, "x", path=b"/api/chat") == {"sglang", "ollama"}
    assert await who(rig, "x:latest") | await who(rig, "x", path=b"/api/embed") == {"ollama"}
    assert await who(rig, None, path=b"/generate") | await who(rig, "x:my-adapter") == {"sglang"}


async def test_vllm_is_asked_for_an_adapter_that_nobody_lists(rig):
    dispatcher = await fleet(rig, made_by("vllm", Server("vllm", "a")), Server("llama", "b"))
    assert await who(rig, "my-adapter") == {"vllm"}
    assert "my-adapter" not in json.dumps(dispatcher.status())


async def test_a_vllm_that_says_it_sleeps_gets_nothing(rig):
    asleep = made_by("vllm", Server("A", "m", "own"), is_sleeping={"is_sleeping": True})
    await fleet(rig, asleep, Server("B", "m"))
    assert await who(rig, "m") == {"B"}
    assert (await ask(rig, post("own"))).status == 503


@pytest.mark.slow
async def test_a_server_that_sends_only_a_streams_headers_leaves_service(rig, monkeypatch):
    monkeypatch.setattr(silence, "hung_after_s", lambda backend: 0.2)
    mute = Server("A", "m")
    mute.answer = lambda method, _: EVENTS if method == "POST" else None
    dispatcher = await fleet(rig, mute, Server("B", "m"))

    async def is_out():
        for number in range(2):
            (await rig.client()).send(post("m", f"chat {number}", stream=True))
        await asyncio.sleep(0.1)
        return "stopped answering" in (dispatcher.status()["backends"][0]["problem"] or "")

    await until(is_out)


async def test_a_name_without_an_address_is_no_missing_model(rig, monkeypatch):
    resolve = socket.getaddrinfo

    def without_pods(host, *arguments, **options):
        if host == "pods.invalid":
            raise socket.gaierror(socket.EAI_NONAME, "no such name")
        return resolve(host, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", without_pods)
    await rig.dispatcher("pods.invalid:8000", api="openai")
    assert (await ask(rig, post("m"))).status == 503


async def test_a_model_may_be_named_in_the_query(rig):
    await fleet(rig, Server("A", "a"), Server("B", "org/b"))
    assert {(await ask(rig, request(b"GET", b"/props?model=org%2Fb"))).body for _ in range(4)} == {b"B"}


@pytest.mark.parametrize(
    ("body", "limit", "text_bytes"),
    [
        ({"text": "x" * 300, "sampling_params": {"max_new_tokens": 9}}, 9, 300),
        ({"input_prefix": "x" * 200, "input_suffix": "y" * 50, "input_extra": [{"text": "z" * 50}]}, None, 300),
        ({"input": "x" * 300, "text": {"format": {"name": "y" * 50}}}, None, 300),
    ],
    ids=["SGLang", "infill", "a reply's format"],
)
def test_other_prompts_count_for_cost_and_the_cache(body, limit, text_bytes):
    (reader := JsonReader()).feed(json.dumps(body).encode())
    asked = reader.result()
    assert (asked.token_limit, asked.text_bytes, asked.prefixes[-1][0]) == (limit, text_bytes, text_bytes)


async def test_a_stored_response_is_followed_to_its_server_or_looked_for(rig):
    def storing(name):
        server, own = Server(name, "m"), f"resp_{name}"

        def answer(_, path):
            asked = path + server.asked[-1][2].decode()
            return reply(404) if "resp_" in asked and own not in asked else reply(200, b'{"id": "%b"}' % own.encode())

        server.answer = answer
        return server

    servers = [storing(name) for name in "ABC"]
    await fleet(rig, *servers)
    (first,) = await who(rig, "m", path=b"/v1/responses", times=1)
    stored = json.loads(first)["id"]
    assert await who(rig, "m", path=b"/v1/responses", previous_response_id=stored) == {first}
    assert (await ask(rig, request(b"GET", f"/v1/responses/{stored}".encode()))).body.decode() == first
    assert sorted(len(server.asked) for server in servers) == [0, 0, 6]
    for name in "ABC":
        assert (await ask(rig, request(b"DELETE", f"/v1/responses/resp_{name}".encode()))).status == 200


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("keys", [("id", "encrypted_content"), ("id",), ("encrypted_content",)])
async def test_any_id_that_a_server_gave_out_leads_back_to_it(rig, keys, streamed):
    def giving(server):
        item = {"type": "reasoning", "id": f"rs_{server.name}", "encrypted_content": server.name * 900}
        body = json.dumps({"id": f"resp_{server.name}", "instructions": "x" * 5000, "output": [item]}).encode()
        pieces = b"".join(chunk(body[at : at + 7]) for at in range(0, len(body), 7))
        server.answer = lambda *_: CHUNKED + pieces + LAST_CHUNK if streamed else reply(200, body)
        return server

    await fleet(rig, *(giving(Server(name, "m")) for name in "ABC"))
    client = await rig.client()

    async def answer(*items):
        await client.ask(post("m", path=b"/v1/responses", store=False, input=list(items)))
        return json.loads(client.body)["output"][0]

    items = {item["id"]: item for item in [await answer() for _ in range(9)]}
    assert len(items) > 1
    for item in [*items.values()] * 3:
        assert await answer({"role": "user", "content": "Hi"}, {key: item[key] for key in keys}) == item


async def test_clients_that_differ_only_in_their_api_key_are_held_back_apart(rig):
    server = refusing(Server("A", "m"), 429, b"Retry-After: 60")
    await fleet(rig, server)
    first, second = (post("m").replace(b"\r\n", b"\r\nX-Api-Key: %b\r\n" % key, 1) for key in (b"one", b"two"))
    assert await rig.statuses(1, first) == [429]
    server.answer = lambda *_: None
    assert await rig.statuses(1, second) + await rig.statuses(1, first) == [200, 429]


async def test_a_conversation_keeps_to_its_cache_though_its_first_line_changes(rig, monkeypatch):
    monkeypatch.setattr(tokens.Speed, "read", lambda *_, **__: None)  # the mock reads in no time, so keep the guess
    await fleet(rig, *(Server(name, "m") for name in "ABC"))
    client, names = await rig.client(), set()
    for turn in range(1, 7):
        line = f"x-anthropic-billing-header: cc_version=2.1; cch={turn:05};"
        system = [{"type": "text", "text": text} for text in (line, "You write code. " * 200)]
        await client.ask(post("m", *["More. " * 100] * turn, path=b"/v1/messages", system=system))
        names.add(client.body)
    assert len(names) == 1


@pytest.mark.parametrize("path", [b"/v1/messages/count_tokens", b"/apply-template", b"/v1/responses/input_tokens"])
async def test_counting_or_formatting_a_prompt_puts_it_in_no_cache(rig, path):
    placing = (await fleet(rig, Server("A", "m"))).first.api._placing
    assert await rig.statuses(2, post("m", "Hello. " * 500, path=path)) == [200, 200]
    assert not placing.conversations._seen
    assert {speed.reading_s_per_byte for speed in placing._speeds.values()} <= {tokens.Speed().reading_s_per_byte}


async def test_ollamas_names_for_where_a_model_runs(rig):
    await fleet(rig, Server("O", "tiny:latest", "big:8b", loaded=[]), Server("L", "other"))
    for name in ("tiny:local", "big:8b:LOCAL", "unlisted:cloud", "gpt-oss:120b-cloud"):
        assert (await (await rig.client()).ask(post(name))).body == b"O", name
    for name in ("unlisted:local", "my-cloud"):
        assert await rig.statuses(1, post(name)) == [404]
