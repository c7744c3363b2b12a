"""The `netns` bench against its targets. It needs an idle machine.

    python -m tests.benchmarks.bench_netns [overhead] [agreement] [listeners] [kills] [--trials N]
    python -m tests.benchmarks.bench_netns soak --minutes 60

With no name it runs the first three, in about a quarter of an hour.
"""

import argparse
import os
import random
import re
import subprocess
import tempfile
import time
from contextlib import contextmanager, nullcontext
from pathlib import Path
from statistics import median

from tests.drivers.netns.benches import topology
from tests.drivers.netns.kills import ADDRESSES, CLEAN_WITHIN_SECONDS, ORCHESTRATOR, kill_at_random, started
from tests.support import command, summary_of, trials_of


def run(out, bench, trials, *assignments):
    """The summary's KPI rows by name and delivery, and the wall time."""
    settings = [word for assignment in assignments for word in ("--set", assignment)]
    began = time.monotonic()
    result = command(
        "run", "quickstart", "--topology", bench, "--trials", trials, "--out", out, *settings, timeout=None
    )
    seconds = time.monotonic() - began
    if result.returncode:
        print(f"  {bench} ended with status {result.returncode}:\n{result.stdout}")
    return {(row["name"], row["point"]["delivery"]): row for row in summary_of(out)["kpis"]}, seconds


@contextmanager
def cores_awake():
    """As `idle=poll` would. A virtual core that has gone idle may wait many milliseconds for its host to wake it."""
    spin = ["chrt", "--idle", "0", "sh", "-c", "while kill -0 $PPID; do :; done"]
    spinners = [subprocess.Popen(["taskset", "-c", str(core), *spin]) for core in os.sched_getaffinity(0)]
    try:
        yield
    finally:
        for spinner in spinners:
            spinner.kill()
            spinner.wait()


def overhead(folder, options):
    rows, _ = run(folder / "overhead", "netns", options.trials, "radio.model=none", "delivery=unicast")
    row = rows["access_time", "unicast"]
    print(f"access time with no radio: p50 {row['p50_ms']:.2f} ms, p99 {row['p99_ms']:.2f} ms (target: at most 3)")
    print(f"  {row['n']} trials, {row['spoiled']} spoiled")


def agreement(folder, options):
    trials = max(1, options.trials // 2)
    real, seconds = run(folder / "real", "netns", trials)
    modelled, _ = run(folder / "modelled", "emulated", trials)
    for kpi, delivery in sorted(key for key in real if key[0] != "front_clipping"):
        ours, theirs = (rows[kpi, delivery]["p50_ms"] for rows in (real, modelled))
        medians = f"netns {ours:.1f} ms, emulated {theirs:.1f} ms, difference {ours - theirs:+.1f}"
        print(f"median {kpi} by {delivery}: {medians} (target: within 5)")
    spoiled = sum(row["spoiled"] for key, row in real.items() if key[0] == "access_time")
    print(f"trials a minute, with start, stop and report: {2 * trials * 60 / seconds:.1f} (target: at least 20)")
    print(f"  {2 * trials} trials, {spoiled} spoiled")


def listeners(folder, options):
    rows, _ = run(folder / "listeners", "netns", options.trials, "listeners=20", "delivery=unicast")
    row = rows["mouth_to_ear", "unicast"]
    share = 100 * row["spoiled"] / (row["n"] + row["spoiled"])
    print(f"20 unicast listeners: {share:.1f} % of trials spoiled (target: under 1)")
    print(f"  {row['n']} trials, {row['spoiled']} spoiled, {row['missed']} missed")


def kills(folder, options):
    rng, took = random.Random(options.seed), []
    for shipped in ("netns", "netns-kamailio"):
        bench = topology(folder, shipped)
        for victim in (ORCHESTRATOR, *ADDRESSES):
            took.append(kill_at_random(bench, folder / f"{shipped}-{victim}", victim, rng, latest=10))
    print(f"clean after a kill: median {median(took):.1f} s, worst {max(took):.1f} s (target: {CLEAN_WITHIN_SECONDS})")
    print(f"  {len(took)} kills")


_SOAK = '''
from testbed.bench.abilities import Tapping
from testbed.procedures.catalogue import shipped_procedures
from testbed.procedures.procedure import procedure

_call = shipped_procedures()["group-call-setup"]


@procedure("soak", needs=_call.needs, listeners=_call.listeners, settings=_call.settings, prepare=_call.prepare)
async def soak(t):
    """Set up a call, talk, and end it. What the nodes hold is counted first."""
    held = [await node.usage() for node in t.bench.offering(Tapping)]
    t.note(**{kind: sum(node[kind] for node in held) for kind in ("timers", "tasks", "sockets")})
    await _call.run(t)
'''


def _holdings(pid):
    status = Path(f"/proc/{pid}/status").read_text()
    return int(re.search(r"VmRSS:\s*(\d+)", status)[1]) / 1024, len(os.listdir(f"/proc/{pid}/fd"))


def soak(folder, options):
    """Calls are set up and ended again and again. The second quarter of the run is compared with the last."""
    (folder / "soak.py").write_text(_SOAK)
    campaign = folder / "soak.yaml"
    campaign.write_text("{format: 1, procedure_files: [soak.py], procedures: [soak], trials: 1000000}")
    with started(topology(folder), folder / "soak", campaign=campaign) as soaking:
        soaking.until(soaking.finished, "a first trial")
        pids = {ORCHESTRATOR: soaking.process.pid} | {name: soaking.node(name) for name in ADDRESSES}
        samples, end = {name: [] for name in pids}, time.monotonic() + 60 * options.minutes
        while time.monotonic() < end:
            assert soaking.process.poll() is None, soaking.said
            for name, pid in pids.items():
                samples[name].append(_holdings(pid))
            time.sleep(1)
        soaking.process.terminate()
        soaking.process.wait()

    def early_and_late(values, pick):
        quarter = max(1, len(values) // 4)
        return f"{pick(values[quarter : 2 * quarter]):.4g} -> {pick(values[-quarter:]):.4g}"

    for name, taken in samples.items():
        megabytes, descriptors = zip(*taken, strict=True)
        print(f"{name:12} MB {early_and_late(megabytes, median):16} descriptors {early_and_late(descriptors, min)}")
    trials = trials_of(folder / "soak")
    for kind in ("timers", "tasks", "sockets"):
        counts = [trial["readings"][kind] for trial in trials if kind in trial["readings"]]
        print(f"{kind} of all nodes between trials: {early_and_late(counts, median)}")
    spoiled = sum(bool(trial["spoiled"]) for trial in trials)
    failed = sum(trial["outcome"] != "pass" for trial in trials)
    print(f"  {len(trials)} trials in {options.minutes:g} minutes, {spoiled} spoiled, {failed} not passed")


def main():
    known = {function.__name__: function for function in (overhead, agreement, listeners, kills, soak)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(known)[:3], metavar="|".join(known))
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--minutes", type=float, default=10, help="of the soak")
    parser.add_argument("--seed", type=int, default=1, help="of the kills")
    parser.add_argument("--let-cores-idle", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, nullcontext() if options.let_cores_idle else cores_awake():
        for name in options.names:
            known[name](Path(folder), options)


if __name__ == "__main__":
    main()
