"""What the tests of the releases share.

shown.txt lists what the manual has shown. Each folder in stored/ has files that one release wrote or read, and is named
for its commit or version. When a test here fails, mend the code and leave both alone.
"""

import re
from pathlib import Path

HERE = Path(__file__).parent
FIRST, SECOND = "2d59f93", "843085f"  # which have configurations, scenarios, runs and logs
RELEASES = {name: HERE / "stored" / name for name in (FIRST, SECOND)}
STORED = RELEASES[FIRST]

_, *_PARTS = re.split(r"(?m)^\[(.+)\]$", re.sub(r"(?m)^#.*", "", (HERE / "shown.txt").read_text()))
SHOWN = dict(zip(_PARTS[::2], _PARTS[1::2], strict=True))
PYTHON = SHOWN["python"].strip().splitlines()


def sections(kind):
    """The words under each heading of that kind, by the rest of the heading."""
    return {heading.partition(" ")[2]: text.split() for heading, text in SHOWN.items() if heading.split()[0] == kind}


def paths(document, prefix=""):
    """Every key of a JSON document, written like `backends[].url`."""
    if isinstance(document, list):
        return {path for item in document for path in paths(item, f"{prefix}[]")}
    if isinstance(document, dict):
        own = {f"{prefix}.{key}".removeprefix("."): value for key, value in document.items()}
        return set(own).union(*(paths(value, path) for path, value in own.items()))
    return set()


def assert_keys(heading, document):
    lost = set(sections("keys")[heading]) - paths(document)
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
