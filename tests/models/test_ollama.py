"""Ollama downloads what it does not find, so its tests run where there is only loopback."""

import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from paceline_benchmarks.rigs import llama
from support import ROOT, alone, need


@pytest.mark.timeout(900)
def test_real_ollama_servers_beside_llama_cpp():
    need("ollama"), need("llama-server")
    llama.model_file("Q8_0")
    inner = shlex.join([sys.executable, "-m", "pytest", "-q", str(Path(__file__).with_name("offline_ollama.py"))])
    done = subprocess.run(alone(inner), cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-10_000:] + done.stderr
