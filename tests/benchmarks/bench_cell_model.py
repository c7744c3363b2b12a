"""The cell model, given srsenb's settings, beside the real stack over ZeroMQ. Arguments go to `testbed run`."""

import sys
import tempfile
from pathlib import Path
from statistics import median

from tests.support import command, summary_of, trials_of

LIKE_SRSENB = {
    "prb": 15,
    "drx_ms": 0,
    "backhaul_ms": 0,
    "bler": 0,
    "dedicated_bearer": "false",
    "msp_ms": 640,
    "sync_ms": 0,
    "mcch_repetition_ms": 640,
    "mbsfn_subframes": 6,
}


def main():
    model = [f"--set=radio.{name}={value}" for name, value in LIKE_SRSENB.items()]
    for topology, settings in ("emulated", model), ("srsran-zmq", []):
        with tempfile.TemporaryDirectory() as folder:
            out = Path(folder, "out")
            options = "--topology", topology, "--out", out, "--trials=30", "--set=listeners=1"
            done = command("run", "quickstart", *options, *settings, *sys.argv[1:], timeout=None)
            if done.returncode > 1:
                sys.exit(done.stderr or done.stdout)
            for kpi in summary_of(out)["kpis"]:
                figures = ", ".join(f"{name} {kpi[name]}" for name in ("n", "missed", "p50_ms", "p95_ms"))
                print(f"{topology:11}{kpi['point']['delivery']:10}{kpi['name']:15}{figures}")
            if speeds := [speed for trial in trials_of(out) if (speed := trial["readings"].get("radio_speed"))]:
                print(f"radio seconds per wall second: median {median(speeds):.2f}, {min(speeds)} to {max(speeds)}")


if __name__ == "__main__":
    main()
