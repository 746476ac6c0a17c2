"""Chats on simulated language model servers: the real dispatcher with `--api openai`, against a told HAProxy's rule.

Run it with seeds, such as 0-19, and any of the fleets' names.
"""

import asyncio
import math
import multiprocessing
import sys
from collections import deque
from itertools import product
from statistics import geometric_mean
from types import SimpleNamespace

from paceline_benchmarks.rigs import chatting
from paceline_benchmarks.rigs.chat_figures import figures
from paceline_benchmarks.rigs.conversations import conversations
from paceline_benchmarks.rigs.gpus import FLEETS, FULL_AT_S, LOADS, OVERLOAD
from paceline_dispatcher.http.heads import Request
from paceline_dispatcher.inference.catalogue import Catalogue
from paceline_dispatcher.inference.inquiry import Desk, Inquiry
from paceline_dispatcher.inference.placing import Placing
from paceline_dispatcher.inference.reading import JsonReader
from paceline_dispatcher.inference.shelf import Shelf
from paceline_dispatcher.lifecycle.request import Lifecycle
from paceline_dispatcher.routing.choosing.sessions import Sessions
from paceline_dispatcher.routing.job import Level
from weather.clock import now, run
from weather.dispatcher import Dispatcher
from weather.gpus import GpuServer
from weather.network import Balancer

_ASKING = b"POST /v1/chat/completions HTTP/1.1\r\nHost: h\r\nContent-Length: 1\r\n\r\n"
_STREAM = b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n"
_TOKEN = b'data: {"choices": [{"delta": {"content": "a"}}]}\n\n'
_STARTING_S = 2.0
LENGTH_S, COLD_S = 45.0, 10.0


class _Chat:
    """One question, as its client sees it."""

    def __init__(self, turn):
        self.turn = turn
        self.ended = asyncio.get_running_loop().create_future()
        self._answer = chatting.Answer(error="")
        self._asked_at = now()

    def wrote(self, last):
        if math.isnan(self._answer.first_token_s):
            self._answer.first_token_s = now() - self._asked_at
        if last:
            self._answer.response_s = now() - self._asked_at
            self.ended.set_result(self._answer)


class _Exchange:
    """A host of the real lifecycle and inquiry, as the relay is."""

    client = fingerprint = None
    level = Level.NORMAL

    def __init__(self, dispatcher, chat, limit):
        self._dispatcher, self._chat = dispatcher, chat
        self._inquiry = Inquiry(Request(_ASKING, b"", b"http", False), now(), dispatcher.desk)
        reader = JsonReader()
        reader.feed(chatting.body(chat.turn, limit))
        self._inquiry.decide(reader.result(), self._follow)

    def _follow(self, placement):
        self._life = Lifecycle(self, self._dispatcher, self._dispatcher.ledger, placement.kind, placement.need, now())
        self._life.inquiry, self._life.saves_s = self._inquiry, placement.saves_s
        self._life.submit()

    def connect(self, lease):
        self._life.sent(now())
        self._inquiry.replied(lease, 200, _STREAM, chunked=False)
        self._life.replied(200, now(), only_head=True)
        self._dispatcher.travel(self._dispatcher.servers[lease.backend].serve, self._chat.turn, self._wrote)

    def _wrote(self, last):
        self._inquiry.received(_TOKEN)
        self._life.received(_TOKEN, now())
        if last:
            self._dispatcher.travel(self._life.finish, 200)
        self._chat.wrote(last)

    def let_go(self):
        pass


class Ours(Dispatcher):
    def __init__(self, servers, seed, limit="true", **settings):
        super().__init__(servers, seed, **settings)
        self.watcher.observe = lambda: None
        self._limit = limit
        catalogue = Catalogue({backend: Shelf((chatting.MODEL,), {}) for backend in self.servers})
        listing = SimpleNamespace(catalogue=catalogue, current=lambda: True)
        self.desk = Desk(listing, Placing(self.router, Sessions(self.router.chooser, "")), self.router.classes, None)

    def ask(self, conversation, turn):
        chat = _Chat(turn)
        _Exchange(self, chat, self._limit)
        return chat.ended


class Told(Balancer):
    """Least-connections with the true weights and limits, and one queue."""

    def __init__(self, servers, seed):
        super().__init__(seed)
        self._counts = dict.fromkeys(servers, 0)
        self._queue = deque()

    def ask(self, conversation, turn):
        self._queue.append(chat := _Chat(turn))
        self._pump()
        return chat.ended

    def _pump(self):
        while self._queue and (roomy := [s for s, count in self._counts.items() if count < s.gpu.batch]):
            self._send(self._queue.popleft(), min(roomy, key=lambda s: (self._counts[s] + 1) / s.gpu.capacity_per_s))

    def _send(self, chat, server):
        def wrote(last):
            chat.wrote(last)
            if last:
                self.travel(self._ended, server)

        self._counts[server] = self._counts.pop(server) + 1
        self.travel(server.serve, chat.turn, wrote)

    def _ended(self, server):
        self._counts[server] -= 1
        self._pump()


def servers_of(fleet):
    return [GpuServer(gpu) for gpu in fleet.gpus]


async def chat_with(balancer, fleet, seed, *stages):
    """Each stage is a load, and for how long."""
    due = conversations([(load * fleet.capacity_per_s, length_s) for load, length_s in stages], fleet.opening, seed)
    await asyncio.sleep(_STARTING_S)
    return await chatting.hold(due, sum(length_s for _, length_s in stages), balancer.ask)


async def race(fleet, load, limit, seed, **settings):
    """Paceline's figures over the told HAProxy's: once it has started, and until then."""
    async with Ours(servers_of(fleet), seed, limit, **settings).running() as dispatcher:
        ours = await chat_with(dispatcher, fleet, seed, (load, LENGTH_S))
    theirs = await chat_with(Told(servers_of(fleet), seed), fleet, seed, (load, LENGTH_S))
    return [figures(ours, *span_s).over(figures(theirs, *span_s)) for span_s in ((COLD_S, LENGTH_S), (0, COLD_S))]


async def limits_through_overload(fleet, limit, seed):
    """Each backend's learned limits, from when the fleet has been full until well after. 0 stands for none."""
    seen = []

    async def watch(backends):
        await asyncio.sleep(_STARTING_S + FULL_AT_S)
        while True:
            seen.append([backend.concurrency if backend.limited else 0 for backend in backends])
            await asyncio.sleep(0.5)

    async with Ours(servers_of(fleet), seed, limit).running() as dispatcher:
        watching = asyncio.create_task(watch(dispatcher.router.backends))
        await chat_with(dispatcher, fleet, seed, *OVERLOAD)
        watching.cancel()
    return list(zip(*seen, strict=True))


def _race(case):
    name, load, limit, seed = case
    return run(race(FLEETS[name], load, limit, seed))


def main(words):
    ends = [int(end) for word in words if word not in FLEETS for end in word.split("-")] or [0, 19]
    names = [word for word in words if word in FLEETS] or FLEETS
    print("Over the told HAProxy, as the geometric mean (and the worst): total time, first token, and its p99.")
    with multiprocessing.Pool() as pool:
        for case in product(names, LOADS, ("true", "absent")):
            races = pool.map(_race, [(*case, seed) for seed in range(ends[0], ends[-1] + 1)])
            warm, cold = (zip(*spans, strict=True) for spans in zip(*races, strict=True))
            warm, cold = (" ".join(f"{geometric_mean(r):.2f} ({max(r):.2f})" for r in each) for each in (warm, cold))
            print(f"{case[0]} at {case[1]}, max_tokens {case[2]}: {warm}; the first {COLD_S:g} s: {cold}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
