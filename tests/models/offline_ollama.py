"""Ollama's command and the official clients, before real Ollama and llama.cpp servers. test_ollama.py runs this."""

import asyncio
import os
import socket
import subprocess
from types import SimpleNamespace

import ollama
import openai
import pytest

from paceline_benchmarks.rigs import llama
from paceline_testbed.running.processes import free_port
from support import get, need, serve

TIMES = 20
HELLO = [{"role": "user", "content": "Hello"}]

pytestmark = pytest.mark.timeout(600)


async def command(url, *words, home):
    environment = os.environ | {"OLLAMA_HOST": url, "HOME": str(home), "OLLAMA_NO_CLOUD": "1"}
    options = {"env": environment, "capture_output": True, "text": True, "stdin": subprocess.DEVNULL}
    return await asyncio.to_thread(subprocess.run, [need("ollama"), *map(str, words)], **options)


async def start_ollama(processes, *models):
    port = free_port()
    (home := processes.folder / str(port)).mkdir()
    url = f"http://127.0.0.1:{port}"
    environment = {"HOME": str(home), "OLLAMA_HOST": url, "OLLAMA_MODELS": f"{home}/models", "OLLAMA_NO_CLOUD": "1"}
    child = processes.start(["sh", "-c", 'exec "$0" serve >&2', need("ollama")], environment)
    await processes.listening(child, port)
    options = "".join(f"PARAMETER {each}\n" for each in ("num_predict 4", "num_thread 1", "num_ctx 256"))
    recipe = processes.file(f"FROM {llama.model_file('Q8_0')}\n{options}")
    for model in models:
        made = await command(url, "create", model, "-f", recipe, home=home)
        assert made.returncode == 0, made.stderr
    return SimpleNamespace(url=url, log=lambda: processes.log(child), client=ollama.AsyncClient(url))


async def names(listing):
    return {model.model.removesuffix(":latest") for model in (await listing).models}


@pytest.fixture
async def fleet(processes):
    assert [name for _, name in socket.if_nameindex() if name.startswith(("e", "w"))] == []
    first, second = await start_ollama(processes, "one", "both"), await start_ollama(processes, "two", "both")
    cpp, shared = [await llama.start(processes, llama.Settings(alias=alias)) for alias in ("cpp", "two")]
    flags = (f"--backend={server.url}" for server in (cpp, shared, first, second))
    _, url, admin = await serve(processes, "--api=openai", *flags)

    async def run(*words, succeeds=True):
        done = await command(url, *words, home=processes.folder)
        assert (done.returncode == 0) == succeeds, done.stderr
        return done.stdout if succeeds else done.stderr

    yield SimpleNamespace(url=url, admin=admin, run=run, ollamas=(first, second), shared=shared)
    assert not any("/api/pull" in server.log() for server in (first, second))


def listed(table):
    return {line.split()[0].removesuffix(":latest") for line in table.splitlines()[1:]}


async def test_the_command_does_the_right_thing_every_time(fleet):
    for number in range(TIMES):
        model = ("one", "Two", "library/one")[number % 3]
        assert listed(await fleet.run("list")) == {"one", "two", "both"}
        assert "gpt2" in await fleet.run("show", model)
        assert await fleet.run("run", model, "Hello")
        assert listed(await fleet.run("ps")) == {model.lower().removeprefix("library/")}
        await fleet.run("stop", model)
        async with asyncio.timeout(20):
            while listed(await fleet.run("ps")):  # Ollama unloads after it has answered
                await asyncio.sleep(0.1)
        await fleet.run("cp", "both", "copy")
        assert ["copy" in await names(server.client.list()) for server in fleet.ollamas] == [True, True]
        await fleet.run("rm", "copy")
        assert not any(["copy" in await names(server.client.list()) for server in fleet.ollamas])


async def test_stop_acts_on_every_server_and_nothing_is_downloaded(fleet):
    for server in fleet.ollamas:
        await server.client.generate("both")
    await fleet.run("stop", "both")
    async with asyncio.timeout(20):
        while any([await names(server.client.ps()) for server in fleet.ollamas]):
            await asyncio.sleep(0.1)
    assert "use /v1" in await fleet.run("run", "cpp", "Hello", succeeds=False)
    for words in (("run", "missing", "Hello"), ("pull", "one")):
        assert "several Ollama servers" in await fleet.run(*words, succeeds=False)
    assert "not found" in await fleet.run("rm", "missing", succeeds=False)


async def test_the_official_clients_do_the_right_thing_every_time(fleet):
    own = ollama.AsyncClient(fleet.url)
    async with openai.AsyncOpenAI(base_url=f"{fleet.url}/v1", api_key="unused", max_retries=0) as other:
        for _ in range(TIMES):
            assert await names(own.list()) == {"one", "two", "both"}
            assert (await own.show("two")).details.family == "gpt2"
            assert (await own.chat("one", HELLO)).done
            assert [part async for part in await own.generate("two", "Hello", stream=True)][-1].done
            assert {model.id async for model in other.models.list()} == {"cpp", "two", "one:latest", "both:latest"}
            for model in ("cpp", "two", "one"):
                assert (await other.chat.completions.create(model=model, messages=HELLO, max_tokens=2)).choices
    rows = (await get(f"{fleet.admin}/status"))["models"]
    assert sum(row["model"] == "two" for row in rows) == 2


async def test_a_llama_cpp_that_is_loading_or_cannot_embed_is_passed_over(fleet, processes):
    port = free_port()
    model = "--model", llama.model_file("Q8_0"), "--alias", "two", "--threads", 1, "--ctx-size", 256
    embedding = [need("llama-server"), *model, "--port", port, "--embeddings", "--pooling", "mean"]
    config = "".join(
        f'[[backends]]\nurl = "{url}"\nmodels = ["two"]\n' for url in (fleet.shared.url, f"127.0.0.1:{port}")
    )
    _, url, _ = await serve(processes, "--api=openai", "--config", processes.file(config))
    await processes.listening(processes.start(embedding), port)
    async with openai.AsyncOpenAI(base_url=f"{url}/v1", api_key="unused", max_retries=0) as client:
        while (await get(f"http://127.0.0.1:{port}/health")).get("status") != "ok":
            assert (await client.completions.create(model="two", prompt="Hello", max_tokens=1)).choices
        await asyncio.sleep(3)  # in case it was taken out of service before it listened
        for _ in range(TIMES):
            assert (await client.embeddings.create(model="two", input="Hello")).data[0].embedding


async def test_a_host_that_ollama_refuses_gets_a_hint_that_works(fleet, processes):
    options = {"json": {"model": "one"}, "headers": {"Host": "models.example.com"}}
    assert 'Host = "localhost"' in (await get(f"{fleet.url}/api/show", "POST", **options))["error"]
    config = f'[[backends]]\nurl = "{fleet.ollamas[0].url}"\nheaders = {{ Host = "localhost" }}'
    _, url, _ = await serve(processes, "--api=openai", "--config", processes.file(config))
    assert "details" in await get(f"{url}/api/show", "POST", **options)
