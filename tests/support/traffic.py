"""Steady requests to a live dispatcher."""

import asyncio
import contextlib
import time

import aiohttp


@contextlib.asynccontextmanager
async def traffic(url, rate_per_s):
    """Evenly spaced requests, however many are unanswered."""

    async def one():
        async with session.get(url) as answer:
            await answer.read()

    async def send():
        began_at = time.monotonic()
        async with asyncio.TaskGroup() as group:
            for n in range(100 * rate_per_s):
                await asyncio.sleep(began_at + n / rate_per_s - time.monotonic())
                group.create_task(one())

    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session:
        task = asyncio.create_task(send())
        try:
            yield
        finally:
            task.cancel()
            await asyncio.wait([task])
