"""Dispatchers that share through a real Redis."""

import asyncio
import json
import signal

import pytest
import redis.asyncio
from playwright.async_api import expect

from paceline_benchmarks.rigs.store import Store
from paceline_dispatcher.inference import tokens
from paceline_dispatcher.settings import config
from paceline_dispatcher.sharing import echo
from paceline_planner import InputError
from paceline_testbed.running.processes import free_port
from support import get, need, result_of, serve, status_when, until
from support.inference import Server, post
from support.sockets import request


@pytest.fixture
async def store(processes):
    need("redis-server")
    return await Store(processes).start()


def state(dispatcher):
    return dispatcher.status()["sharing"]["state"]


async def pair(rig, *backends, **settings):
    both = [await rig.dispatcher(*backends, **settings) for _ in range(2)]
    await until(lambda: {state(each) for each in both} == {"in_step"})
    return both


async def test_one_waits_for_the_slot_that_the_other_has_taken(rig, store, monkeypatch):
    monkeypatch.setattr(echo, "_LATE_S", 2)  # this process may pause
    server = await Server("A").start(rig)
    first, second = await pair(rig, server, share=store.url, slots=1)
    server.go.clear()
    asking = [asyncio.create_task((await rig.client(first)).ask(post(None)))]
    await until(lambda: second.status()["backends"][0]["peers_in_flight"])
    asking.append(asyncio.create_task((await rig.client(second)).ask(post(None))))
    await until(lambda: first.status()["peers"][0]["waiting"] == 1)
    assert len(server.bodies) == 1
    server.go.set()
    assert [reply.status for reply in await asyncio.gather(*asking)] == [200, 200]
    await until(lambda: not any(each.status()["peers"][0]["in_flight"] for each in (first, second)))


async def test_requests_are_served_while_the_store_is_killed_or_frozen_and_they_rejoin(rig, store, caplog):
    both = await pair(rig, await rig.worker(0.02), share=store.url)

    async def all_become(expected):
        async def served():
            assert await asyncio.gather(*(rig.statuses(2, dispatcher=each) for each in both)) == [[200, 200]] * 2
            return {state(each) for each in both} == {expected}

        await until(served)

    store.kill()
    await all_become("lost")
    assert "paceline_store_up 0.0" in await get(f"{both[0].admin}/metrics")
    assert "cannot be reached" in caplog.text
    await store.start()
    await all_become("in_step")
    store.freeze()
    await all_become("lost")
    store.freeze(False)
    await all_become("in_step")


async def test_it_starts_and_serves_without_the_store(rig):
    dispatcher = await rig.dispatcher(await rig.worker(), share=f"redis://127.0.0.1:{free_port()}")
    assert await rig.statuses(2) == [200, 200]
    assert "connect" in dispatcher.status()["sharing"]["reason"].lower()


async def test_a_conversation_finds_its_server_through_either_and_no_text_goes_to_the_store(rig, store, monkeypatch):
    monkeypatch.setattr(tokens.Speed, "read", lambda *_, **__: None)  # the mock reads in no time, so keep the guess
    servers = [await Server(name, "secret-model", prefix="/secret-prefix").start(rig) for name in "ABC"]
    async with redis.asyncio.from_url(store.url) as client, client.pubsub() as spy:
        await spy.psubscribe("*")
        first, second = await pair(rig, *servers, share=store.url, api="openai")
        for number in range(6):
            opening = f"secret-prompt {number} " * 300
            known = second.first.api._placing.conversations._seen
            before = len(known)
            began = await (await rig.client(first)).ask(post("secret-model", opening))
            await until(lambda known=known, before=before: len(known) > before + 15)
            await rig.statuses(number, request(b"GET", b"/secret-path", b"Authorization: secret-key"))
            assert (await (await rig.client(second)).ask(post("secret-model", opening, "more"))).body == began.body
        heard = []
        while message := await spy.get_message(timeout=0.2):
            heard += [message["data"]] * (message["type"] == "pmessage")
        assert any(b'"read"' in data for data in heard) and b"secret" not in b"".join(heard)
        assert await client.dbsize() == 0


async def test_pools_and_databases_keep_apart_and_a_reload_adds_a_pool(rig, store):
    worker = await rig.worker()
    pools = [{"name": "api", "paths": ["/api"], "backends": [{"url": worker.url}]}]
    first = await rig.dispatcher(worker, share=store.url, pools=pools)
    second, elsewhere = [await rig.dispatcher(worker, share=url) for url in (store.url, f"{store.url}/1")]
    await until(lambda: [pool["sharing"]["state"] for pool in first.status()["pools"]] == ["in_step", "alone"])
    await second.reload(rig.config(worker, share=store.url, pools=pools))
    await until(lambda: first.status()["pools"][1]["peers"])
    assert state(elsewhere) == "alone"
    with pytest.raises(InputError, match="share"):
        await second.reload(rig.config(worker))


async def test_a_password_from_the_environment_and_tls(rig, processes, certificates, monkeypatch, caplog):
    need("redis-server")
    ours = certificates[0]
    files = "--tls-cert-file", ours.certificate, "--tls-key-file", ours.key, "--tls-auth-clients", "no"
    store = await Store(processes, *files, "--requirepass", "s3cr/et@").start(tls=True)
    url, worker = f"rediss://:${{STORE_PASSWORD}}@localhost:{store.port}", await rig.worker()

    async def said(password, certificate):
        monkeypatch.setenv("STORE_PASSWORD", password)
        monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
        dispatcher = await rig.dispatcher(worker, share=url)
        await until(lambda: state(dispatcher) != "lost" or "error" in dispatcher.status()["sharing"]["reason"])
        return json.dumps(dispatcher.status()["sharing"])

    assert "certificate verify failed" in await said("s3cr/et@", certificates[1].certificate)
    assert "password" in await said("wrong-one", ours.certificate)
    shown = await said("s3cr/et@", ours.certificate)
    assert '"connected": true' in shown
    assert not any(secret in shown + caplog.text for secret in ("s3cr", "wrong-one"))


@pytest.mark.parametrize(
    ("url", "complaint"),
    [
        ("http://a", "not the URL of a Redis"),
        ("redis://:hunter2@a:99999", "not the URL of a Redis"),
        ("redis://a?pasword=hunter2", "an option that the Redis client lacks"),
        ("redis://:${NOT_SET_ANYWHERE}@a", "NOT_SET_ANYWHERE, which is not set"),
        (7, "not the URL of a Redis"),
    ],
)
def test_a_bad_url_is_refused_without_being_repeated(url, complaint):
    with pytest.raises(InputError, match=complaint) as refusal:
        config.load(None, {"backends": [{"url": "a:1"}], "share": url})
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize("way", ["tls", "unix"])
async def test_they_share_through_any_url_that_the_client_takes(rig, processes, certificates, monkeypatch, way):
    need("redis-server")
    ours, path = certificates[0], processes.folder / "redis.sock"
    files = "--tls-cert-file", ours.certificate, "--tls-key-file", ours.key, "--tls-auth-clients", "no"
    store = await Store(processes, *files, "--requirepass", "s3cret", "--unixsocket", path).start(tls=True)
    urls = {
        "tls": f"rediss://:s3cret@localhost:{store.port}/40?ssl_cert_reqs=required&ssl_ca_certs={ours.certificate}",
        "unix": f"unix://{path}?password=s3cret",
    }
    monkeypatch.setenv("REDIS_URL", urls[way])
    monkeypatch.setattr(echo, "_LATE_S", 2)  # this process may pause
    server = await Server("A").start(rig)
    first, second = await pair(rig, server, share="${REDIS_URL}", slots=1)
    server.go.clear()
    asking = asyncio.create_task((await rig.client(first)).ask(post(None)))
    await until(lambda: second.status()["backends"][0]["peers_in_flight"] == 1)
    server.go.set()
    assert (await asking).status == 200 and "s3cret" not in json.dumps(first.status())


def test_check_does_not_show_the_password(tmp_path):
    (file := tmp_path / "p.toml").write_text('share = "Valkey://me:hunter2@[::1]/3"\n[[backends]]\nurl = "a:1"')
    assert result_of("check", file)["share"] == "redis://[::1]:6379/3"


@pytest.mark.slow
async def test_a_picker_shares_and_is_forgotten_when_it_freezes_and_the_dashboard_shows_it(rig, processes, store, page):
    worker = await rig.worker()
    dispatcher = await rig.dispatcher(worker, share=store.url)
    flags = f"--backend={worker.url}", f"--share={store.url}"
    picker, _, admin = await serve(processes, *flags, command=("envoy", "attach"))
    await status_when(admin, lambda status: status["sharing"]["state"] == "in_step")
    await page.goto(dispatcher.admin)
    await expect(page.locator("#peers tbody tr")).to_contain_text([str(picker.pid)], timeout=30_000)
    picker.send_signal(signal.SIGSTOP)
    await expect(page.locator("#peers tbody tr")).to_have_count(0, timeout=30_000)
    store.kill()
    await expect(page.locator("#sharing")).to_contain_text("cannot be reached", timeout=30_000)
    await expect(page.locator("#headline")).to_have_text("The store is lost")
    await expect(page.locator("#if-alone")).to_be_hidden()  # the worker reports its load
