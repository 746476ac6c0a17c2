"""The address of the store that dispatchers share through. It may hold a password, so no message here repeats it."""

import re
from dataclasses import dataclass, field
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

from paceline_dispatcher.settings.addresses import Address
from paceline_dispatcher.settings.headers import from_environment
from paceline_planner import InputError

if TYPE_CHECKING:  # it needs an extra
    from redis.asyncio.connection import AbstractConnection

_SCHEME = re.compile(r"^(?:redis|valkey)(?=s?://)", re.I)
_CREDENTIALS = re.compile(r"(?<=://).*(?=@)")
_EXAMPLE = "write it like redis://10.0.0.9:6379, or rediss://:${PASSWORD}@store.example.com for TLS and a password"


@dataclass(frozen=True)
class StoreUrl:
    """A URL as the Redis client has read it."""

    options: dict[str, Any] = field(repr=False)

    @property
    def database(self) -> int:
        return int(self.options.get("db", 0))

    @property
    def password(self) -> str:
        return str(self.options.get("password", ""))

    def connection(self, **ours: Any) -> "AbstractConnection":
        """The number of the database only names the channels, so a store need not have that many."""
        from redis.asyncio import ConnectionPool

        options: dict[str, Any] = self.options | {"db": 0} | ours
        pool: Any = ConnectionPool(**options)
        made: AbstractConnection = pool.make_connection()
        return made

    def __str__(self) -> str:
        if "path" in self.options:
            return f"unix://{self.options['path']}?db={self.database}"
        address = Address(self.options.get("host", "localhost"), self.options.get("port", 6379))
        return f"redis{'s' * ('connection_class' in self.options)}://{address}/{self.database}"


def _expanded(text: str) -> str:
    """A variable may stand for any part, or the whole. In a user or password, its value may have any characters."""
    quoted = _CREDENTIALS.sub(lambda found: from_environment(found[0], "the password", partial(quote, safe="")), text)
    return _SCHEME.sub("redis", from_environment(quoted, "the URL"))


def parse_store(value: object) -> StoreUrl:
    if isinstance(value, StoreUrl):
        return value
    if not find_spec("redis"):
        raise InputError("this needs the extra `share`; in Paceline's folder, run pip install '.[share]'")
    from redis import RedisError
    from redis.asyncio.connection import parse_url

    text = _expanded(str(value).strip())
    try:
        url = StoreUrl(dict(parse_url(text)))
        url.connection()
    except (ValueError, RedisError):
        raise InputError(f"this is not the URL of a Redis or Valkey; {_EXAMPLE}") from None
    except TypeError:
        raise InputError("after its ? the URL has an option that the Redis client lacks for this scheme") from None
    return url
