"""What HAProxy's runtime socket says of one backend section."""

import asyncio
import csv
import re
from typing import NamedTuple

from paceline_dispatcher.settings.addresses import parse_address
from paceline_planner import InputError

Row = dict[str, str]  # of `show stat`


async def command(socket: str, line: str) -> str:
    async with asyncio.timeout(5):
        is_path = "/" in socket or ":" not in socket
        reader, writer = await (
            asyncio.open_unix_connection(socket) if is_path else asyncio.open_connection(*parse_address(socket))
        )
        try:
            writer.write(line.encode() + b"\n")
            return (await reader.read()).decode(errors="replace")
        finally:
            writer.close()


class Section(NamedTuple):
    name: str
    servers: list[Row]
    queued: int  # requests that wait for any server
    has_cookie: bool


async def section(socket: str, name: str | None) -> Section:
    """Without a name, the only one that has servers."""
    text = await command(socket, "show stat -1 6 -1")
    if not text.startswith("# pxname"):
        raise ConnectionError(f"it answered {text[:80]!r}")
    rows = list(csv.DictReader(text[2:].strip().split("\n")))
    servers = [row for row in rows if row["type"] == "2"]
    totals = {row["pxname"]: row for row in rows if row["type"] == "1"}
    names = sorted({row["pxname"] for row in servers})
    if name is None and len(names) == 1:
        name = names[0]
    if name is None or name not in totals:
        raise InputError(f"choose a backend with --backend; HAProxy has servers in: {', '.join(names) or 'none'}")
    own = [row for row in servers if row["pxname"] == name]
    return Section(name, own, int(totals[name]["qcur"]), bool(totals[name].get("cookie")))


async def has_stick_rules(socket: str) -> bool:
    """Whether any stick table remembers servers. Sections can share one, and HAProxy does not say which do.

    A filter that lacks its operator is refused either way, so no table is read, but the reason tells the two apart.
    """
    for table in re.findall(r"^# table: ([\w./:-]+),", await command(socket, "show table"), re.M):
        if "not stored" not in await command(socket, f"show table {table} data.server_id"):
            return True
    return False


async def own_limits(socket: str, found: Section) -> dict[str, int] | None:
    """Each server's `maxconn` as the user set it, or 0. None without this version of the Lua module."""
    first, *lines = (await command(socket, f"paceline limits {found.name}")).split("\n")
    if first != "limits":
        return None
    replaced = {(name, int(ours)): int(own) for name, ours, own in map(str.split, filter(None, lines))}
    shown = {row["svname"]: int(row["slim"] or 0) for row in found.servers}
    return {name: replaced.get((name, limit), limit) for name, limit in shown.items()}
