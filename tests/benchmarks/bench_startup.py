"""How long the commands that start nothing take: `python -m tests.benchmarks.bench_startup`. The aim is 0.5 s."""

import os
import resource
import statistics
import subprocess
import sys
import time
from functools import partial

RUNS = 7
COMMANDS = [
    "--help",
    "list",
    "validate quickstart",
    "validate procedures",
    "validate bearers",
    "validate quickstart --topology sdr-lab",
]


def measure(arguments):
    """Median seconds on the wall, and mean seconds of CPU, after one start that caches the bytecode."""
    # Where this is set, an editable install compiles every module at every start.
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    run = partial(subprocess.run, [sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL, env=environment)
    run()
    walls, before = [], resource.getrusage(resource.RUSAGE_CHILDREN)
    for _ in range(RUNS):
        start = time.perf_counter()
        run()
        walls.append(time.perf_counter() - start)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return statistics.median(walls), (after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime) / RUNS


def main():
    lines = {"Python alone": ["-c", "pass"]} | {f"testbed {c}": ["-m", "testbed", *c.split()] for c in COMMANDS}
    for name, arguments in lines.items():
        wall, cpu = measure(arguments)
        print(f"{name:50} {wall:5.2f} s   ({cpu:.2f} s of CPU)")


if __name__ == "__main__":
    main()
