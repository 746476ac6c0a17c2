"""Versioned TOML files checked against a pydantic model, with errors that say where and what to do."""

import re
import tomllib
import typing
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from paceline_dispatcher.settings.textfile import read_text
from paceline_planner import InputError, units
from paceline_planner.errors import one_of, suggest

M = TypeVar("M", bound=BaseModel)


def _key(name: object) -> str:
    return str(name).strip().lower().replace("-", "_")


def _not_a_flag(value: object) -> object:
    if isinstance(value, bool):
        raise InputError(f"expected a number, not {str(value).lower()}")
    return value


def _above_zero(value: float) -> float:
    if value <= 0:
        raise InputError("must be above 0")
    return value


def word(name: str, choices: Sequence[str]) -> AfterValidator:
    """One of the choices, in any letter case."""

    def check(value: str) -> str:
        one_of(name, value.strip().lower(), choices)
        return value.strip().lower()

    return AfterValidator(check)


Seconds = Annotated[float, BeforeValidator(units.seconds)]
Duration = Annotated[Seconds, AfterValidator(_above_zero)]
Bytes = Annotated[int, BeforeValidator(units.byte_count), AfterValidator(_above_zero)]
Whole = Annotated[int, BeforeValidator(_not_a_flag), Field(ge=0)]
Count = Annotated[int, BeforeValidator(_not_a_flag), Field(ge=1)]
Number = Annotated[float, BeforeValidator(_not_a_flag), Field(ge=0, allow_inf_nan=False)]
Positive = Annotated[Number, AfterValidator(_above_zero)]


class Table(BaseModel):
    """Keys may be in any letter case, with - or _. Unknown keys are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, populate_by_name=True, str_strip_whitespace=True)

    @model_validator(mode="before")
    @classmethod
    def _fold_keys(cls, data: Any) -> Any:
        return fold_keys(data) if isinstance(data, dict) else data


def fold_keys(data: Mapping[str, Any]) -> dict[str, Any]:
    folded: dict[str, Any] = {}
    for name, value in data.items():
        if _key(name) in folded:
            raise InputError(f"{_key(name)!r} is given twice, in different spellings")
        folded[_key(name)] = value
    return folded


def _tables(model: type[BaseModel]) -> dict[str, type[BaseModel] | None]:
    """A model's keys, each with the model of its table if it has one."""

    def inner(annotation: Any) -> type[BaseModel] | None:
        if isinstance(annotation, type) and issubclass(annotation, BaseModel):
            return annotation
        return next(filter(None, map(inner, typing.get_args(annotation))), None)

    return {field.alias or name: inner(field.annotation) for name, field in model.model_fields.items()}


def _unknown(model: type[BaseModel], place: Sequence[str | int]) -> str:
    key = str(place[-1])
    here = model
    for part in place[:-1]:
        here = (_tables(here).get(part) or here) if isinstance(part, str) else here
    if here is not model and key in _tables(model):
        return "unknown key here; move it above the first [table]"
    for name, table in _tables(model).items():
        if table and table is not here and key in _tables(table):
            return f"unknown key here; it belongs under [{name}]"
    return f"unknown key; {suggest(key, _tables(here))}"


def _line(text: str, place: Sequence[str | int]) -> int | None:
    """The line of the key, or failing that of the nearest table around it."""
    found, depth = None, 0
    table: list[str | int] = []
    seen: dict[str, int] = {}
    for number, line in enumerate(text.split("\n"), 1):
        if header := re.match(r"\s*(\[\[?)\s*([\w.-]+)\s*\]", line):
            table = [_key(part) for part in header[2].split(".")]
            if header[1] == "[[":
                seen[_key(header[2])] = seen.get(_key(header[2]), -1) + 1
                table.append(seen[_key(header[2])])
            here = table
        elif pair := re.match(r"\s*[\"']?([\w.-]+)[\"']?\s*=", line):
            here = [*table, *map(_key, pair[1].split("."))]
        else:
            continue
        shared = min(len(here), len(place))
        if shared > depth and here[:shared] == list(place[:shared]):
            found, depth = number, shared
    return found


def validate(model: type[M], data: Mapping[str, Any], where: Callable[[Sequence[str | int]], str] = lambda _: "") -> M:
    try:
        return model.model_validate(data)
    except ValidationError as failure:
        messages = []
        for error in failure.errors():
            place = error["loc"]
            text = error["msg"].removeprefix("Value error, ")
            if error["type"] == "extra_forbidden":
                text = _unknown(model, place)
            elif error["type"] == "missing":
                text = "this key is required"
            elif error["type"] == "tuple_type":
                text = "expected a list, or [[double brackets]]"
            elif error["type"] == "model_type":
                text = "expected a table"
            elif error["type"] != "value_error":
                text = f"{text[0].lower()}{text[1:]}, not {error['input']!r}"
            name = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")
            messages.append(where(place) + (f"{name}: " if name else "") + text)
        raise InputError("\n".join(messages)) from None


def load(model: type[M], path: Path, overrides: Mapping[str, Any] | None = None) -> M:
    """`overrides` replace top-level keys. Relative paths in the file are left to the caller."""
    text = read_text(path)
    try:
        data = fold_keys(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        hint = (
            '; text needs straight quotes, as in "20ms"'
            if re.search("Invalid value|Expected newline", str(error))
            else ""
        )
        raise InputError(f"{path} is not valid TOML: {error}{hint}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None

    def where(place: Sequence[str | int]) -> str:
        if place and place[0] in (overrides or {}):
            return "command line: "
        line = _line(text, place)
        return f"{path}, line {line}: " if line else f"{path}: "

    version = data.pop("version", 1)
    if str(version).strip() not in ("1", "1.0"):
        raise InputError(f"{where(['version'])}format version {version!r} is unknown; this Paceline reads version = 1")
    return validate(model, data | dict(overrides or {}), where)
