"""`testbed analyse` on a capture of 1 GB, beside one of a tenth the size: time should be linear and memory flat.

`python -m tests.benchmarks.bench_analyse [MEGABYTES]`. Each capture is a real run of `quickstart`, by unicast and by
broadcast, repeated with later times, so that every repeat is a new call.
"""

import json
import os
import struct
import subprocess
import sys
import tempfile
from itertools import cycle
from pathlib import Path

from tests.support import command

PACKET = 6
PAUSE_MICROSECONDS = 700 * 10**6  # so long that a call with no BYE has ended


def blocks_of(path):
    data, at = path.read_bytes(), 0
    while at < len(data):
        kind, size = struct.unpack_from("<II", data, at)
        high, low = struct.unpack_from("<II", data, at + 12)
        yield (high << 32 | low if kind == PACKET else None), data[at : at + size]
        at += size


def grow(captures, path, size):
    runs, now = cycle([list(blocks_of(capture)) for capture in captures]), 1_700_000_000 * 10**6
    with path.open("wb") as file:
        while file.tell() < size:
            blocks = next(runs)
            stamps = [stamp for stamp, _ in blocks if stamp is not None]
            shift, now = now - min(stamps), now + max(stamps) - min(stamps) + PAUSE_MICROSECONDS
            # Each call has ids of its own, or the analyser would rightly take it for a repeat of the first.
            mark = b"Call-ID: %06x" % (now // 10**6 % 16**6)
            for stamp, block in blocks:
                if stamp is not None:
                    block = block[:12] + struct.pack("<II", *divmod(stamp + shift, 1 << 32)) + block[20:]
                    if (at := block.find(b"Call-ID: ")) >= 0:
                        block = block[:at] + mark + block[at + len(mark) :]
                file.write(block)


def measure(path):
    with path.with_suffix(".json").open("w+") as out:
        process = subprocess.Popen([sys.executable, "-m", "testbed", "analyse", path, "--json"], stdout=out)
        _, status, usage = os.wait4(process.pid, 0)
        assert status == 0
        out.seek(0)
        found = json.load(out)
    packets, seconds, megabytes = found["capture"]["packets"], usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024
    print(
        f"{path.stat().st_size / 1e6:6.0f} MB, {packets} packets, {len(found['calls'])} calls, "
        f"{len(found['talk_bursts'])} talk bursts: {seconds:.1f} s of CPU "
        f"({1e6 * seconds / packets:.1f} µs a packet), peak memory {megabytes:.0f} MB"
    )
    return packets, seconds, megabytes


def main(megabytes="1000"):
    with tempfile.TemporaryDirectory() as name:
        folder, results = Path(name), []
        command("run", "quickstart", "--trials", 10, "--out", folder / "run", check=True)
        for size in (int(megabytes) * 10**5, int(megabytes) * 10**6):
            grow(sorted(folder.glob("run/**/*.pcapng")), folder / "large.pcapng", size)
            results.append(measure(folder / "large.pcapng"))
    packets, seconds, memory = (large / small for small, large in zip(*results, strict=True))
    print(f"{packets:.1f} times the packets: {seconds:.1f} times the time, {memory:.2f} times the memory")


if __name__ == "__main__":
    main(*sys.argv[1:])
