"""The delay estimator beside NIST's `ITS_delay_est`, on the same clips in one run.

NIST's is in the `mcvqoe-base` package, of which only numpy and scipy are needed:

    pip install --no-deps --target /tmp/nist mcvqoe-base
    PYTHONPATH=/tmp/nist python -m tests.benchmarks.bench_delay
"""

import json
import sys
import time
from functools import partial
from statistics import median

from testbed.measure.delay import estimate_delay
from testbed.measure.hearing import hear
from testbed.measure.speech import read_wav, resample, to_pcm
from testbed.record.audio import Recording
from tests.measure.channels import AMR_WB_MS, CLIPS, RATE, amr_wb, delayed
from tests.support import SHARED_DATA

REPEATS = 5


def timed(work):
    """The result, and the median CPU time in ms."""
    times = []
    for _ in range(REPEATS):
        start = time.process_time()
        result = work()
        times.append(1000 * (time.process_time() - start))
    return result, median(times)


def shipped_cases():
    for clip in CLIPS:
        yield (clip.samples, RATE), (delayed(amr_wb(clip.samples), 120), RATE), 120 + AMR_WB_MS


def shared_cases():
    folder = SHARED_DATA / "delay-cases"
    for case in json.loads((folder / "truth.json").read_text())["cases"]:
        if case["match"] and "segments" not in case:  # NIST's is asked for one fixed delay
            yield read_wav(folder / case["reference"]), read_wav(folder / case["degraded"]), case["delay_ms"]


def compare(title, cases, nist):
    rows = []
    for reference, (recording, rate), truth in cases:
        ours, our_ms = timed(partial(estimate_delay, *reference, recording, rate))
        # NIST's takes one rate. The conversion is not counted against it.
        theirs, their_ms = timed(partial(nist, resample(*reference, rate), recording, "f", fs=rate))
        rows.append((our_ms, their_ms, abs(ours.delay_ms - truth), abs(1000 * theirs[1] / rate - truth)))
    our_ms, their_ms, our_error, their_error = zip(*rows, strict=True)
    print(f"{title}, {len(rows)} cases, nothing cached")
    print(f"  ours  {sum(our_ms) / len(rows):6.1f} ms a case, worst error {max(our_error):.3f} ms")
    print(f"  NIST  {sum(their_ms) / len(rows):6.1f} ms a case, worst error {max(their_error):.3f} ms")
    print(f"  {sum(their_ms) / sum(our_ms):.1f} times faster")


def main():
    costs = []
    for clip, (_, (samples, rate), _) in zip(CLIPS, shipped_cases(), strict=True):
        costs.append(timed(partial(hear, clip, 0, Recording(0, rate, to_pcm(samples), None), 0.9))[1])
    print(f"one listener in a trial (2 s of AMR-WB, clip cached): {sum(costs) / len(costs):.1f} ms")
    try:
        from mcvqoe.delay.ITS_delay import ITS_delay_est
    except ImportError:
        sys.exit(__doc__)
    compare("shipped clips through AMR-WB", shipped_cases(), ITS_delay_est)
    if (SHARED_DATA / "delay-cases").exists():
        compare("delay-cases", shared_cases(), ITS_delay_est)


if __name__ == "__main__":
    main()
