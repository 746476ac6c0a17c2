"""What the tests of the releases share.

The lists and stored files beside this one were made by the first release, 0.1.0 (commit 2d59f93). A folder named for a
later release's commit has what that one added, and was made by it. Words under the same heading add up. New code may
add to all that they describe, and take nothing away: when a test here fails, mend the code and leave the list alone.
"""

import re
from pathlib import Path

HERE = Path(__file__).parent
FIRST, SECOND = "2d59f93", "843085f"
RELEASES = {FIRST: HERE, SECOND: HERE / SECOND}
STORED = HERE / "stored"


def lines(name):
    """Those of every release's list of this name, without comments."""
    files = [folder / name for folder in RELEASES.values() if (folder / name).exists()]
    assert files, f"no release has {name}"
    return [line for file in files for line in file.read_text().splitlines() if line and line[0] != "#"]


def sections(name):
    """The words under each [heading] of a list."""
    _, *parts = re.split(r"(?m)^\[(.+)\]$", "\n".join(lines(name)))
    found = {}
    for heading, words in zip(parts[::2], parts[1::2], strict=True):
        found.setdefault(heading, []).extend(words.split())
    return found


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
