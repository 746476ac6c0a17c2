"""One version, shown wherever someone may ask which is running."""

import re
import subprocess
import zipfile

from paceline_dispatcher.http import exchange
from paceline_testbed.running.processes import python
from paceline_workers.version import VERSION
from support import ROOT, get, paceline
from support.operating import Operated


async def test_it_shows_everywhere(rig, processes):
    site = await Operated(processes).configure(a=await rig.origin()).start()
    compiled = exchange.__file__.endswith(".so")
    assert paceline("--version").stdout == f"paceline {VERSION} ({'un' * (not compiled)}compiled)\n"
    assert (await get(f"{site.admin}/status")).items() >= {"version": VERSION, "compiled": compiled}.items()
    assert f'paceline_build_info{{version="{VERSION}"}} 1.0' in await get(f"{site.admin}/metrics")
    assert f"Paceline {VERSION} " in (await site.attempt("status")).out


def test_the_changelog_and_the_images_have_it():
    assert f"\n## {VERSION}\n" in (ROOT / "CHANGELOG.md").read_text()
    texts = "".join(file.read_text() for file in (ROOT / "deploy").rglob("*.yaml"))
    assert set(re.findall(r"(?:newTag: |image: paceline:)(\d[\d.]*)", texts)) == {VERSION}


def test_the_wheel_has_it_and_the_files_that_are_not_python_and_no_benchmarks(tmp_path, monkeypatch):
    monkeypatch.setenv("PACELINE_COMPILE", "0")
    subprocess.run(python("hatchling", "build", "-t", "wheel", "-d", tmp_path), cwd=ROOT, check=True)
    (wheel,) = tmp_path.glob(f"paceline-{VERSION}-*.whl")
    names = zipfile.ZipFile(wheel).namelist()
    assert set(names) >= {
        "paceline_plugins/envoy/messages.binpb",
        "paceline_plugins/haproxy/paceline.lua",
        "paceline_testbed/scenarios/demo.toml",
        "paceline_dispatcher/admin/dashboard/index.html",
    }
    assert not [name for name in names if "benchmark" in name]
