"""A picker in this process behind a real Envoy."""

import os
from types import SimpleNamespace

# gRPC reads this on loading. Its handlers would only hold up the start of the learning and planning processes.
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")

import grpc as grpc
import yaml

from paceline_dispatcher.settings.addresses import Address
from paceline_plugins.envoy import configuration
from paceline_plugins.envoy.launch import OwnEnvoy
from paceline_testbed.running.processes import free_port
from support import need


async def own(rig, *backends, **settings):
    return await rig.dispatcher(*backends, front=OwnEnvoy, **settings)


def column(dispatcher, key):
    return [backend[key] for backend in dispatcher.status()["backends"]]


def manager(document):
    return document["static_resources"]["listeners"][0]["filter_chains"][0]["filters"][0]["typed_config"]


async def start_envoy(processes, printed, edit=lambda manager: None):
    """As a user would, from what `attach` printed."""
    document, port = yaml.safe_load(printed), free_port()
    document["static_resources"]["listeners"][0]["address"]["socket_address"]["port_value"] = port
    edit(manager(document))
    flags = "--disable-hot-restart", "--concurrency", 1, "-l", "warn"
    child = processes.start([need("envoy"), "-c", processes.file(yaml.safe_dump(document), ".yaml"), *flags])
    await processes.listening(child, port)
    return SimpleNamespace(address=Address("127.0.0.1", port), url=f"http://127.0.0.1:{port}")


async def attached(processes, dispatcher, edit=lambda manager: None):
    return await start_envoy(processes, configuration.to_add(dispatcher.config, dispatcher.address), edit)


def hint_from_header(manager):
    """Stands in for a gateway: the header `subset` becomes the hint."""
    code = """function envoy_on_request(handle)
      local given, listed = handle:headers():get("subset"), {}
      if not given then return end
      for endpoint in given:gmatch("[^ ]+") do listed[#listed + 1] = endpoint end
      handle:streamInfo():dynamicMetadata():set("envoy.lb.subset_hint", "x-gateway-destination-endpoint-subset", listed)
    end"""
    kind = "type.googleapis.com/envoy.extensions.filters.http.lua.v3.Lua"
    lua = {"name": "hint", "typed_config": {"@type": kind, "default_source_code": {"inline_string": code}}}
    manager["http_filters"].insert(0, lua)


def as_gateway(manager):
    """As gateways with the Inference Extension set the filter up: in duplex, and with no attributes."""
    settings = manager["http_filters"][0]["typed_config"]
    for key in ("request_attributes", "response_attributes", "allow_mode_override", "max_message_timeout"):
        del settings[key]
    settings["processing_mode"] |= dict.fromkeys(("request_body_mode", "response_body_mode"), "FULL_DUPLEX_STREAMED")
    del manager["access_log"]
    hint_from_header(manager)
