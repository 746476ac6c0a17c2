"""The relay's processor time on each of its paths, compiled and not, side by side. `make bench` compiles one copy."""

import asyncio
import re
import subprocess
from collections.abc import Callable
from functools import partial
from pathlib import Path

from paceline_benchmarks.common import UNCOMPILED, own_processor_us, pin, print_table, spread, start_paceline
from paceline_benchmarks.throughput import origin
from paceline_testbed.running.processes import Processes

_ROUNDS, _REQUESTS = 7, 15_000
_STREAMS, _TOKENS = 64, 200
_TOKEN = b'data: {"choices": [{"delta": {"content": "word"}}]}\n\n'
# For wrk. No two requests have the same target or the same headers.
_NEVER_ALIKE = """
local number = 0
function request()
  number = number + 1
  return "GET /items/" .. number .. " HTTP/1.1\\r\\nHost: example.com\\r\\nUser-Agent: wrk\\r\\nAccept: */*\\r\\n"
    .. "Accept-Encoding: gzip\\r\\nCookie: session=" .. number .. "\\r\\n\\r\\n"
end
"""


def _wrk(script: Path, port: int) -> int:
    """Returns the number of requests."""
    command = ["wrk", "-t1", "-c64", "-d1s", "-s", str(script), f"http://127.0.0.1:{port}/"]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    if "Non-2xx" in text or "Socket errors" in text:
        raise RuntimeError(text)
    return int(re.findall(r"(\d+) requests in", text)[0])


def _h2load(port: int, *flags: str, scheme: str = "http", count: int = _REQUESTS) -> int:
    """Returns the number of requests."""
    command = ["h2load", f"-n{count}", *flags, f"{scheme}://127.0.0.1:{port}/"]
    text = subprocess.run(command, capture_output=True, text=True).stdout
    if not re.search(rf"{count} succeeded.*{count} 2xx", text, re.S):
        raise RuntimeError(text)
    return count


async def _stream_tokens(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    if (await reader.read(4096)).startswith(b"GET / "):
        writer.write(b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n")
        writer.write(b"Connection: close\r\n\r\n")
        for _ in range(_TOKENS):
            writer.write(b"%x\r\n%b\r\n" % (len(_TOKEN), _TOKEN))
            await asyncio.sleep(0.003)
        writer.write(b"0\r\n\r\n")
    writer.close()


async def _row(processes: Processes, name: str, load: Callable[[int], int], *flags: object) -> list[str]:
    """`load` returns how many times it has taken the path."""
    relays = [await start_paceline(processes, "serve", *flags, env=env) for env in (UNCOMPILED, None)]
    times_us: dict[int, list[float]] = {port: [] for port, _ in relays}
    for number in range(_ROUNDS + 1):
        for port, child in relays[:: -1 if number % 2 else 1]:
            pin(child.pid, proxy=True)
            before_us = own_processor_us(child.pid)
            count = await asyncio.to_thread(load, port)
            times_us[port].append((own_processor_us(child.pid) - before_us) / count)
    for _, child in relays:
        child.terminate()
    plain, compiled = (each[1:] for each in times_us.values())
    ratios = (quick / slow for slow, quick in zip(plain, compiled, strict=True))
    return [name, spread(plain, ".0f"), spread(compiled, ".0f"), spread(ratios)]


async def paths() -> None:
    with Processes() as processes:
        pin(0, proxy=False)
        backends = [f"--backend=127.0.0.1:{port}" for port in await origin(processes, 8)]
        pem = processes.folder / "tls.pem"
        making = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost"
        subprocess.run([*making.split(), "-keyout", pem, "-out", pem], check=True, capture_output=True)
        secure = processes.file(f'[tls]\ncertificate = "{pem}"\n')
        tokens = await asyncio.start_server(_stream_tokens, "127.0.0.1", 0)

        def http1(port: int, scheme: str = "http") -> int:
            return _h2load(port, "--h1", "-c64", scheme=scheme)

        def streaming(port: int) -> int:
            return _TOKENS * _h2load(port, "--h1", f"-c{_STREAMS}", count=_STREAMS)

        rows = [
            await _row(processes, "HTTP/1.1", http1, *backends),
            await _row(processes, "With no two requests alike", partial(_wrk, processes.file(_NEVER_ALIKE)), *backends),
            await _row(processes, "With the access log", http1, *backends, f"--access-log={processes.folder}/log"),
            await _row(processes, "With TLS", partial(http1, scheme="https"), *backends, f"--config={secure}"),
            await _row(processes, "HTTP/2 to HTTP/1.1", lambda port: _h2load(port, "-c4", "-m16"), *backends),
            await _row(
                processes, "A streamed token", streaming, f"--backend=127.0.0.1:{tokens.sockets[0].getsockname()[1]}"
            ),
        ]
        tokens.close()
    print_table(["Path", "Uncompiled, µs", "Compiled, µs", "Ratio"], rows)
