"""Streamed chats through a real dispatcher to real llama.cpp servers. `make test-models` runs these."""

import asyncio
import json
import re
from collections import Counter

import aiohttp
import openai
import pytest

from paceline_benchmarks.rigs import llama
from support import get, need, serve, status_when

CLIENTS, TOKENS = 6, 2
CHAT = {
    "messages": [{"role": "user", "content": "Hello"}],
    "max_tokens": TOKENS,
    "ignore_eos": True,
    "temperature": 0,
    "stream": True,
    "stream_options": {"include_usage": True},
}


@pytest.fixture(autouse=True)
def installed():
    need("llama-server")


async def chat(session, url):
    """The word "whole", or what went wrong. aiohttp never sends a POST again."""
    try:
        async with session.post(f"{url}/v1/chat/completions", json=CHAT) as reply:
            text = await reply.text()
    except aiohttp.ClientError as error:
        return type(error).__name__
    if reply.status != 200:
        return f"status {reply.status}"
    if not text.endswith("data: [DONE]\n\n"):
        return "no end"
    events = [json.loads(data) for data in re.findall(r"^data: (\{.*)$", text, re.M)]
    choices = [choice for event in events for choice in event.get("choices", [])]
    received = sum(bool(choice["delta"].get("content")) for choice in choices)
    reported = events[-1].get("usage", {}).get("completion_tokens")
    return "whole" if received == reported == TOKENS else f"{received} tokens of {reported}"


async def outcomes(url, chats_each):
    async def client():
        async with aiohttp.ClientSession() as session:
            return Counter([await chat(session, url) for _ in range(chats_each)])

    return sum(await asyncio.gather(*(client() for _ in range(CLIENTS))), Counter())


async def tokens_made(server, **options):
    page = await get(f"{server.url}/metrics", **options)
    return float(re.search(r"^llamacpp:tokens_predicted_total (\S+)", page, re.M)[1])


@pytest.mark.parametrize("flags", ["", "--slots 1", "--load-source llama.cpp"], ids=["plain", "slots", "preset"])
async def test_every_chat_arrives_whole_and_runs_once(processes, flags):
    servers = [await llama.start(processes, llama.Settings()) for _ in range(2)]
    _, url, _ = await serve(processes, *(f"--backend={server.url}" for server in servers), *flags.split())
    assert await outcomes(url, 100) == {"whole": CLIENTS * 100}
    made = [await tokens_made(server) for server in servers]
    assert sum(made) == CLIENTS * 100 * TOKENS
    assert min(made) > 0


async def test_the_official_client_reaches_servers_with_different_models(processes):
    chats = {"quick": 6, "exact": 3}
    servers = {
        "quick": await llama.start(processes, llama.Settings("Q8_0", alias="quick")),
        "exact": await llama.start(processes, llama.Settings("F32", alias="exact")),
    }
    _, url, admin = await serve(processes, "--api=openai", *(f"--backend={server.url}" for server in servers.values()))
    async with openai.AsyncOpenAI(base_url=f"{url}/v1", api_key="unused", max_retries=0) as client:

        async def streamed(model):
            options = {"max_tokens": 8, "temperature": 0, "stream": True, "extra_body": {"ignore_eos": True}}
            stream = await client.chat.completions.create(model=model, messages=CHAT["messages"], **options)
            return [part.model async for part in stream if part.choices and part.choices[0].delta.content]

        asked = list(Counter(chats).elements())
        assert await asyncio.gather(*map(streamed, asked)) == [[model] * 8 for model in asked]
        assert [model.id async for model in client.models.list()] == list(servers)
        with pytest.raises(openai.NotFoundError, match="'other' not found"):
            await streamed("other")

    rows = (await get(f"{admin}/status"))["models"]
    assert [row["model"] for row in rows] == list(servers)
    for row in rows:
        assert row["tokens"] == await tokens_made(servers[row["model"]]) == 8 * chats[row["model"]]
        assert row["first_token_s"] > 0 and row["tokens_per_s"] > 0


async def test_each_server_gets_its_own_key_and_no_key_is_shown(processes, monkeypatch):
    keys = {"KEY_A": "first-secret-7f3a", "KEY_B": "second-secret-c91e"}
    config, servers = 'load_source = "llama.cpp"\n', {}
    for variable, key in keys.items():
        monkeypatch.setenv(variable, key)
        server = servers[key] = await llama.start(processes, llama.Settings(api_key=key))
        config += f'[[backends]]\nurl = "{server.url}"\n'
        config += f'headers = {{ Authorization = "Bearer ${{{variable}}}" }}\n'
        assert await outcomes(server.url, 1) == {"status 401": CLIENTS}
        assert (await get(f"{server.url}/metrics"))["error"]["code"] == 401
    child, url, admin = await serve(processes, "--config", processes.file(config, ".toml"))
    answered = (await get(f"{admin}/status"))["probes"]["answered"]

    assert await outcomes(url, 10) == {"whole": CLIENTS * 10}
    for key, server in servers.items():
        assert await tokens_made(server, headers={"Authorization": f"Bearer {key}"}) > 0
    status = await status_when(admin, lambda status: status["probes"]["answered"] > answered)
    assert not status["probes"]["failures"].get("error")  # one refused key would count here

    shown = json.dumps(status) + await get(f"{admin}/metrics") + processes.log(child)
    assert [key for key in keys.values() if key in shown] == []
