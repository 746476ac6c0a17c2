"""The middleware as a package of its own, in an environment that has nothing else."""

import os
import subprocess
import tomllib
import venv

from paceline_testbed.running.processes import python
from paceline_workers.version import VERSION
from support import ROOT, example, get

SERVICE = """
import importlib, importlib.metadata, json, pkgutil
from wsgiref.simple_server import demo_app as app, make_server
import paceline_workers

{example}
for module in pkgutil.iter_modules(paceline_workers.__path__, "paceline_workers."):
    importlib.import_module(module.name)
server = make_server("127.0.0.1", 0, app)
installed = [found.name for found in importlib.metadata.distributions()]
print(json.dumps([server.server_port, installed, paceline_workers.__file__]), flush=True)
server.serve_forever()
"""


async def test_the_wheel_installs_alone_and_serves_the_load_report(tmp_path, processes):
    subprocess.run(python("hatchling", "build", "-t", "wheel", "-d", tmp_path), cwd=ROOT / "workers", check=True)
    venv.create(tmp_path / "venv", symlinks=True)
    its_python = tmp_path / "venv/bin/python"
    install = python("pip", "--python", its_python, "install", "--no-index", *tmp_path.glob(f"*-{VERSION}-*.whl"))
    subprocess.run(install, check=True, env=os.environ | {"PYTHONPATH": ""})

    source = SERVICE.format(example=example("docs/integrations.md", "WSGIMiddleware("))
    port, installed, file = await processes.announcement(processes.start([its_python, "-I", "-c", source]))
    assert installed == ["paceline-workers"]
    assert file.startswith(str(tmp_path))
    assert "Hello world" in await get(f"http://127.0.0.1:{port}/")
    report = await get(f"http://127.0.0.1:{port}/paceline/load")
    assert (report["in_flight"], report["completions"], report["slots"]) == (0, 1, 4)


def test_it_runs_on_the_products_python():
    whole, light = (tomllib.loads((ROOT / name / "pyproject.toml").read_text())["project"] for name in ("", "workers"))
    assert light["requires-python"] == whole["requires-python"]
