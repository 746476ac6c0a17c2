"""The simulator's compiled code is cached only if it can be."""

import json
import os
import subprocess
import sys

import pytest

from support import alone


@pytest.mark.slow
def test_a_full_disk_is_done_without(tmp_path):
    fill = f"mount -t tmpfs -o size=4k none {tmp_path} && head -c 4096 /dev/zero > {tmp_path}/full"
    simulate = (
        f"{sys.executable} -m paceline simulate --k-fast 1 --k-slow 1 --ratio 2 --load 0.5 --requests 5000 --json"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(alone(f"{fill} && {simulate}"), capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["requests"] > 0
