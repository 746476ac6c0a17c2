"""The picker as the Kubernetes gateways use it, behind a real Envoy where they have one."""

import asyncio
import json
import math
import os
import queue
import re
from functools import partial

import pytest
import yaml

from paceline_plugins.envoy import protocol
from paceline_plugins.envoy.picker import Picker, _Explaining
from paceline_testbed.running.processes import free_port, python
from support import ROOT, get, need, until
from support.envoy import as_gateway, column, grpc, start_envoy
from support.gateways import envoy_ai_gateway, gke, istio
from support.inference import CHAT, Server, fleet, post
from support.sockets import address, ask, reply, request

GATEWAY = ROOT / "deploy/gateway"


@pytest.fixture(autouse=True)
def not_yet_warned(monkeypatch):
    monkeypatch.setattr(_Explaining, "_warned_at", -math.inf)


def channel_to(dispatcher):
    """For use in a thread, since gRPC's own poller does not get on with one event loop for each test."""
    return grpc.insecure_channel(str(dispatcher.address), [("grpc.enable_http_proxy", 0)])


def process(channel, steps):
    """The picker's answers, as they come."""
    call = channel.stream_stream(
        f"/{protocol.SERVICE}/Process", protocol._Request.SerializeToString, protocol._Response.FromString
    )
    return call((protocol._Request(**step) for step in steps), timeout=60)


def chosen_in(answer):
    settings = answer.request_headers.changes.headers.set
    return [each.header.raw_value.decode() for each in settings if each.header.key == protocol.DESTINATION.encode()]


@pytest.fixture
def behind(rig, processes, certificates):
    """Starts the servers, a picker with TLS as in deploy/gateway, and the gateway's Envoy."""

    async def start(gateway, *servers, **settings):
        dispatcher = await fleet(rig, *servers, front=Picker, tls=vars(certificates[0]), **settings)
        return dispatcher, await gateway(processes, dispatcher.address, servers)

    return start


ENVOYS = {
    "Istio": istio,
    "Istio 1.29": partial(istio, tells_served=False),
    "GKE": gke,
    "Envoy AI Gateway": envoy_ai_gateway,
}


@pytest.mark.parametrize("gateway", ENVOYS)
async def test_chats_are_routed_queued_streamed_and_timed(rig, behind, gateway):
    a, b = Server("AAA", "a", "both"), Server("BBB", "b", "both")
    dispatcher, envoy = await behind(ENVOYS[gateway], a, b, slots=1)
    assert [(await ask(rig, post(model, "hi"), envoy)).body for model in "aabb"] == [b"AAA"] * 2 + [b"BBB"] * 2
    assert {(await ask(rig, post("both", "hi"), envoy)).status for _ in range(6)} == {200}
    assert (await ask(rig, post("c", "hi"), envoy)).status == 404
    assert [model["id"] for model in (await get(f"{envoy.url}/v1/models"))["data"]] == ["a", "both", "b"]
    a.go.clear()
    streaming = await rig.client(envoy)
    streaming.send(post("a", "hi", stream=True))
    await streaming.read_head()
    queued = asyncio.create_task(ask(rig, post("a", "next"), envoy))
    await until(lambda: dispatcher.router.waiting)
    a.go.set()
    assert b"[DONE]" in (await streaming.read_body()).body
    assert (await queued).body == b"AAA"
    await rig.settled()
    assert [(row["model"], row["tokens"]) for row in dispatcher.status()["models"] if row["streams"]] == [("a", 3)]


@pytest.mark.parametrize("gateway", ["Istio", "GKE", "Envoy AI Gateway"])
async def test_large_bodies_pass_unchanged_both_ways(rig, behind, gateway):
    server = Server("A", "a")
    body = json.dumps({"input": [os.urandom(500).hex() for _ in range(2000)], "model": "a"}, indent=0).encode()
    server.answer = lambda method, _: method == "POST" and reply(200, body)
    _, envoy = await behind(ENVOYS[gateway], server)
    answer = await ask(rig, request(b"POST", b"/v1/embeddings", body=body), envoy)
    assert answer.status == 200
    assert answer.body == server.asked[-1][2] == body
    await rig.settled()


async def test_envoy_ai_gateway_may_be_told_to_buffer_bodies(rig, behind):
    _, envoy = await behind(partial(envoy_ai_gateway, bodies="BUFFERED"), Server("A", "a"), Server("B", "b"))
    assert [(await ask(rig, post(model, "hi"), envoy)).body for model in "aabb"] == [b"A", b"A", b"B", b"B"]
    await rig.settled()


@pytest.mark.parametrize(("gateway", "status"), [("Istio", 200), ("Envoy AI Gateway", 500)])
async def test_without_the_picker_only_a_gateway_that_fails_open_serves(rig, behind, gateway, status):
    dispatcher, envoy = await behind(ENVOYS[gateway], Server("A", "a"))
    assert (await ask(rig, request(b"GET", b"/props"), envoy)).body == b"A"
    await dispatcher.relay.close(0)
    assert (await ask(rig, request(b"GET", b"/props"), envoy)).status == status
    if status == 500:
        assert (await ask(rig, post("a", "hi"), envoy)).status == 500


async def test_istio_without_its_destination_rule_goes_round_the_picker_which_says_why(rig, behind, caplog):
    dispatcher, envoy = await behind(partial(istio, destination_rule=False), Server("A", "a"))
    (await rig.client(dispatcher)).writer.close()  # as the readiness probe does
    assert (await ask(rig, request(b"GET", b"/props"), envoy)).body == b"A"
    assert column(dispatcher, "requests") == [0]
    assert "WRONG_VERSION_NUMBER" in caplog.text and "Istio needs a DestinationRule" in caplog.text


async def test_a_pod_that_istio_cannot_reach_is_blamed_and_not_the_one_that_serves_instead(rig, behind):
    gone, sound = Server("A", "m"), Server("B", "m")
    dispatcher, envoy = await behind(istio, gone, sound, policy="random", health={"interval": 600, "back_off": 600})
    await gone.origin.stop()
    while column(dispatcher, "healthy") == [True, True]:
        assert (await ask(rig, post("m"), envoy)).body == b"B"
        assert len(sound.bodies) < 300
    await rig.settled()
    assert column(dispatcher, "healthy") == [False, True]
    assert column(dispatcher, "requests")[1] == len(sound.bodies)


async def as_agentgateway_asks(channel, body, reply_pieces):
    """It puts pseudo-headers last and in `value`, takes one address, and sends on only what the picker sends back."""
    steps = queue.SimpleQueue()
    answers = process(channel, iter(steps.get, None))

    def pass_through(side, pseudo, pieces, **more):
        headers = [{"key": b"content-type", "raw_value": b"application/json"}]
        headers += [{"key": key, "value": value} for key, value in pseudo.items()]
        steps.put({f"{side}_headers": {"map": {"headers": headers}}, **more})
        for piece in (*pieces, b""):
            steps.put({f"{side}_body": {"body": piece, "end": not piece}})
        first, returned = next(answers), []
        while first.HasField(f"{side}_headers") and not (returned and returned[-1].end):
            returned.append(getattr(next(answers), f"{side}_body").changes.body.streamed)
        return first, b"".join(piece.body for piece in returned)

    def exchange():
        pseudo = {b":method": b"POST", b":authority": b"site", b":path": CHAT, b":scheme": b"http"}
        duplex = {"request_body": protocol.DUPLEX, "response_body": protocol.DUPLEX}
        answer, sent_on = pass_through("request", pseudo, [body[:9], body[9:]], protocol_config=duplex)
        if answer.HasField("immediate"):
            return answer.immediate.status.code
        (chosen,) = chosen_in(answer)
        served = {"namespaces": [{"name": protocol.BALANCING, "values": {protocol.SERVED_BY: chosen}}]}
        return chosen, sent_on, pass_through("response", {b":status": b"200"}, reply_pieces, metadata=served)[1]

    try:
        return await asyncio.to_thread(exchange)
    finally:
        steps.put(None)


async def test_agentgateway_gets_one_address_and_both_bodies_back(rig):
    a, b = Server("A", "a"), Server("B", "b")
    dispatcher = await fleet(rig, a, b, front=Picker, slots=1)
    with channel_to(dispatcher) as channel:
        for server, model in ((a, "a"), (b, "b"), (b, "b")):
            body = json.dumps({"prompt": "x" * 400_000, "model": model}).encode()
            assert await as_agentgateway_asks(channel, body, [b"one ", b"two"]) == (address(server), body, b"one two")
        assert await as_agentgateway_asks(channel, b'{"model": "c"}', []) == 404
    await rig.settled()
    assert column(dispatcher, "requests") == [1, 2]
    assert 'paceline_replies_total{status="2xx"} 3.0' in await get(f"{dispatcher.admin}/metrics")


async def as_nginx_asks(channel, body):
    """NGINX Gateway Fabric sends plain headers and the body, ends its side, and reads until the call ends."""
    headers = [{"key": b"Content-Type", "value": b"application/json"}]
    steps = [{"request_headers": {"map": {"headers": headers}}}, {"request_body": {"body": body, "end": True}}]
    (answer,) = await asyncio.to_thread(lambda: list(process(channel, steps)))
    return answer.immediate.status.code or chosen_in(answer)


async def test_a_gateway_that_only_asks_gets_an_address_when_there_is_room(rig):
    a, b = Server("A", "a"), Server("B", "b")
    dispatcher = await fleet(rig, a, b, front=Picker, slots=1)
    with channel_to(dispatcher) as channel:
        assert await as_nginx_asks(channel, b'{"model": "b"}') == [address(b)]
        began_at = asyncio.get_running_loop().time()
        assert await as_nginx_asks(channel, b'{"model": "b"}') == [address(b)]
        assert asyncio.get_running_loop().time() > began_at + 0.3  # the first was taken to be at work
        assert await as_nginx_asks(channel, b'{"model": "c"}') == 404
    await rig.settled()


async def test_health_tells_readiness_from_liveness_and_knows_its_names(rig):
    port = free_port()
    health = {"path": "/health", "interval": 0.05}
    dispatcher = await rig.dispatcher(f"127.0.0.1:{port}", front=Picker, health=health)
    with channel_to(dispatcher) as channel:

        async def states(*names):
            check = channel.unary_unary("/grpc.health.v1.Health/Check")
            questions = (protocol._Check(service=name).SerializeToString() for name in names)
            return [(await asyncio.to_thread(check, question))[1] for question in questions]

        async def ready():
            return await states("", "readiness", protocol.SERVICE) == [1] * 3

        assert await states("liveness", "", "readiness", protocol.SERVICE, "other") == [1, 2, 2, 2, 3]
        await Server("A").start(rig, port=port)
        await until(ready)


async def test_a_plain_connection_to_a_picker_with_tls_is_explained(rig, certificates, caplog):
    tls = {"certificate": certificates[0].certificate, "key": certificates[0].key}
    dispatcher = await rig.dispatcher(await rig.worker(), front=Picker, tls=tls)
    with channel_to(dispatcher) as channel, pytest.raises(grpc.RpcError):
        await asyncio.to_thread(channel.unary_unary("/grpc.health.v1.Health/Check"), b"")
    assert "Istio needs a DestinationRule" in caplog.text


def test_what_istio_and_gke_need_names_the_picker_and_the_pool():
    def documents(name):
        return list(yaml.safe_load_all((GATEWAY / name).read_text()))

    pool, service = documents("route.yaml")[0], documents("picker.yaml")[-1]
    (rule,) = documents("istio.yaml")
    assert rule["spec"]["host"] == service["metadata"]["name"]
    assert rule["spec"]["trafficPolicy"]["tls"]["mode"] == "SIMPLE"
    check, policy = (each["spec"] for each in documents("gke.yaml"))
    assert check["targetRef"]["name"] == policy["targetRef"]["name"] == pool["metadata"]["name"]
    port = pool["spec"]["targetPorts"][0]["number"]
    assert check["default"]["config"]["httpHealthCheck"] == {"port": port, "requestPath": "/health"}
    assert policy["default"]["timeoutSec"] >= 600


async def test_the_gateway_manifests_are_valid_agree_and_start_a_picker_that_speaks_tls(rig, processes, certificates):
    files = [GATEWAY / name for name in ("picker.yaml", "route.yaml")]
    validator = processes.start([need("kubernetes-validate"), "--strict", files[0]])
    pods, settings, deployment, service, pool, route = (d for f in files for d in yaml.safe_load_all(f.read_text()))
    spec = pool["spec"]
    assert route["spec"]["rules"][0]["backendRefs"][0]["name"] == pool["metadata"]["name"]
    assert spec["selector"]["matchLabels"] == pods["spec"]["selector"]
    assert spec["targetPorts"][0]["number"] == pods["spec"]["ports"][0]["port"]
    assert spec["endpointPickerRef"]["name"] == service["metadata"]["name"]
    port = spec["endpointPickerRef"]["port"]["number"]
    assert port == service["spec"]["ports"][0]["port"]

    server = await Server("AAA", "a").start(rig)
    on_this_machine = {
        f"k8s://{pods['metadata']['name']}:{spec['targetPorts'][0]['number']}": address(server),
        "/etc/picker-tls/tls.crt": certificates[0].certificate,
        "/etc/picker-tls/tls.key": certificates[0].key,
        f"0.0.0.0:{port}": 0,
        "0.0.0.0:8081": 0,
    }

    def localised(text):
        for there, here in on_this_machine.items():
            text = text.replace(there, str(here))
        return text

    on_this_machine["/etc/picker/paceline.toml"] = processes.file(localised(settings["data"]["paceline.toml"]))
    arguments = deployment["spec"]["template"]["spec"]["containers"][0]["args"]
    picker = processes.start(python("paceline", *map(localised, arguments), "--json"))
    assert (await processes.announcement(picker))["listen"].startswith("https:")
    printed = await until(lambda: re.search(r"^# A whole.*?(?=^\d{4}-)", processes.log(picker), re.S | re.M))
    envoy = await start_envoy(processes, printed[0], as_gateway)

    async def picker_answers():
        return b"paceline: model 'b' not found" in (await ask(rig, post("b", "hi"), envoy)).body

    await until(picker_answers)
    assert (await ask(rig, post("a", "hi"), envoy)).body == b"AAA"
    assert await asyncio.to_thread(validator.wait) == 0
