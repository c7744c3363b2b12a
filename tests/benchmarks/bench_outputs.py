"""Time, memory and page size of writing a run's outputs, for ten times the trials. The trials are made up."""

import tempfile
import time
import tracemalloc
from pathlib import Path

from testbed.results.outputs import write_outputs
from tests.results.records import noisy, store, trials


def measure(path, n):
    records = [record for way in ("unicast", "broadcast") for record in trials(noisy(1, n // 2), {"delivery": way})]
    folder = store(path / str(n), records)
    began = time.process_time()
    write_outputs(folder)
    seconds = time.process_time() - began
    tracemalloc.start()
    write_outputs(folder)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6, (folder.path / "report.html").stat().st_size / 1e3


def main():
    with tempfile.TemporaryDirectory() as path:
        measure(Path(path), 10)  # compiles the templates
        for n in (1000, 10_000):
            print(
                "{} trials: {:.2f} s of CPU, {:.1f} MB allocated, a page of {:.0f} kB".format(
                    n, *measure(Path(path), n)
                )
            )


if __name__ == "__main__":
    main()
