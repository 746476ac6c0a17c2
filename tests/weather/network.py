"""What any simulated balancer has: a process, and the way to its backends and back."""

import asyncio
import random

from weather.clock import OUTSIDE, Process

TRIP_S = 0.001
RETRIES = 2  # after a broken connection


class Balancer:
    dispatchers = ()  # Paceline's

    def __init__(self, seed):
        self.process = Process()
        self._network = random.Random(f"network {seed}")

    def travel(self, action, *arguments):
        delay_s = TRIP_S * self._network.uniform(0.3, 0.7)
        asyncio.get_running_loop().call_later(delay_s, action, *arguments, context=OUTSIDE)

    def forward(self, request, server, replied):
        request.sent(server)
        self.travel(server.serve, request, lambda status: self.travel(self.process.run, replied, status))
