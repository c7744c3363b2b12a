"""Ten times the trials: `python -m tests.benchmarks.bench_trials [TRIALS]`, 10,000 by default.

The aims are time that grows tenfold, and peak memory that grows at most 1.5 times. Every capture is written.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def measure(trials):
    with tempfile.TemporaryDirectory() as folder:
        options = "--set", "delivery=unicast", "--trials", str(trials), "--out", folder
        start = time.perf_counter()
        with subprocess.Popen(
            [sys.executable, "-m", "testbed", "run", "quickstart", *options],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        ) as process:
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit(f"the run of {trials} trials ended with status {os.waitstatus_to_exitcode(status)}")
        wall, cpu, memory = time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024
        report = Path(folder, "report.html").stat().st_size / 1e3
        stored = sum(path.stat().st_size for path in Path(folder).rglob("*")) / 1e6
    print(
        f"{trials:6} trials: {wall:6.1f} s ({cpu:.1f} s of CPU), peak memory {memory:.0f} MiB, "
        f"report {report:.0f} kB, folder {stored:.0f} MB",
        flush=True,
    )
    return wall, cpu, memory


def main(trials="10000"):
    small, large = measure(int(trials) // 10), measure(int(trials))
    wall, cpu, memory = (after / before for before, after in zip(small, large, strict=True))
    print(f"ten times the trials: {wall:.1f} times the time, {cpu:.1f} times the CPU, {memory:.2f} times the memory")


if __name__ == "__main__":
    main(*sys.argv[1:])
