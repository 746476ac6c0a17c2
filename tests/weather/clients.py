"""Simulated clients, and the record of what became of their requests."""

import asyncio
import math
import random
from dataclasses import dataclass, field

from weather.clock import now

LEFT = 499
_AFTER_FAILURE_S = 0.1  # a user's pause


@dataclass(eq=False)
class Request:
    size: float
    name: str = "GET /"
    client: object = None
    status: int = 200  # that a sound backend gives it
    patience_s: float | None = None  # over all its tries
    inner: object = None  # for a server to call. It asks the same balancer, and gives a future of that request
    hollow: bool = False  # its reply was a 200 without the work
    began_at: float = field(default_factory=now)
    sent_at: float | None = None
    server: object = None
    ended_at: float | None = None
    status_seen: int = 0
    answered: bool = False
    ended: asyncio.Future = field(default_factory=asyncio.Future)

    def sent(self, server):
        self.sent_at = now()
        self.server = server

    def answer(self, status):
        assert not self.answered, "a request was answered twice"
        self.answered = True
        if not self.status_seen:
            self.end(status)

    def end(self, status):
        self.ended_at = now()
        self.status_seen = status
        self.ended.set_result(self)

    @property
    def served(self):
        return self.status_seen == 200 and not self.hollow

    @property
    def response_s(self):
        return self.ended_at - self.began_at


class Clients:
    """Each request waits for `patience_s`, which may be a range, and is tried again `retries` times.

    `kinds` has a share, a name and a mean size for each kind of request. `client` names the sender of each.
    With `pages`, each request is for a page that only awaits its work, which the server asks the same balancer for.
    There is a level of such calls for each name in `pages`. They come from `caller`, or else each from its server.
    """

    def __init__(
        self,
        balancer,
        seed,
        patience_s=None,
        retries=0,
        kinds=((1, "GET /", 1),),
        cv2=1.0,
        client=None,
        status=200,
        pages=(),
        caller=None,
    ):
        self.requests = []
        self.last_tries = []  # each with when its first try began
        self._balancer = balancer
        self._rng = random.Random(f"clients {seed}")
        self._patience_s = patience_s if isinstance(patience_s, tuple | None) else (patience_s, patience_s)
        self._retries = retries
        self._kinds = kinds
        self._spread = math.sqrt(math.log1p(cv2))
        self._client = client or (lambda: self)
        self._status = status
        self._pages = pages
        self._caller = caller
        self._tasks = set()

    def _draw(self):
        _, name, mean = self._rng.choices(self._kinds, [share for share, _, _ in self._kinds])[0]
        size = mean * self._rng.lognormvariate(-(self._spread**2) / 2, self._spread)
        return size, name, self._patience_s and self._rng.uniform(*self._patience_s)

    def _request(self, size, names, client):
        """The last of the names is that of the work."""

        def inner(server):
            self._balancer.send(request := self._request(size, names[1:], self._caller or server))
            return request.ended

        return Request(size, names[0], client, self._status, inner=inner if names[1:] else None)

    async def _ask(self, size, name, patience_s):
        began_at, client = now(), self._client()
        for _ in range(1 + self._retries):
            request = self._request(size, (*self._pages, name), client)
            request.patience_s = patience_s and patience_s * (1 + self._retries)
            self.requests.append(request)
            hang_up = self._balancer.send(request)
            await (asyncio.wait([request.ended], timeout=patience_s) if patience_s else request.ended)
            if not request.status_seen:
                request.end(LEFT)
                hang_up()
            if request.status_seen < LEFT:
                break
        self.last_tries.append((began_at, request))
        return request.status_seen == self._status and not request.hollow

    def start(self, count=1):
        for _ in range(count):
            task = asyncio.create_task(self._ask(*self._draw()))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)

    async def arrive(self, rate_per_s, for_s):
        """At random times, whatever became of the others."""
        until = now() + for_s
        while now() + (gap_s := self._rng.expovariate(rate_per_s)) < until:
            await asyncio.sleep(gap_s)
            self.start()
        await asyncio.sleep(until - now())

    async def loop(self, users, for_s):
        """Each user waits for its reply, and asks again."""
        until = now() + for_s

        async def user():
            while now() < until:
                if not await self._ask(*self._draw()):
                    await asyncio.sleep(_AFTER_FAILURE_S)

        await asyncio.gather(*(user() for _ in range(users)))

    async def finish(self):
        await asyncio.gather(*self._tasks)

    def goodput_per_s(self, start, end):
        return sum(r.served and start <= r.ended_at < end for r in self.requests) / (end - start)

    def share_served(self, start=0.0):
        outcomes = [request.served for began_at, request in self.last_tries if began_at >= start]
        return sum(outcomes) / len(outcomes)

    def times_s(self, start=0.0, end=math.inf):
        return sorted(r.response_s for r in self.requests if r.served and start <= r.began_at < end)
