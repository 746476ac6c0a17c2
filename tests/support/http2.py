"""Raw HTTP/2 clients and scripted backends. They use h2, which shares no code with the relay's nghttp2."""

import asyncio
import contextlib
from collections import defaultdict
from dataclasses import dataclass, field

from h2 import events
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.exceptions import ProtocolError
from h2.settings import SettingCodes
from hyperframe.frame import GoAwayFrame

from support import until

PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
GRPC = [("content-type", "application/grpc"), ("te", "trailers")]


def head(method="GET", path="/", *more, authority="site"):
    return [(":method", method), (":scheme", "http"), (":authority", authority), (":path", path), *more]


@dataclass
class Message:
    """What has come on one stream."""

    fields: list = field(default_factory=list)
    interim: list = field(default_factory=list)
    body: bytearray = field(default_factory=bytearray)
    trailers: list = field(default_factory=list)
    ended: bool = False
    reset: int | None = None
    reading: bool = True  # whether its window is given back
    owed: int = 0

    def get(self, name):
        return next((value for key, value in self.fields + self.trailers if key == name), None)

    @property
    def status(self):
        return int(self.get(":status"))


class _Lenient(H2Connection):
    def _receive_goaway_frame(self, frame):
        """h2 would end the streams that are under way."""
        event = events.ConnectionTerminated()
        event.error_code, event.last_stream_id = frame.error_code, frame.last_stream_id
        return [], [event]


class Peer(asyncio.Protocol):
    """One end of a connection. It sends whatever it is told to, however wrong."""

    def __init__(self, client=True, on_request=None, settings=None):
        checks = dict.fromkeys(("validate_outbound_headers", "normalize_outbound_headers"), False)
        options = H2Configuration(client, header_encoding="latin-1", normalize_inbound_headers=False, **checks)
        self.h2, self._on_request, self._settings = _Lenient(options), on_request, settings
        self.messages, self.goaways, self.closed = defaultdict(Message), [], False

    def connection_made(self, transport):
        self.transport = transport
        self.h2.initiate_connection()
        if self._settings:
            self.h2.update_settings(self._settings)
        self.h2.increment_flow_control_window(2**30)
        self.flush()

    def connection_lost(self, error):
        self.closed = True

    def flush(self):
        self.write(self.h2.data_to_send())

    def write(self, data):
        if data and not self.transport.is_closing():
            self.transport.write(data)

    def data_received(self, data):
        try:
            found = self.h2.receive_data(data)
        except ProtocolError as error:
            self.error = error
            return self.transport.abort()
        for event in found:
            self._note(event)
        self.flush()

    def _note(self, event):
        if isinstance(event, events.ConnectionTerminated):
            self.goaways.append((event.last_stream_id, event.error_code))
        elif number := getattr(event, "stream_id", 0):
            self._note_on(number, self.messages[number], event)

    def _note_on(self, number, message, event):
        match event:
            case events.RequestReceived():
                message.fields = event.headers
                self._on_request(self, number, message)
            case events.ResponseReceived():
                message.fields = event.headers
            case events.InformationalResponseReceived():
                message.interim.append(event.headers)
            case events.TrailersReceived():
                message.trailers = event.headers
            case events.DataReceived():
                message.body += event.data
                message.owed += event.flow_controlled_length
                if message.reading:
                    self.read_on(number)
            case events.StreamEnded():
                message.ended = True
            case events.StreamReset():
                message.reset = event.error_code

    def read_on(self, number):
        message = self.messages[number]
        message.reading = True
        if message.owed:
            with contextlib.suppress(ProtocolError, KeyError):
                self.h2.increment_flow_control_window(message.owed, number)
        message.owed = 0
        self.flush()

    def start(self, fields=None, body=None, end=True):
        number = self.h2.get_next_available_stream_id()
        self.h2.send_headers(number, fields or head(), end_stream=end and body is None)
        if body is not None:
            self.h2.send_data(number, body, end_stream=end)
        self.flush()
        return number

    def send(self, number, data=b"", end=False, trailers=None):
        self.h2.send_data(number, data, end_stream=end)
        if trailers:
            self.h2.send_headers(number, trailers, end_stream=True)
        self.flush()

    async def pour(self, number, data, progress=None):
        """As fast as the window allows, and then the end."""
        view = memoryview(data)
        while view:
            room = min(self.h2.local_flow_control_window(number), 16384)
            if room:
                self.send(number, bytes(view[:room]))
                view = view[room:]
                if progress is not None:
                    progress.append(room)
            await asyncio.sleep(0 if room else 0.002)
        self.send(number, end=True)

    def answer(self, number, status=200, *fields, body=None, trailers=None, end=True):
        bare = body is None and not trailers
        self.h2.send_headers(number, [(":status", str(status)), *fields], end_stream=end and bare)
        self.flush() if bare else self.send(number, body or b"", end and not trailers, trailers)

    def reset(self, number, code=8):
        self.h2.reset_stream(number, code)
        self.flush()

    def go_away(self, last):
        self.write(GoAwayFrame(last_stream_id=last).serialize())

    async def outcome(self, number):
        message = self.messages[number]
        await until(lambda: message.ended or message.reset is not None or self.closed)
        return message

    async def ask(self, fields=None, body=None):
        return await self.outcome(self.start(fields, body))


async def connect(rig, front=None, **options):
    address = (front or rig.dispatchers[-1]).address
    transport, peer = await asyncio.get_running_loop().create_connection(Peer, *address, **options)
    rig.defer(transport.abort)
    return peer


async def echo(peer, number, request):
    await until(lambda: request.ended)
    peer.answer(number, body=bytes(request.body) or b"ok", trailers=request.trailers)


class Backend:
    """Calls `script(peer, number, request)` at each request's head. `most_streams` is its limit on a connection."""

    def __init__(self, script=echo, most_streams=None, settings=None):
        self.script, self.requests, self.peers, self._tasks = script, [], [], set()
        self._settings = settings or (most_streams and {SettingCodes.MAX_CONCURRENT_STREAMS: most_streams})

    async def start(self, rig, ssl=None):
        def accept():
            self.peers.append(Peer(False, self._asked, self._settings))
            return self.peers[-1]

        self._server = await asyncio.get_running_loop().create_server(accept, "127.0.0.1", 0, ssl=ssl)
        self.port = self._server.sockets[0].getsockname()[1]
        self.url = f"h2c://127.0.0.1:{self.port}"
        rig.defer(self.stop)
        return self

    def _asked(self, peer, number, request):
        is_probe = request.get(":path") == "/paceline/load"
        if not is_probe:
            request.peer = peer
            self.requests.append(request)
        self._tasks.add(asyncio.create_task(self._run(_not_found if is_probe else self.script, peer, number, request)))

    @staticmethod
    async def _run(script, *arguments):
        with contextlib.suppress(ProtocolError):  # the stream has been reset
            await script(*arguments)

    def stop(self):
        self._server.close()
        for each in self._tasks:
            each.cancel()
        for peer in self.peers:
            if hasattr(peer, "transport"):
                peer.transport.abort()


async def _not_found(peer, number, request):
    peer.answer(number, 404)
