"""The tests with a real control plane give loopback more addresses, so they run in a namespace of their own."""

import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from paceline_benchmarks.rigs.kubernetes import PROGRAMS
from support import ROOT, alone, need


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_against_a_real_control_plane():
    for name in PROGRAMS:
        need(name)
    inner = shlex.join([sys.executable, "-m", "pytest", "-q", str(Path(__file__).with_name("in_a_namespace.py"))])
    done = subprocess.run(alone(f"mount -t tmpfs tmpfs /var/run && {inner}"), cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-10_000:] + done.stderr
