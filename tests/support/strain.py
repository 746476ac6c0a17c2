"""The relay under load while its backends fail."""

import asyncio
import itertools
import random
import signal
from collections import Counter
from subprocess import Popen

import aiohttp

from paceline_benchmarks.common import start_paceline
from paceline_testbed.running import peers
from paceline_testbed.running.processes import Processes, free_port


async def fault_run(requests: int) -> Counter[str]:
    """Numbered GETs and POSTs, while a backend is killed or frozen every half second and the configuration is reloaded.

    The backends log each POST before they reply. One backend at a time is out, so a GET always has somewhere to go.
    """
    counts = Counter({"GET failed": 0})
    rng = random.Random(1)
    numbers = iter(range(requests))
    with Processes() as processes:
        ports = [free_port() for _ in range(6)]
        posts = processes.file("")
        config = processes.file("", ".toml")

        def origin(port: int) -> "Popen[bytes]":
            logged = f"location /note {{ internal; log_subrequest on; access_log {posts} number; return 200; }}"
            post = "location /post { auth_request /note; try_files /none @ok; } location @ok { return 200 ok; }"
            server = f"listen 127.0.0.1:{port}; {logged} {post} location / {{ return 200 ok; }}"
            http = f"log_format number $request_uri; server {{ {server} }}"
            return processes.start(peers.nginx_command(processes, http))

        def configure(listed: list[int]) -> None:
            backends = "".join(f'[[backends]]\nurl = "127.0.0.1:{port}"\n' for port in listed)
            health = '[health]\nback_off = "100ms"\nlongest_back_off = "200ms"\nslow_start = 0\n'
            config.write_text(f'version = 1\n[timeouts]\nreply_header = "300ms"\n{health}{backends}')

        origins = {port: origin(port) for port in ports}
        await asyncio.gather(*(processes.listening(child, port) for port, child in origins.items()))
        configure(ports)
        front, dispatcher = await start_paceline(processes, "serve", "--config", config)

        async def disturb() -> None:
            for fault in itertools.cycle(("kills", "freezes")):
                port = rng.choice(ports)
                origins[port].send_signal(signal.SIGKILL if fault == "kills" else signal.SIGSTOP)
                counts.update([fault, "reloads"])
                configure(rng.sample(ports, 5))
                dispatcher.send_signal(signal.SIGHUP)
                await asyncio.sleep(0.5)
                origins[port].send_signal(signal.SIGCONT)
                if fault == "kills":
                    origins[port] = origin(port)
                    await processes.listening(origins[port], port)
                await asyncio.sleep(0.3)

        async def client(session: aiohttp.ClientSession) -> None:
            for number in numbers:
                method, path = ("POST", f"post?{number}") if number % 3 == 0 else ("GET", "")
                try:
                    async with session.request(method, f"http://127.0.0.1:{front}/{path}") as reply:
                        counts[f"{method} {'served' if await reply.read() == b'ok' else 'failed'}"] += 1
                except aiohttp.ClientError:
                    counts[f"{method} failed"] += 1

        disturbing = asyncio.create_task(disturb())
        async with aiohttp.ClientSession() as session:
            session._retry_connection = False  # a retry by the client would hide a lost request
            await asyncio.gather(*(client(session) for _ in range(32)))
        disturbing.cancel()
        delivered = Counter(posts.read_text().split())
    counts["POST delivered"] = len(delivered)
    counts["POST delivered twice"] = delivered.total() - len(delivered)
    return counts
