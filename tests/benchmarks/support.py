"""Timing a run of `testbed`, with its peak memory."""

import os
import subprocess
import sys
import time
from typing import NamedTuple


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def timed(*arguments, one_core=False):
    def pin():
        if one_core:
            os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

    began = time.monotonic()
    line = [sys.executable, "-m", "testbed", *map(str, arguments)]
    process = subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, preexec_fn=pin)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{' '.join(line[2:])} ended with status {os.waitstatus_to_exitcode(status)}")
    return Cost(time.monotonic() - began, usage.ru_maxrss / 1024)
