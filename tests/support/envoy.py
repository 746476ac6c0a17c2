"""A picker in this process behind a real Envoy, and gRPC servers."""

import asyncio
import contextlib
import os
from types import SimpleNamespace

# gRPC reads this on loading. Its handlers would only hold up the start of the learning and planning processes.
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")

import grpc
import yaml

from paceline_dispatcher.settings.addresses import Address
from paceline_plugins.envoy import configuration
from paceline_testbed.running.processes import free_port
from support import need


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


class GrpcServer:
    """Serves one call at a time, and answers with its name. With `code`, calls end in that status."""

    def __init__(self, name, service_s, code=None):
        self.name, self.service_s, self.code = name, service_s, code
        self._turn = asyncio.Lock()

    async def _unary(self, request, context):
        async with self._turn:
            await asyncio.sleep(self.service_s)
        if self.code:
            await context.abort(self.code, "no")
        return self.name

    async def _stream(self, request, context):
        async with self._turn:
            for _ in range(3):
                yield self.name
                await asyncio.sleep(self.service_s / 3)
        if self.code:
            await context.abort(self.code, "no")

    async def _chat(self, requests, context):
        async for request in requests:
            yield request

    @contextlib.asynccontextmanager
    async def running(self):
        methods = {
            "Unary": grpc.unary_unary_rpc_method_handler(self._unary),
            "Stream": grpc.unary_stream_rpc_method_handler(self._stream),
            "Chat": grpc.stream_stream_rpc_method_handler(self._chat),
        }
        server = grpc.aio.server(handlers=[grpc.method_handlers_generic_handler("test.Work", methods)])
        self.url = f"http://127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
        await server.start()
        try:
            yield self
        finally:
            await server.stop(0)
