"""The manual against the product: its list of metrics, its Python API and its links."""

import re

import pytest

import paceline_planner
import paceline_workers
from paceline_planner.plan import POLICIES
from paceline_testbed.running.processes import free_port
from released.pins import PYTHON
from support import ROOT, get
from support.inference import Server

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
API = (ROOT / "docs/api.md").read_text()


def quoted(text):
    return set(re.findall(r"`([^`\n]+)`", text))


def documented(heading):
    """Each metric's type, labels and meaning, from the tables under a heading."""
    section = (ROOT / "docs/metrics.md").read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    rows = re.findall(r"^\| `(\w+)` \| (\w+) \|(.*?)\| (.+) \|$", section, re.M)
    assert len(rows) == len({name for name, *_ in rows})
    return {name: (kind, quoted(labels), meaning) for name, kind, labels, meaning in rows}


def published(page):
    """Each metric's type, and the values of each of its labels."""
    found = {}
    for line in page.splitlines():
        if declared := re.fullmatch(r"# TYPE (\w+) (\w+)", line):
            labels = {}
            found[declared[1]] = declared[2], labels
        elif not line.startswith("#"):
            for label, value in re.findall(r'(\w+)="([^"]*)"', line):
                if label != "le":
                    labels.setdefault(label, set()).add(value)
    return found


def shapes(metrics):
    return {name: (kind, set(labels)) for name, (kind, labels, *_) in metrics.items()}


async def test_the_dispatchers_metrics_are_those_listed(rig):
    dispatcher = await rig.dispatcher(fast=[await rig.worker()], slow=[await rig.worker()])
    assert await rig.statuses(3) == [200] * 3
    real, listed = published(await get(f"{dispatcher.admin}/metrics")), documented("The dispatcher")
    assert shapes(real) == shapes(listed)
    for name, (_, labels) in real.items():
        for label in labels.keys() - {"url", "address", "class", "policy", "version", "kind"}:
            assert labels[label] <= quoted(listed[name][2]), name
    assert quoted(listed["paceline_plan"][2]) == {name for rule in POLICIES.values() for name in rule.settings}


async def test_the_metrics_of_models_are_those_listed(rig):
    dispatcher = await rig.dispatcher(await Server("A", "a").start(rig), api="openai")
    real = published(await get(f"{dispatcher.admin}/metrics"))
    assert shapes(real) == shapes(documented("The dispatcher") | documented("Models"))


async def test_the_metrics_of_sharing_are_those_listed(rig):
    dispatcher = await rig.dispatcher(await rig.worker(), share=f"redis://127.0.0.1:{free_port()}")
    real = published(await get(f"{dispatcher.admin}/metrics"))
    assert shapes(real) == shapes(documented("The dispatcher") | documented("Sharing"))


async def test_the_workers_metrics_are_those_listed(rig):
    worker = await rig.worker()
    assert shapes(published(await get(f"{worker.url}/metrics"))) == shapes(documented("The worker"))


def test_the_api_examples_run_and_give_answers(capsys):
    names, blocks = {}, re.findall(r"```python\n(.*?)```", API, re.S)
    assert blocks
    for block in blocks:
        exec(block, names)
        printed = capsys.readouterr().out
        assert printed and not re.search(r"\b(None|nan|inf)\b", printed), block


def test_the_api_page_has_every_public_name():
    released = "\n".join(PYTHON)
    names = {*paceline_planner.__all__, *paceline_workers.__all__}
    names |= set(re.findall(r"^(?:async )?paceline_[\w.]+:(\w+)", released, re.M))
    names |= set(re.findall(r"^paceline_planner[\w.]*:(?!Policy)\w+\.(\w+)", released, re.M))
    names |= set(" ".join(re.findall(r"^paceline_planner\S+ has (.*)", released, re.M)).split())
    code = " ".join(re.findall(r"```.*?```|`[^`]+`", API, re.S))
    assert names - set(re.findall(r"\w+", code)) == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], anchor


def test_the_readme_lists_every_page():
    listed = re.findall(r"^\| \[.*?\]\(docs/([\w-]+\.md)\)", PAGES[0].read_text(), re.M)
    assert sorted(listed) == [page.name for page in PAGES[1:]]
