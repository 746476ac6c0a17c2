"""A mock language model server, which speaks as llama.cpp does or as Ollama does."""

import asyncio
import json

from paceline_dispatcher.http.bodies import LAST_CHUNK, chunk
from support.sockets import reply, request

CHAT = b"/v1/chat/completions"
EVENTS = b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n"


def post(model, *messages, path=CHAT, **more):
    body = {"messages": [{"role": "user", "content": text} for text in messages], **more}
    return request(b"POST", path, body=json.dumps(body | ({"model": model} if model else {})).encode())


def event(**delta):
    return chunk(b"data: %b\n\n" % json.dumps({"choices": [{"index": 0, "delta": delta}]}).encode())


class Server:
    """Answers with its name. With `loaded` it is an Ollama. While `go` is clear, it is reading the prompt."""

    def __init__(self, name, *models, loaded=None, key=None, prefix=""):
        self.name, self.models, self.loaded, self.key, self.prefix = name, list(models), loaded, key, prefix
        self.listings, self.bodies, self.asked = 0, [], []
        self.maker, self.pages = None, {}  # further ones, by path
        self.answer = lambda method, path: None  # in place of its own
        self.go = asyncio.Event()
        self.go.set()

    async def start(self, rig, **where):
        self.origin = await rig.origin(self, **where)
        self.url = self.origin.url + self.prefix
        return self

    def _lists(self):
        lists = {
            "/v1/models": {
                "data": [
                    {"id": model, "object": "model", "created": 7, "owned_by": self.maker} for model in self.models
                ]
            }
        }
        if self.loaded is not None:
            for path, models in (("/api/tags", self.models), ("/api/ps", self.loaded)):
                lists[path] = {"models": [{"name": model, "model": model, "size": 7} for model in models]}
        return {self.prefix + path: page for path, page in (lists | self.pages).items()}

    async def __call__(self, wire):
        await wire.read_body()
        method, path = wire.head.decode().split()[:2]
        if self.key and wire.header(b"authorization") != [f"Bearer {self.key}".encode()]:
            return wire.send(reply(401))
        if method == "GET" and path.endswith(("/v1/models", "/api/tags", "/api/ps", "/is_sleeping")):
            self.listings += path.endswith("/v1/models")
            page = self._lists().get(path)
            return wire.send(reply(200, json.dumps(page).encode()) if page else reply(404))
        self.asked += [(method, path, wire.body)] * (path != "/paceline/load")
        if answer := self.answer(method, path):
            return wire.send(answer)
        if method == "HEAD":
            return wire.send(reply(200))
        if method == "POST":
            self.bodies.append(wire.body)
            if b'"stream": true' in wire.body or b'"stream":true' in wire.body:
                return await self._stream(wire)
            await self.go.wait()
        wire.send(reply(200, self.name.encode()))

    async def _stream(self, wire):
        wire.send(EVENTS + event(role="assistant", content="") + chunk(b': {"content":"ping"}\n\n'))
        await self.go.wait()
        for letter in self.name:
            wire.send(event(content=letter))
            await asyncio.sleep(0.01)
        wire.send(chunk(b"data: [DONE]\n\n") + LAST_CHUNK)


def refusing(server, status, *headers):
    server.answer = lambda *_: b"\r\n".join([b"HTTP/1.1 %d X" % status, *headers, b"Content-Length: 0", b"", b""])
    return server


async def fleet(rig, *servers, **settings):
    """Starts the servers, and a dispatcher in front of them."""
    return await rig.dispatcher(*[await server.start(rig) for server in servers], api="openai", **settings)
