"""A canary's share of traffic."""

import math
import re
from collections.abc import Sequence
from typing import Annotated

from pydantic import PlainSerializer, PlainValidator

from paceline_planner import InputError

AUTO = "auto"  # the policy decides
_PERCENTAGE = re.compile(r"(\d{1,9}(?:[.,]\d{0,9})?|[.,]\d{1,9})\s*%")


def _parse(value: object) -> float | None:
    """A bare number is refused, since 0.5 could be a half or half a percent."""
    text = str(value).strip().lower()
    if value is None or text == AUTO:
        return None
    if not (found := _PERCENTAGE.fullmatch(text)):
        raise InputError(f'{value!r} is not a share of traffic; write it like "5%", or "auto"')
    if (percent := float(found[1].replace(",", "."))) > 100:
        raise InputError(f"{value} is more than all the traffic")
    return percent / 100


def shown(share: float | None) -> str:
    return AUTO if share is None else f"{100 * share:.9f}".rstrip("0").removesuffix(".") + "%"


Traffic = Annotated[float | None, PlainValidator(_parse), PlainSerializer(shown, when_used="json")]


def check(shares: Sequence[float | None]) -> None:
    """Of all the backends of a pool."""
    total = sum(share or 0.0 for share in shares)
    if math.isclose(total, 1):
        return
    if total > 1:
        raise InputError(f"the backends' traffic comes to {shown(total)}, which is more than all")
    if shares and None not in shares:
        raise InputError(f"the backends' traffic comes to {shown(total)}, and none is left to take the rest")
