"""Ten times the trials: `python -m tests.benchmarks.bench_trials [TRIALS]`, 10,000 by default.

The aims are time that grows tenfold, and peak memory that grows at most 1.5 times. Every capture is written.
"""

import sys
import tempfile
from pathlib import Path

from tests.benchmarks.support import timed


def measure(trials):
    with tempfile.TemporaryDirectory() as folder:
        cost = timed("run", "quickstart", "--set", "delivery=unicast", "--trials", trials, "--out", folder)
        report = Path(folder, "report.html").stat().st_size / 1e3
        stored = sum(path.stat().st_size for path in Path(folder).rglob("*")) / 1e6
        rebuilding = timed("report", folder).seconds
    print(f"{trials} trials: {cost}; folder {stored:.0f} MB")
    print(f"  a report of {report:.0f} kB, rebuilt in {rebuilding:.1f} s", flush=True)
    return cost


def main(trials="10000"):
    small, large = measure(int(trials) // 10), measure(int(trials))
    print(f"ten times the trials: {large.growth_from(small)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
