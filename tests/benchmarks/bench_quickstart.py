"""`quickstart` on the virtual clock, on one core, report included. The aim is 30 times real time, then 100.

The codec's own time for the same speech is taken beside it, since no tuning of ours can get past that.
"""

import tempfile
import time
from pathlib import Path

from testbed.mcptt.media.amr_wb import AmrWbDecoder, AmrWbEncoder
from tests.benchmarks.support import timed
from tests.measure.channels import CLIPS
from tests.support import summary_of

TRIALS, LISTENERS, FRAME_OCTETS = 200, 3, 640


def codec_seconds(bursts):
    began = time.monotonic()
    for burst in range(bursts):
        pcm, encoder = CLIPS[burst % len(CLIPS)].pcm, AmrWbEncoder(2, True)
        payloads = [encoder.encode(pcm[at : at + FRAME_OCTETS]) for at in range(0, len(pcm), FRAME_OCTETS)]
        for _ in range(LISTENERS):
            list(map(AmrWbDecoder(True).decode, payloads))
    return time.monotonic() - began


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        codec = codec_seconds(TRIALS // 2)
        seconds = timed("run", "quickstart", "--out", folder, one_core=True).seconds
        codec += codec_seconds(TRIALS // 2)
        bench = summary_of(Path(folder))["bench_seconds"]
    print(f"{bench:.0f} bench seconds in {seconds:.1f} s: {bench / seconds:.1f} times real time")
    print(f"  AMR-WB alone takes {codec:.1f} s, {codec / seconds:.0%} of that, and would give {bench / codec:.0f}")
