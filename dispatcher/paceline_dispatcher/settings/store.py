"""The address of the store that dispatchers share through. It may hold a password, so no message here repeats it."""

import re
from dataclasses import dataclass, field
from importlib.util import find_spec
from urllib.parse import unquote

from paceline_dispatcher.settings.addresses import Address, parse_address
from paceline_dispatcher.settings.headers import from_environment
from paceline_planner import InputError

_URL = re.compile(
    r"(?P<scheme>redis|valkey)(?P<tls>s?)://(?:(?P<user>[^:@]*)(?::(?P<password>.*))?@)?"
    r"(?P<host>[\w.-]+|\[[\w:.%]+\])(?::(?P<port>\d{1,5}))?(?:/(?P<database>\d{1,9})?)?",
    re.I | re.ASCII,
)
_EXAMPLE = "write it like redis://10.0.0.9:6379, or rediss://:${PASSWORD}@store.example.com for TLS and a password"


@dataclass(frozen=True)
class StoreUrl:
    address: Address
    tls: bool = False
    database: int = 0
    user: str = ""
    password: str = field(default="", repr=False)

    def __str__(self) -> str:
        return f"redis{'s' * self.tls}://{self.address}/{self.database}"


def parse_store(value: object) -> StoreUrl:
    if isinstance(value, StoreUrl):
        return value
    found = _URL.fullmatch(value.strip()) if isinstance(value, str) else None
    if not (found and 0 < int(found["port"] or 1) < 65536):
        raise InputError(f"this is not the URL of a Redis or Valkey; {_EXAMPLE}")
    if found["user"] and found["password"] is None:
        raise InputError(f"a colon must come before the password; {_EXAMPLE}")
    if not find_spec("redis"):
        raise InputError("this needs the extra `share`; in Paceline's folder, run pip install '.[share]'")
    user, password = (from_environment(unquote(found[part] or ""), f"the {part}") for part in ("user", "password"))
    address = parse_address(f"{found['host']}:{found['port'] or 6379}")
    return StoreUrl(address, bool(found["tls"]), int(found["database"] or 0), user, password)
