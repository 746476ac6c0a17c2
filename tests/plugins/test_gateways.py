"""The picker as the Kubernetes gateways use it, behind a real Envoy where they have one."""

import asyncio
import re

import pytest
import yaml

from paceline_plugins.envoy import configuration, protocol
from paceline_plugins.envoy.picker import Picker
from paceline_testbed.running.processes import free_port, python
from support import ROOT, need, until
from support.envoy import as_gateway, grpc, manager, start_envoy
from support.inference import Server, post
from support.sockets import address, ask

GATEWAY = ROOT / "deploy/gateway"


def channel_to(dispatcher):
    """For use in a thread, since gRPC's own poller does not get on with one event loop for each test."""
    return grpc.insecure_channel(str(dispatcher.address), [("grpc.enable_http_proxy", 0)])


def by_original_destination(printed):
    """As Envoy AI Gateway sets Envoy: the header is the one address to connect to, and there is no failing open."""
    document = yaml.safe_load(printed)
    clusters = document["static_resources"]["clusters"]
    clusters[1] = {
        "name": clusters[1]["name"],
        "type": "ORIGINAL_DST",
        "lb_policy": "CLUSTER_PROVIDED",
        "original_dst_lb_config": {"use_http_header": True, "http_header_name": protocol.DESTINATION},
    }
    settings = manager(document)["http_filters"][0]["typed_config"]
    settings["failure_mode_allow"] = False
    del settings["metadata_options"]
    for host in manager(document)["route_config"]["virtual_hosts"]:
        for owner in (host, *host["routes"], manager(document)["route_config"]):
            owner.pop("request_headers_to_remove", None)
    return yaml.safe_dump(document)


async def test_a_gateway_that_takes_one_address_is_given_one_and_fails_without_the_picker(rig, processes, monkeypatch):
    monkeypatch.setattr(configuration, "_PICKER_CHECK_S", 30.0)
    servers = [await Server(name, "both", name.lower()).start(rig) for name in "AB"]
    dispatcher = await rig.dispatcher(*servers, api="openai", front=Picker)
    printed = by_original_destination(configuration.to_add(dispatcher.config, dispatcher.address))
    envoy = await start_envoy(processes, printed, as_gateway)
    assert [(await ask(rig, post(model, "hi"), envoy)).body for model in "abab"] == [b"A", b"B"] * 2
    assert {(await ask(rig, post("both", "hi"), envoy)).status for _ in range(6)} == {200}
    await rig.settled()
    await dispatcher.relay.close(0)
    assert (await ask(rig, post("a", "hi"), envoy)).status == 500


async def as_nginx_asks(channel, body):
    """NGINX Gateway Fabric sends plain headers and the body, ends its side, and reads until the call ends."""
    headers = [{"key": b"Content-Type", "value": b"application/json"}]
    steps = [{"request_headers": {"map": {"headers": headers}}}, {"request_body": {"body": body, "end": True}}]
    call = channel.stream_stream(f"/{protocol.SERVICE}/Process")
    sent = iter([protocol._Request(**step).SerializeToString() for step in steps])
    (answer,) = map(protocol._Response.FromString, await asyncio.to_thread(lambda: list(call(sent))))
    chosen = [setting.header.raw_value.decode() for setting in answer.request_headers.changes.headers.set]
    return answer.immediate.status.code or chosen


async def test_a_gateway_that_only_asks_gets_an_address_when_there_is_room(rig):
    a, b = await Server("A", "a").start(rig), await Server("B", "b").start(rig)
    dispatcher = await rig.dispatcher(a, b, api="openai", front=Picker, slots=1)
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
        f"{pods['metadata']['name']}:{spec['targetPorts'][0]['number']}": address(server),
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
    printed = re.search(r"^# A whole.*?(?=^\d{4}-)", processes.log(picker), re.S | re.M)[0]
    envoy = await start_envoy(processes, printed, as_gateway)

    async def picker_answers():
        return b"paceline: model 'b' not found" in (await ask(rig, post("b", "hi"), envoy)).body

    await until(picker_answers)
    assert (await ask(rig, post("a", "hi"), envoy)).body == b"AAA"
    assert await asyncio.to_thread(validator.wait) == 0
