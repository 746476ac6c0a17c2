"""Every Python process that a test starts runs this first. See `ordinary_priority` in conftest.py."""

import os

os.setpriority = os.sched_setscheduler = lambda *_: None
