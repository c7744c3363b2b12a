"""`quickstart` on the virtual clock, on one core, report included. The aim is 30 times real time, then 100."""

import tempfile
from pathlib import Path

from tests.benchmarks.support import timed
from tests.support import summary_of

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        cost = timed("run", "quickstart", "--out", folder, one_core=True)
        bench_seconds = summary_of(Path(folder))["bench_seconds"]
    print(
        f"{bench_seconds:.0f} bench seconds in {cost.seconds:.1f} s: {bench_seconds / cost.seconds:.1f} times real time"
    )
