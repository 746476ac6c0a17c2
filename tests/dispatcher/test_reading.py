"""What is found in bodies and in streamed replies, wherever they are cut into pieces."""

import json
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from paceline_dispatcher.inference import conversations
from paceline_dispatcher.inference.placing import class_name
from paceline_dispatcher.inference.reading import Asked, reader_for
from paceline_dispatcher.inference.shelf import MODELS, Shelf, entries
from paceline_dispatcher.inference.tokens import Speed, Stream
from paceline_dispatcher.routing.fleet.backend import Backend, Endpoint
from paceline_dispatcher.watching import gauges

TEXT = st.text('\\"{}[]:,aé\n', max_size=6) | st.sampled_from(["model", "messages", "max_tokens", '"model":"x"'])
VALUES = st.recursive(
    TEXT | st.integers(0, 999) | st.none(), lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner)
)


def read(body, piece=4096, head=b""):
    body = body if isinstance(body, bytes) else json.dumps(body).encode()
    reader = reader_for(head)
    for at in range(0, len(body), piece):
        reader.feed(body[at : at + piece])
    return reader.result()


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(st.dictionaries(TEXT, VALUES, max_size=5), st.integers(1, 9), st.sampled_from([None, 1]), st.booleans())
def test_the_reader_agrees_with_a_json_parser(document, piece, indent, escaped):
    body = json.dumps(document, indent=indent, ensure_ascii=escaped).encode()
    model, limit = document.get("model"), document.get("max_tokens")
    found = read(body, piece)
    assert found.model == (model if isinstance(model, str) and model else None)
    assert found.token_limit == (limit if isinstance(limit, int) else None)
    assert found == read(body)


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(st.lists(st.sampled_from([*(bytes([sign]) for sign in b'{}[]":,\\1\xff'), b'"model"', b'"prompt"'])))
def test_nonsense_raises_nothing(parts):
    read(b"{" + b"".join(parts), 3)


@pytest.mark.parametrize(
    "body, model",
    [
        (rb'{"mod\u0065l" : "org\/\u0061"}', "org/a"),
        (b'\xef\xbb\xbf{"model":"a","model":"b"}', "b"),
        (b'{"x":' + b'[{"model":' * 500 + b'"no"' + b"}]" * 500 + b',"model":"a"}', "a"),
        (b'[{"model":"a"}]', None),
        (b'{"model":"a","messages":[', None),
    ],
    ids=["escapes", "twice", "deep", "array", "cut"],
)
def test_odd_bodies(body, model):
    assert read(body, 5).model == model


@pytest.mark.parametrize("piece", [1, 7, 4096])
def test_a_form_names_its_model_after_a_file_that_seems_to(piece):
    field = b'Content-Disposition: form-data; name="model"\r\n\r\n'
    body = b'--b+\r\nContent-Disposition: form-data; name="file"; filename="model"\r\n\r\n\r\n' + field + b"no"
    body += b"\r\n--b+\r\n" + field + b"whisper\r\n--b+--\r\n"
    assert read(body, piece, b'\r\nContent-Type: multipart/form-data; boundary="b+"\r\n').model == "whisper"


def test_cost_goes_by_text_and_limit_and_not_by_images():
    image = {"type": "image_url", "image_url": {"url": "A" * 100_000}}
    chat = {"messages": [{"role": "user", "content": [image, {"type": "text", "text": "x" * 2000}]}], "max_tokens": 50}
    assert class_name("POST /", "a", read(chat)) == "POST / a prompt<=4KB tokens<=64"
    assert class_name("POST /", "a", read(chat), read(chat).text_bytes - 100) == "POST / a prompt<=0.25KB tokens<=64"
    generate = {"prompt": "hi", "images": ["A" * 100_000], "options": {"num_predict": 10}}
    assert class_name("POST /", "a", read(generate)) == "POST / a prompt<=0.25KB tokens<=16"
    assert read({"prompt": [1234] * 500}).text_bytes == 2000
    sizes = [2**n for n in range(27)]
    assert len({class_name("", "a", Asked("a", limit, size)) for limit in sizes for size in sizes}) == 30


def test_a_long_prompt_takes_little_memory():
    reader = reader_for(b"")
    reader.feed(b'{"prompt":"')
    tracemalloc.start()
    for _ in range(500):
        reader.feed(b"x" * 4096)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100_000


def test_the_memory_of_conversations_is_bounded(monkeypatch):
    monkeypatch.setattr(conversations, "_REMEMBERED", 10)
    memory, backend = conversations.Conversations(), Backend(Endpoint("http://a", "a", 1))
    for n in range(11):
        memory.read([(5, n)], backend)
    assert [memory.cached([(5, n)], backend) for n in (0, 1, 10)] == [0, 5, 5]


def test_a_stream_begins_at_its_first_content_and_believes_the_servers_count():
    stream = Stream(chunked=False)
    lines = [b'{"message":{"role":"assistant","content":""}}\n', b'{"message":{"thin', b'king":"a"}}\n']
    lines += [b'{"message":{"content":"b c"}}\n', b'{"done":true,"prompt_eval_count":9,"eval_count":3}\n']
    for now, line in enumerate(lines):
        stream.feed(line, now)
    assert (stream.first_at, stream.last_at, stream.tokens) == (2, 3, 3)


def test_a_whole_reply_can_only_lower_the_time_for_reading():
    speed = Speed()
    speed.read(1000, 2.0, at_most=False)
    speed.read(1000, 9.0, at_most=True)
    assert speed.reading_s_per_byte == 0.002
    speed.read(1000, 1.0, at_most=True)
    assert 0.001 < speed.reading_s_per_byte < 0.002


def test_llama_cpp_with_several_models_tells_aliases_and_what_is_loaded():
    data = [{"id": "a", "aliases": ["chat"], "status": {"value": "unloaded"}}, {"id": "b"}, {"id": 5}, "c"]
    shelf = Shelf((), {MODELS: entries(MODELS, json.dumps({"data": data}).encode())})
    assert [shelf.find(name) for name in ("a", "chat", "b", "c")] == ["a", "a", "b", None]
    assert [shelf.loaded(model) for model in "ab"] == [False, True]


@pytest.mark.parametrize(
    "series, in_flight",
    [
        ({'tp_rank="0"': 3, 'tp_rank="1"': 3}, 3),
        ({'dp_rank="0",tp_rank="0"': 3, 'dp_rank="0",tp_rank="1"': 3, 'dp_rank="1",tp_rank="2"': 2}, 5),
        ({'priority=""': 3, 'priority="0"': 1, 'priority="9"': 2}, 3),
        ({'priority="0"': 1, 'priority="9"': 2}, 3),
    ],
)
def test_sglangs_requests_count_once(series, in_flight):
    page = "".join(f"sglang:num_running_reqs{{{labels}}} {value}\n" for labels, value in series.items())
    assert gauges.read("sglang", f"{page}sglang:num_queue_reqs 1\n".encode()).in_flight == in_flight + 1
