"""What the tests of release 0.1.0 share.

The lists and stored files beside this one were made by that release (commit 2d59f93). A later one may add to all that
they describe, and take nothing away: when a test here fails, mend the code and leave the list alone.
"""

import re
from pathlib import Path

HERE = Path(__file__).parent
STORED = HERE / "stored"


def sections(name):
    """The words under each [heading] of a list."""
    text = re.sub(r"(?m)^#.*", "", (HERE / name).read_text())
    _, *parts = re.split(r"(?m)^\[(.+)\]$", text)
    return {heading: words.split() for heading, words in zip(parts[::2], parts[1::2], strict=True)}


def paths(document, prefix=""):
    """Every key of a JSON document, written like `backends[].url`."""
    if isinstance(document, list):
        return {path for item in document for path in paths(item, f"{prefix}[]")}
    if isinstance(document, dict):
        own = {f"{prefix}.{key}".removeprefix("."): value for key, value in document.items()}
        return set(own).union(*(paths(value, path) for path, value in own.items()))
    return set()


def assert_keys(heading, document):
    lost = set(sections("keys.txt")[heading]) - paths(document)
    assert not lost, f"{heading} has lost {sorted(lost)}"


def assert_holds(new, old, where="the document"):
    """`new` has every value of `old`, and perhaps further keys."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert key in new, f"{where} has lost {key}"
            assert_holds(new[key], value, key)
    elif isinstance(old, list):
        assert len(new) == len(old), f"{where} was {old!r} and is {new!r}"
        for now, was in zip(new, old, strict=True):
            assert_holds(now, was, where)
    else:
        assert new == old, f"{where} was {old!r} and is {new!r}"
