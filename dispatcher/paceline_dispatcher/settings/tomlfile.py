"""Versioned TOML files checked against a pydantic model, with errors that say where and what to do."""

import re
import typing
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, NamedTuple, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    WrapValidator,
    model_validator,
)

from paceline_dispatcher.settings import syntax
from paceline_planner import InputError, limits, units
from paceline_planner.errors import figure, one_of, suggest

M = TypeVar("M", bound=BaseModel)

_MISTAKES = 10  # that are listed; each costs a search for its line
_QUOTED = 200  # characters from each end of a long message
_NAME_BYTES, _PATH_BYTES = 255, 4095  # Linux's limits


def _key(name: object) -> str:
    return str(name).strip().lower().replace("-", "_")


def _not_a_flag(value: object) -> object:
    if isinstance(value, bool):
        raise InputError(f"expected a number, not {str(value).lower()}")
    return value


def _above_zero(value: float) -> float:
    if value <= 0:
        raise InputError("must be above 0")
    if value < limits.SMALLEST:
        raise InputError(f"{value:g} is too small; the limit is {limits.SMALLEST:g}")
    return value


def _nameable(path: Path) -> Path:
    name = bytes(path)
    if b"\0" in name:
        raise InputError("a file's name cannot have a zero byte")
    if len(name) > _PATH_BYTES or max(map(len, name.split(b"/"))) > _NAME_BYTES:
        raise InputError(f"too long; the limit is {_NAME_BYTES} bytes for a name, and {_PATH_BYTES:,} for a path")
    return path


def up_to(limit: float) -> WrapValidator:
    """Checks first what was given, so that the tightest limit is named, and then the number read from any text."""

    def check(value: object) -> object:
        if isinstance(value, int | float) and value > limit:
            raise InputError(f"{figure(value)} is too large; the limit is {figure(limit)}")
        return value

    return WrapValidator(lambda value, read: check(read(check(value))))


def word(name: str, choices: Sequence[str]) -> AfterValidator:
    """One of the choices, in any letter case."""

    def check(value: str) -> str:
        one_of(name, value.strip().lower(), choices)
        return value.strip().lower()

    return AfterValidator(check)


Seconds = Annotated[float, BeforeValidator(units.seconds)]
Duration = Annotated[Seconds, AfterValidator(_above_zero)]
Wait = Annotated[float, BeforeValidator(units.seconds_or_never)]
Timeout = Annotated[Wait, AfterValidator(_above_zero)]
Bytes = Annotated[int, BeforeValidator(units.byte_count), AfterValidator(_above_zero)]
Seed = Annotated[int, BeforeValidator(_not_a_flag), Field(ge=0), up_to(10**limits.DIGITS)]
Whole = Annotated[int, BeforeValidator(_not_a_flag), Field(ge=0), up_to(limits.LARGEST)]
Count = Annotated[int, BeforeValidator(_not_a_flag), Field(ge=1), up_to(limits.LARGEST)]
Number = Annotated[float, BeforeValidator(_not_a_flag), Field(ge=0, allow_inf_nan=False), up_to(limits.LARGEST)]
Positive = Annotated[Number, AfterValidator(_above_zero)]
File = Annotated[Path, AfterValidator(_nameable)]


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


def _place_of(names: list[str], is_entry: bool, seen: dict[tuple[str | int, ...], int]) -> list[str | int]:
    """Of a table's header. `seen` has the latest entry of each list so far."""
    place: list[str | int] = []
    for depth, name in enumerate(names, 1):
        place.append(name)
        if is_entry and depth == len(names):
            seen[tuple(place)] = seen.get(tuple(place), -1) + 1
        if tuple(place) in seen:
            place.append(seen[tuple(place)])
    return place


def _line(text: str, place: Sequence[str | int]) -> int | None:
    """The line of the key, or failing that of the nearest table around it."""
    found, depth = None, 0
    table: list[str | int] = []
    seen: dict[tuple[str | int, ...], int] = {}
    for number, line in enumerate(text.split("\n"), 1):
        if header := re.match(r"\s*(\[\[?)\s*([\w.-]+)\s*\]", line):
            here = table = _place_of([_key(part) for part in header[2].split(".")], header[1] == "[[", seen)
        elif pair := re.match(r"\s*[\"']?([\w.-]+)[\"']?\s*=", line):
            here = [*table, *map(_key, pair[1].split("."))]
        else:
            continue
        shared = min(len(here), len(place))
        if shared > depth and here[:shared] == list(place[:shared]):
            found, depth = number, shared
    return found


def _about(place: Sequence[str | int], text: str) -> str:
    name = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")
    message = f"{name}: {text}" if name else text
    return message if len(message) < 3 * _QUOTED else f"{message[:_QUOTED]} ... {message[-_QUOTED:]}"


def _refuse_excess(data: object, where: Callable[[Sequence[str | int]], str]) -> None:
    for place, text in syntax.excesses(data):
        raise InputError(where(place) + _about(place, text))


class _Origin(NamedTuple):
    folder: Path  # of the file
    overrides: Mapping[str, Any]


def folder_of(value: str, info: ValidationInfo) -> Path:
    """Where a relative path starts, for a validator that has to open it: here, if it came from the command line."""
    origin: _Origin | None = info.context
    typed = origin and origin.overrides.get(info.field_name or "")
    return Path() if origin is None or value == typed or (isinstance(typed, list) and value in typed) else origin.folder


def validate(
    model: type[M],
    data: Mapping[str, Any],
    where: Callable[[Sequence[str | int]], str] = lambda _: "",
    origin: _Origin | None = None,
) -> M:
    _refuse_excess(data, where)
    try:
        return model.model_validate(data, context=origin)
    except ValidationError as failure:
        messages = []
        for error in failure.errors()[:_MISTAKES]:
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
            elif error["type"] == "path_type":
                text = "expected the name of one file, in quotes"
            elif error["type"] != "value_error":
                text = f"{text[0].lower()}{text[1:]}, not {error['input']!r}"
            messages.append(where(place) + _about(place, text))
        if failure.error_count() > _MISTAKES:
            messages.append(f"and {failure.error_count() - _MISTAKES:,} more mistakes")
        raise InputError("\n".join(messages)) from None


def _parsed(text: str, path: Path) -> dict[str, Any]:
    try:
        data: dict[str, Any] = fold_keys(syntax.parse(text))
    except InputError as error:
        raise InputError(f"{path}: {_about((), str(error))}") from None
    return data


def keys(path: Path) -> set[str]:
    """Those at its top level."""
    return set(_parsed(syntax.read_text(path), path))


def load(model: type[M], path: Path, overrides: Mapping[str, Any] | None = None) -> M:
    """`overrides` replace top-level keys. Relative paths in the file are left to the caller."""
    text = syntax.read_text(path)
    data = _parsed(text, path)

    def where(place: Sequence[str | int]) -> str:
        if place and place[0] in (overrides or {}):
            return "command line: "
        line = _line(text, place)
        return f"{path}, line {line}: " if line else f"{path}: "

    version = data.pop("version", 1)
    _refuse_excess({"version": version}, where)
    if str(version).strip() not in ("1", "1.0"):
        raise InputError(f"{where(['version'])}format version {version!r} is unknown; this Paceline reads version = 1")
    return validate(model, data | dict(overrides or {}), where, _Origin(path.parent, overrides or {}))
