"""A simulated store that can be late, lose messages, freeze or be cut off, and dispatchers that share through it."""

import asyncio
import contextlib
import random

from paceline_dispatcher.sharing.member import Member
from weather.clock import OUTSIDE, now
from weather.dispatcher import Dispatcher


class Store:
    """It passes each message to all members, in order. `cut_off` has those that cannot reach it."""

    def __init__(self, seed, delay_s=0.001, loss=0.0):
        self.delay_s = delay_s
        self.loss = loss
        self.cut_off = set()
        self.published = []  # when, and what
        self._rng = random.Random(f"store {seed}")
        self._due_at = {}
        self._backlog = None

    def join(self, dispatcher):
        self._due_at[dispatcher] = 0.0

    def publish(self, sender, data):
        if sender in self.cut_off:
            return
        if self._backlog is not None:
            return self._backlog.append((sender, data))
        self.published.append((now(), data))
        for each in self._due_at:
            if each not in self.cut_off and self._rng.random() >= self.loss:
                at = max(now() + self.delay_s * self._rng.uniform(0.5, 1.5), self._due_at[each] + 1e-7)
                self._due_at[each] = at
                each.watcher.messages += 1
                asyncio.get_running_loop().call_at(at, each.process.run, each.member.receive, data, context=OUTSIDE)

    async def freeze(self, for_s):
        self._backlog = backlog = []
        await asyncio.sleep(for_s)
        self._backlog = None
        for sender, data in backlog:
            self.publish(sender, data)


class Sharing(Dispatcher):
    """Its clock is up to a day off, and runs a little fast or slow."""

    def __init__(self, servers, seed, store, **settings):
        rng = random.Random(f"clock {seed}")
        offset_s, pace = rng.uniform(0, 86_400), rng.uniform(0.9999, 1.0001)
        super().__init__(servers, seed, clock=lambda: offset_s + pace * now(), **settings)
        self.member = Member(self.live, f"{rng.getrandbits(48):x}", f"d{seed}", lambda data: store.publish(self, data))
        self.sharing = self.member.contact
        self.jobs.append(self.member.run)
        store.join(self)


class Several:
    """Each request goes to one of the dispatchers, drawn by `weights`. They share only if there is a store."""

    def __init__(self, servers, seed, weights=(1, 1, 1), store=None, **settings):
        seeds = range(100 * seed, 100 * seed + len(weights))
        self.dispatchers = [
            Sharing(servers, each, store, **settings) if store else Dispatcher(servers, each, **settings)
            for each in seeds
        ]
        self.weights = list(weights)
        self._rng = random.Random(f"senders {seed}")

    @property
    def process(self):
        return self.dispatchers[0].process

    def reload(self, **changes):
        for dispatcher in self.dispatchers:
            dispatcher.reload(**changes)

    def send(self, request):
        return self._rng.choices(self.dispatchers, self.weights)[0].send(request)

    @contextlib.asynccontextmanager
    async def running(self):
        async with contextlib.AsyncExitStack() as stack:
            for dispatcher in self.dispatchers:
                await stack.enter_async_context(dispatcher.running())
                await asyncio.sleep(self._rng.uniform(0, 0.1))
            yield self


class Company:
    """The peers and the store of one seed, and one thing that goes wrong with them."""

    def __init__(self, world):
        rng = random.Random(f"company {world.seed}")
        self.weights = [rng.choice([1, 1, 8]) for _ in range(rng.choice([2, 3, 5]))]
        self.delay_s, self.loss = rng.choice([0.001, 0.001, 0.005, 0.05]), rng.choice([0, 0, 0.05])
        self.trouble = rng.choice(["nothing", "a frozen store", "a lost store", "a partition", "a slow store"])
        self.at_s, self.for_s = rng.uniform(0, 0.7 * world.length_s), rng.uniform(0.5, 0.3 * world.length_s)
        self._world = world

    def __str__(self):
        return (
            f"Peers: traffic {self.weights}, a store of {self.delay_s} s that loses {self.loss:.0%}, "
            f"and {self.trouble} at {self.at_s:.1f} s for {self.for_s:.1f} s."
        )

    def balancer(self, servers):
        self.store = Store(self._world.seed, self.delay_s, self.loss)
        return Several(servers, self._world.seed, self.weights, self.store, slots=self._world.slots)

    async def meanwhile(self, several):
        await asyncio.sleep(self.at_s)
        store = self.store
        store.cut_off = set(several.dispatchers[: {"a lost store": None, "a partition": 1}.get(self.trouble, 0)])
        store.delay_s = 0.5 if self.trouble == "a slow store" else self.delay_s
        await (store.freeze if self.trouble == "a frozen store" else asyncio.sleep)(self.for_s)
        store.cut_off, store.delay_s = set(), self.delay_s
