"""The list of what is promised has only what the manual shows."""

import re

import pytest

from released.pins import PYTHON, sections
from support import ROOT

MANUAL = "\n".join(page.read_text() for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")))
CODE = " ".join(re.findall(r"```.*?```|`[^`\n]+`", MANUAL, re.S))
WORDS = {*re.findall(r"[\w-]+", CODE), *re.findall(r"\w+", CODE)}


@pytest.mark.parametrize("kind", ["flags", "keys", "words"])
def test_each_is_in_the_manual(kind):
    listed = {part for words in sections(kind).values() for word in words for part in re.findall(r"[\w-]+", word)}
    assert listed and listed - WORDS == set()


def test_so_is_each_metric_and_each_name_in_python():
    metrics = {
        re.search(r":(\w+?)(_bucket|_sum|_count)?\b", m)[1] for each in sections("metrics").values() for m in each
    }
    names = {part for line in PYTHON for part in re.search(r":([\w.]+)", line)[1].split(".")}
    assert metrics and names and (metrics | names) - WORDS == set()
