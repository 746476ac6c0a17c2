"""The relay under strain: memory with slow readers, many connections and paths, and correctness as backends fail."""

import asyncio
import itertools
import random
import signal
import socket
import subprocess
import time
from collections import Counter
from pathlib import Path
from subprocess import Popen

import aiohttp

from paceline_testbed.benchmarks.common import peak_mb, print_table, start_paceline
from paceline_testbed.running import peers
from paceline_testbed.running.processes import Processes, free_port

_GET = b"GET %b HTTP/1.1\r\nHost: x\r\n\r\n"
_PATHS = (100_000, 1_000_000)
# Paths are spelt in letters, since digits would fold as identifiers. wrk has no limit on requests, so the script exits.
_DISTINCT = """
function init(args) sent, answered, last = tonumber(args[1]), tonumber(args[1]), tonumber(args[2]) end

function request()
  sent = sent + 1
  local word = tostring(sent):gsub("%d", function(digit) return string.char(string.byte("k") + digit) end)
  return wrk.format("GET", "/" .. word)
end

function response(status)
  if status ~= 200 then io.stderr:write("status ", status, " ") os.exit(1) end
  answered = answered + 1
  if answered >= last then os.exit(0) end
end

function done() os.exit(1) end
"""


def ask_distinct_paths(processes: Processes, port: int, after: int, last: int) -> None:
    """One request for each of the paths with these numbers, and a few more that are under way at the end."""
    command = ["wrk", "-t1", "-c32", "-d15m", "-s", str(processes.file(_DISTINCT, ".lua"))]
    command += [f"http://127.0.0.1:{port}", "--", str(after), str(last)]
    subprocess.run(command, stdout=subprocess.DEVNULL, check=True)


async def _distinct_paths(processes: Processes, origin_port: int) -> list[tuple[str, str]]:
    """A fresh dispatcher. The process that plans for it also hears of request classes, so it is shown too."""
    front, child = await start_paceline(processes, "serve", f"--backend=127.0.0.1:{origin_port}")
    rows = []
    for after, last in itertools.pairwise((0, *_PATHS)):
        ask_distinct_paths(processes, front, after, last)
        lists = Path(f"/proc/{child.pid}/task").glob("*/children")
        planner_mb = sum(peak_mb(pid) for listed in lists for pid in listed.read_text().split())
        rows.append((f"{last:,} distinct paths", f"{peak_mb(child.pid):.1f} MB, and {planner_mb:.1f} MB for planning"))
    return rows


async def memory() -> None:
    with Processes() as processes:
        port = free_port()
        large = processes.file("")
        with large.open("wb") as file:
            file.truncate(1 << 30)
        places = f"location / {{ return 200 ok; }} location /large {{ alias {large}; }}"
        http = f"server {{ listen 127.0.0.1:{port}; {places} }}"
        await processes.listening(processes.start(peers.nginx_command(processes, http)), port)
        front, child = await start_paceline(processes, "serve", f"--backend=127.0.0.1:{port}")
        with socket.create_connection(("127.0.0.1", front)) as reader:
            reader.sendall(_GET % b"/large")
            time.sleep(2)
            left = 1 << 30
            while left > 0 and (data := reader.recv(1 << 18)):
                left -= len(data)
                time.sleep(0.002)
        rows = [("1 GB to a slow reader" + " (cut short)" * (left > 0), f"{peak_mb(child.pid):.0f} MB")]
        clients = []
        for _ in range(10_000):
            clients.append(socket.create_connection(("127.0.0.1", front)))
            clients[-1].sendall(_GET % b"/")
            if not clients[-1].recv(1000).startswith(b"HTTP/1.1 200"):
                raise RuntimeError(f"connection {len(clients)} was not served")
        rows.append(("10,000 open connections", f"{peak_mb(child.pid):.0f} MB"))
        for client in clients:
            client.close()
        print_table(("Case", "Peak memory"), rows + await _distinct_paths(processes, port))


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


async def faults() -> None:
    print_table(("What", "Count"), sorted((await fault_run(200_000)).items()))
