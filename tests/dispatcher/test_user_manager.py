"""The shipped unit under a real systemd user manager, in namespaces and a control group of its own."""

import asyncio
import contextlib
import os
import re
import sys
import uuid
from pathlib import Path

import pytest

from support import ROOT, alone, missing, need, until
from support.operating import Counting

MANAGER = "/usr/lib/systemd/systemd"
_ONLY_FOR_THE_SYSTEMS = "DynamicUser|AmbientCapabilities|LimitNOFILE|Wants|After"

# The manager takes its own directory's presence as the sign that systemd runs.
STORY = """
set -eu
mount -t tmpfs none /run && mkdir -p /run/systemd/system /run/user
mount -t cgroup2 none /sys/fs/cgroup
export XDG_RUNTIME_DIR=/run/user HOME={folder} PACELINE_CONTROL=/run/user/paceline/control
unset XDG_CONFIG_HOME
{manager} --user &
when() {{ until "$@" >/dev/null 2>&1; do sleep 0.1; done; }}
show() {{ systemctl --user show paceline --value -p "$1"; }}
is() {{ [ "$(show "$1")" = "$2" ]; }}
hold() {{ {curl} -s --noproxy '*' -d x -w ' %{{http_code}}\\n' 127.0.0.1:8080/hold & read _; }}
upgrade() {{ paceline ctl upgrade --json | sed 's/.*"pid": \\([0-9]*\\).*/\\1/'; }}
when systemctl --user start paceline
main=$(show MainPID)

hold; old=$!
upgrade >/dev/null
hold; new=$!
systemctl --user reload paceline
is MainPID "$main" && echo same process
systemctl --user stop --no-block paceline
when is ActiveState deactivating
echo stopping; wait $old $new
when is ActiveState inactive
show Result

systemctl --user start paceline
hold
kill -9 "$(upgrade)"
when is NRestarts 1
when is ActiveState active
paceline ctl status >/dev/null && echo restarted
"""


@pytest.fixture
def control_group():
    mounts = (line.split() for line in Path("/proc/mounts").read_text().splitlines())
    root = next((mount[1] for mount in mounts if mount[2] == "cgroup2"), None) or missing("cgroup2")
    own = re.search(r"^0::(.*)", Path("/proc/self/cgroup").read_text(), re.M)[1]
    group = Path(root + own, f"paceline-{uuid.uuid4().hex}")
    try:
        group.mkdir()
    except OSError:
        missing("a control group of our own")
    yield group
    for folder, _, _ in os.walk(group, topdown=False):
        with contextlib.suppress(OSError):
            os.rmdir(folder)


@pytest.mark.slow
async def test_after_an_upgrade_a_stop_drains_both_processes_and_a_crash_restarts_it(control_group, processes, rig):
    if not Path(MANAGER).exists():
        missing("systemd")
    folder, backend, programs = processes.folder, Counting(), Path(sys.executable).parent
    server = await asyncio.start_unix_server((await backend.start(rig)).origin._serve, folder / "app.sock")
    config = processes.file(f'slots = 5\n[[backends]]\nurl = "unix:{folder}/app.sock"')
    unit = re.sub(rf"(?m)^({_ONLY_FOR_THE_SYSTEMS})=.*", "", (ROOT / "deploy/systemd/paceline.service").read_text())
    places = {"/opt/paceline/bin": programs, "/etc/paceline/paceline.toml": config, "/run/": "%t/", "/var/cache": "%C"}
    (units := folder / ".config/systemd/user").mkdir(parents=True)
    (units / "paceline.service").write_text(re.sub("|".join(places), lambda found: str(places[found[0]]), unit))
    story = processes.file(STORY.format(folder=folder, manager=MANAGER, curl=need("curl")))
    enter = ["sh", "-c", f'echo $$ > {control_group}/cgroup.procs && exec "$@"', "sh"]
    command = [*enter, *alone(f"sh {story}", "--cgroup")]
    child = processes.start(command, {"PATH": f"{programs}:{os.environ['PATH']}"})

    async def says():
        return (await asyncio.wait_for(asyncio.to_thread(child.stdout.readline), 60)).decode().strip()

    async def held(count):
        await until(lambda: len(backend.bodies) == count or child.poll() is not None, 60)
        assert child.poll() is None, processes.log(child)
        os.write(child.stdin.fileno(), b"\n")

    await held(1)
    await held(2)
    assert [await says(), await says()] == ["same process", "stopping"]
    backend.opened.set()
    assert ((await says() + await says()).count("200"), await says()) == (2, "success")
    backend.opened.clear()
    await held(3)
    assert [await says(), await says()] == ["000", "restarted"]
    await asyncio.to_thread(child.wait)
    backend.opened.set()
    server.close()
