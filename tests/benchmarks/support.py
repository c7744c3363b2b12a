"""Timing a run of `testbed`, with its peak memory."""

import os
import subprocess
import sys
import time
from typing import NamedTuple


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float

    def __str__(self):
        return f"{self.seconds:.1f} s ({self.cpu_seconds:.1f} s of CPU), peak memory {self.megabytes:.0f} MB"

    def growth_from(self, small):
        time, cpu, memory = (after / before for before, after in zip(small, self, strict=True))
        return f"{time:.1f} times the time, {cpu:.1f} times the CPU, {memory:.2f} times the memory"


def timed(*arguments, one_core=False, stdout=subprocess.DEVNULL):
    def pin():
        if one_core:
            os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

    began = time.monotonic()
    line = [sys.executable, "-m", "testbed", *map(str, arguments)]
    process = subprocess.Popen(line, stdout=stdout, stderr=subprocess.DEVNULL, preexec_fn=pin)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{' '.join(line[2:])} ended with status {os.waitstatus_to_exitcode(status)}")
    return Cost(time.monotonic() - began, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)
