"""Every procedure on `emulated` for many seeds: `python -m tests.benchmarks.bench_seeds [SEEDS [FIRST]]`, 50 from 1."""

import sys

from testbed.procedures.catalogue import shipped_procedures
from tests.procedures.harness import run

if __name__ == "__main__":
    count, first = (int(word) for word in [*sys.argv[1:], *["50", "1"][len(sys.argv) - 1 :]])
    failures = 0
    for seed in range(first, first + count):
        for name in shipped_procedures():
            (record,) = run(name, seed=seed).records
            if record.outcome != "pass":
                failures += 1
                print(f"seed {seed}, {name}: {record.failed_step or record.reason}", flush=True)
    print(f"{count} seeds, {len(shipped_procedures())} procedures: {failures} did not pass")
