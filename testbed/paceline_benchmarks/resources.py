"""The relay's memory with slow readers, many connections and many paths."""

import itertools
import socket
import subprocess
import time
from pathlib import Path

from paceline_benchmarks.common import peak_mb, print_table, start_paceline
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
