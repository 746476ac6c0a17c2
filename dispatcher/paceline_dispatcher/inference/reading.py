"""What a request's body asks for, found as its bytes go by. No I/O, and no more memory for a long body.

This is no validator. What it cannot follow names nothing, and is left for a backend to refuse.
"""

import json
import re
from collections import deque
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

from paceline_dispatcher.inference.prompt import Mark, Prompt
from paceline_dispatcher.inference.stored import ID_BYTES

_LONGEST_NAME = 1024  # bytes kept of a key or a model's name
_DEEPEST = 16  # levels of nesting whose keys are followed
_MOST_IDS = 64  # the last in a body, where a conversation has its latest turn
_OPENING = 512  # bytes of a text, in which its first line is looked at
_STRUCTURE = re.compile(rb'["{}\[\]]')
_NUMBER = re.compile(rb":(\d{1,12})")
_FORM = re.compile(rb'\r\ncontent-type:[ \t]*multipart/form-data[^\r]*?;[ \t]*boundary="?([^";\r]{1,200})', re.I)
_FORM_FIELD_BYTES = 2048  # that hold the model's part, with its headers

_CONVERSATION = frozenset(
    ("messages", "prompt", "input", "inputs", "query", "documents", "input_prefix", "input_suffix")
)
_PLAIN_TEXT = (["text"], ["text", None])  # SGLang's prompt. As an object, it is the format of OpenAI's reply
_TOKENS = ("prompt", "input", "input_ids")
# Servers put these first, wherever they stand in the body.
_PREAMBLE = frozenset(("system", "instructions", "tools", "input_extra"))
_STORED = ("previous_response_id", "conversation", "input_file_id")
_FIELDS = frozenset(("model", "name", "source", "destination", "keep_alive", *_STORED))  # of the top level
_LITERALS = (["keep_alive"], ["stream"])  # fields that are kept though they are no strings
_NOT_TEXT = frozenset(
    ("role", "type", "images", "image_url", "video_url", "audio_url", "input_audio", "file", "file_data", "source",
     "multimodal_data")
)  # fmt: skip
_LIMITS = (
    ["max_tokens"], ["max_completion_tokens"], ["max_output_tokens"], ["n_predict"], ["options", "num_predict"],
    ["sampling_params", "max_new_tokens"], ["parameters", "max_new_tokens"],
)  # fmt: skip


class Asked(NamedTuple):
    model: str | None = None
    token_limit: int | None = None
    text_bytes: int = 0
    prefixes: tuple[Mark, ...] = ()  # shortest first
    fields: Mapping[str, str] = MappingProxyType({})  # others that say where it must go
    has_media: bool = False
    ids: tuple[bytes, ...] = ()  # that a server may have given out, wherever they stand

    @property
    def stored_id(self) -> str | None:
        return next(filter(None, map(self.fields.get, _STORED)), None)


def _unescaped(raw: bytes) -> str:
    text = raw.decode(errors="replace")
    try:
        return str(json.loads(f'"{text}"')) if "\\" in text else text
    except ValueError:
        return text


def _names_id(key: str | None) -> bool:
    """A call's id is the model's own invention, and means nothing to a server."""
    key = key or ""
    return key in ("id", "encrypted_content") or (key.endswith(("_id", "_ids")) and not key.endswith("call_id"))


def _without_nonce(opening: bytes) -> bytes:
    """Coding agents begin their system prompt with a line that differs in each request, and that servers pass over."""
    line = opening.partition(b"\\n")[0]
    return opening[len(line) :] if b"cch=" in line or line.startswith(b"x-anthropic-billing-header:") else opening


class JsonReader:
    """Steps from one quote or bracket to the next."""

    def __init__(self) -> None:
        self._fields: dict[str, str] = {}
        self._has_media = False
        self._token_limit: int | None = None
        self._preamble = Prompt()
        self._conversation = Prompt()
        self._path: list[str | None] = []  # the present key of each open object, and None for each array
        self._deeper = 0  # open levels beyond those
        self._between = b""  # the start of what has come since the last quote or bracket, without spaces
        self._in_string = False
        self._is_key = False
        self._kept: bytes | None = None  # the present string, if it is a key or one of the fields
        self._text: Prompt | None = None  # where it goes, if it is text
        self._opening: bytes | None = None  # of that text, until there is enough of it to look at
        self._id: bytes | None = None  # the present string, if it may be an id
        self._ids: deque[bytes] = deque(maxlen=_MOST_IDS)
        self._escaped = False  # the last piece ended within an escape
        self._ended = False

    def feed(self, data: bytes) -> None:
        plain = b"." + data[1:] if self._escaped else data
        plain = plain.replace(b"\\\\", b"..").replace(b'\\"', b"..")  # every quote that is left is a string's end
        self._escaped = plain.endswith(b"\\")
        at = 0
        while at < len(data) and not self._ended:
            if self._in_string:
                end = plain.find(b'"', at)
                self._within_string(data[at:] if end < 0 else data[at:end])
                if end < 0:
                    return
                self._end_string()
                at = end + 1
            else:
                found = _STRUCTURE.search(plain, at)
                self._outside_strings(data[at : found.start()] if found else data[at:])
                if not found:
                    return
                self._step(found[0])
                at = found.end()

    def _outside_strings(self, data: bytes) -> None:
        data = data.translate(None, b" \t\r\n")
        self._between = (self._between + data)[:32]
        in_array = self._path and self._path[-1] is None
        if in_array and self._path[0] in _TOKENS:  # a token's number is about as long as its text
            self._conversation.add(data.replace(b",", b""))

    def _step(self, sign: bytes) -> None:
        path = self._path
        between, self._between = self._between, b""
        if path in _LIMITS and (number := _NUMBER.match(between)):
            self._token_limit = int(number[1])
        elif path in _LITERALS and between not in (b":", b",", b""):
            self._fields[str(path[0])] = between.strip(b":,").decode("latin-1")
        if not path and sign != b"{":
            self._ended = True
        elif sign == b'"':
            self._begin_string(is_key=path[-1] is not None and between != b":")
        elif sign in b"{[":
            if len(path) < _DEEPEST:
                path.append("" if sign == b"{" else None)
            else:
                self._deeper += 1
        elif self._deeper:
            self._deeper -= 1
        else:
            path.pop()
            self._ended = not path
            if len(path) == 2 and path[0] in _CONVERSATION:  # the end of a message
                self._conversation.mark()

    def _begin_string(self, is_key: bool) -> None:
        path = self._path
        self._in_string = True
        self._is_key = is_key
        self._kept = self._text = self._id = None
        self._opening = b""
        if self._deeper:
            return
        if not is_key and _names_id(path[-1] or path[-2:][0]):
            self._id = b""
        self._has_media |= path[0] == "images" and not is_key
        if is_key or (len(path) == 1 and path[0] in _FIELDS) or path == ["conversation", "id"]:
            self._kept = b""
        elif path in _PLAIN_TEXT or (path[0] in _CONVERSATION and _NOT_TEXT.isdisjoint(path)):
            self._text = self._conversation
        elif path[0] in _PREAMBLE:
            self._text = self._preamble

    def _within_string(self, data: bytes) -> None:
        if self._id is not None and len(self._id) < ID_BYTES:
            self._id = (self._id + data)[:ID_BYTES]
        if self._kept is not None:
            self._kept = (self._kept + data)[:_LONGEST_NAME]
        elif self._text and self._opening is None:
            self._text.add(data)
        elif self._text and self._opening is not None:
            self._opening += data
            if len(self._opening) >= _OPENING:
                self._end_opening()

    def _end_opening(self) -> None:
        if self._text and self._opening:
            self._text.add(_without_nonce(self._opening[:_OPENING]) + self._opening[_OPENING:])
        self._opening = None

    def _end_string(self) -> None:
        self._in_string = False
        self._end_opening()
        if self._id:
            self._ids.append(self._id.partition(b"\\")[0])
        if self._kept is None:
            return
        if self._is_key:
            self._path[-1] = _unescaped(self._kept)
        else:
            self._fields[str(self._path[0])] = _unescaped(self._kept)

    def result(self) -> Asked:
        if self._path:  # it broke off
            return Asked()
        before, salt = self._preamble.whole
        prefixes = self._preamble.marks()
        prefixes += [(before + length, checksum ^ salt) for length, checksum in self._conversation.marks() if length]
        fields, length = dict(self._fields), before + self._conversation.length
        model = fields.pop("model", None) or None
        marks = tuple(prefixes[not before :])
        return Asked(model, self._token_limit, length, marks, fields, self._has_media, tuple(self._ids))


class FormReader:
    """Finds the field `model` of a multipart form."""

    def __init__(self, boundary: bytes) -> None:
        delimiter = rb"\r\n--" + re.escape(boundary)
        others = rb"(?:[^\r\n]+\r\n){0,4}"
        named = rb'(?i:content-disposition:[ \t]*form-data;[ \t]*name=)(?:"model"|model)[ \t]*\r\n'
        value = rb"([^\r\n]{0,%d})" % _LONGEST_NAME
        self._field = re.compile(delimiter + rb"[ \t]*\r\n" + others + named + others + rb"\r\n" + value + delimiter)
        self._tail = b"\r\n"
        self._model: str | None = None

    def feed(self, data: bytes) -> None:
        window = self._tail + data
        for value in self._field.findall(window):
            self._model = value.decode(errors="replace") or None
        self._tail = window[-_FORM_FIELD_BYTES:]

    def result(self) -> Asked:
        return Asked(self._model)


def reader_for(head: bytes) -> JsonReader | FormReader:
    """Servers read JSON whatever its stated type, and `curl -d` states another."""
    form = _FORM.search(head)
    return FormReader(form[1].rstrip()) if form else JsonReader()
