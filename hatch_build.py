"""Hatchling's build, which also compiles the request path with mypyc if there is a C compiler.

PACELINE_COMPILE=0 skips it, and PACELINE_COMPILE=1 makes any failure fatal. An editable install is never compiled.
"""

import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any

from hatchling import build
from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_PACKAGES = (
    "dispatcher/paceline_dispatcher",
    "planner/paceline_planner",
    "plugins/paceline_plugins",
    "workers/paceline_workers",
)
_COMPILERS = "mypy>=2.5,<2.6", "setuptools"  # the tests have run against what this mypyc makes
# What every request runs, by folder. Each further module costs seconds at every install.
# A class here can be subclassed only by another that is compiled.
_COMPILED = {
    "paceline_dispatcher/http": "access_log addressing bodies client connections exchange grpc grpc_exchange heads "
    "http2 http2_backends http2_clients http2_fields outbox shared spool upstream",
    "paceline_dispatcher/inference": "exchange",
    "paceline_dispatcher/lifecycle": "ledger request",
    "paceline_dispatcher/overview": "canaries clients results",
    "paceline_dispatcher/routing": "job lease outcome router",
    "paceline_dispatcher/routing/admission": "admission limits overload patience peers queue",
    "paceline_dispatcher/routing/choosing": "chooser exploration scores",
    "paceline_dispatcher/routing/evidence": "estimates gathering",
    "paceline_dispatcher/routing/fleet": "backend load pool recorder replies tier",
    "paceline_dispatcher/routing/health": "bad_replies ejection hollow",
    "paceline_dispatcher/routing/traffic": "arrivals classes measurements rate",
    "paceline_plugins/envoy": "call protocol rpc",
}
# The dependencies are not installed while a wheel is built, so only our own types are known.
_SETUP = """
import sys
from mypyc.build import mypycify
from setuptools import setup

flags = ["--ignore-missing-imports", "--follow-imports=silent", "--no-site-packages"]
modules = mypycify([*flags, *sys.argv[1:]], opt_level="1", debug_level="0", group_name="paceline_compiled")
for module in modules:
    module.extra_compile_args = [*module.extra_compile_args, "-fvisibility=hidden"]  # so that calls go direct
setup(ext_modules=modules, packages=[], script_args=["--quiet", "build_ext", "--inplace"])
"""


# This file is the build backend too, so that only a build which compiles has to download mypy.
build_editable, build_sdist, build_wheel = build.build_editable, build.build_sdist, build.build_wheel
get_requires_for_build_editable = build.get_requires_for_build_editable
get_requires_for_build_sdist = build.get_requires_for_build_sdist


def get_requires_for_build_wheel(config_settings: dict[str, Any] | None = None) -> list[str]:
    return [*build.get_requires_for_build_wheel(config_settings), *(_COMPILERS if _compiles() else ())]


def _compiles() -> bool:
    if wanted := os.environ.get("PACELINE_COMPILE"):
        return wanted != "0"
    command = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()
    return shutil.which(command[0]) is not None


def compile_into(folder: Path, root: Path) -> list[Path]:
    """Returns the extension modules. Raises CalledProcessError."""
    for package in map(Path, _PACKAGES):
        shutil.copytree(root / package, folder / package.name, ignore=shutil.ignore_patterns("__pycache__"))
    sources = [f"{where}/{name}.py" for where, names in _COMPILED.items() for name in names.split()]
    command = [sys.executable, "-c", _SETUP, *sources]
    subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    built = folder.rglob(f"*{EXTENSION_SUFFIXES[0]}")
    return [path for path in built if not path.is_relative_to(folder / "build")]


class Compiling(BuildHookInterface[Any]):
    _folder: tempfile.TemporaryDirectory[str] | None = None

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version == "editable" or not _compiles():
            return
        self._folder = tempfile.TemporaryDirectory()
        folder = Path(self._folder.name)
        try:
            modules = compile_into(folder, Path(self.root))
        except subprocess.CalledProcessError as error:
            if os.environ.get("PACELINE_COMPILE"):
                raise RuntimeError(f"the request path could not be compiled:\n{error.stdout}") from None
            self.app.display_warning(f"Paceline will run uncompiled, and relay more slowly:\n{error.stdout[-2000:]}")
            return
        build_data["force_include"] |= {str(path): str(path.relative_to(folder)) for path in modules}
        build_data |= {"pure_python": False, "infer_tag": True}

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        if self._folder:
            self._folder.cleanup()
