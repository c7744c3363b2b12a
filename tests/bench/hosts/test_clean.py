import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from testbed.bench.hosts.journal import Journal, dead_runs
from testbed.bench.topology import HostSpec
from tests.bench.lab import bench_with, processes_of_runs
from tests.support import REPOSITORY, command, eventually, free_port, on_wall_clock

A_RUN = """
import asyncio, json, sys
from tests.bench.lab import bench_with
from tests.support import on_wall_clock

async def work(hosts, folder):
    async with bench_with(hosts) as bench:
        host = await bench.host("lab")
        host.on_crash(["touch", f"{folder}/undone"])
        host.on_crash(["touch", f"{folder}/withdrawn"])()
        await host.run(["sh", "-c", "setsid sleep 604 >/dev/null 2>&1 & sleep 0.1"])
        print(await host.write("keys", "k"), flush=True)
        await asyncio.sleep(600)

on_wall_clock(work(json.loads(sys.argv[1]), sys.argv[2]))
"""


@pytest.mark.realtime
@pytest.mark.parametrize("by", ["clean", "the next run"])
def test_what_survives_a_crash_is_removed_and_nothing_else(by, request, tmp_path, tag, journals):
    hosts = {"lab": request.getfixturevalue("sshd").host() if by == "clean" else {}}

    async def next_run():
        async with bench_with(name=f"test-{tag}") as bench:
            await bench.host("local")

    def tidy():
        return command("clean").stdout if by == "clean" else on_wall_clock(next_run())

    line = [sys.executable, "-c", A_RUN, json.dumps(hosts), tmp_path]
    with (
        subprocess.Popen(line, stdout=subprocess.PIPE, text=True, cwd=REPOSITORY) as run,
        subprocess.Popen(["sleep", "604"]) as bystander,
    ):
        try:
            keys = Path(run.stdout.readline().strip())
            assert tidy() in (None, "nothing was left\n") and keys.exists(), "a live run is not touched"
            # With the watchdogs gone too, only the journal knows what there was.
            run.send_signal(signal.SIGSTOP)
            for pid, started in processes_of_runs(tag).items():
                if "sleep 604" not in started:
                    with suppress(ProcessLookupError):
                        os.kill(pid, signal.SIGKILL)
            run.kill()
            run.wait()
            assert eventually(lambda: list(processes_of_runs(tag).values()) == ["sleep 604 "]) and keys.exists()
            said = tidy()
            assert bystander.poll() is None
        finally:
            run.kill()
            bystander.kill()
    assert said is None or ("(sleep)" in said and f"lab: removed {keys.parent}" in said)
    assert not keys.parent.exists() and "sleep 604 " not in processes_of_runs(tag).values() and not journals()
    assert (tmp_path / "undone").exists() and not (tmp_path / "withdrawn").exists()


def test_a_host_that_is_away_stays_in_the_journal(journals):
    journal = Journal()
    journal.visit("enb", HostSpec(ssh=f"127.0.0.1:{free_port()}"))
    journal.close(tidy=False)
    done = command("clean")
    assert done.returncode == 3 and "cannot reach 127.0.0.1" in done.stderr
    assert len(journals()) == 1


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.text(), min_size=1, max_size=3), st.integers(0, 300))
def test_a_journal_cut_anywhere_gives_whole_entries_or_none(journals, undo, length):
    journal = Journal()
    journal.visit("lab", HostSpec(sudo=True))
    journal.promise("lab", undo, False)
    assert not list(dead_runs())
    journal.close(tidy=True)
    (path,) = journals()
    whole = path.read_bytes()
    path.write_bytes(whole[:length])
    (dead,) = dead_runs()
    path.unlink()
    assert dead.hosts in ({}, {"lab": HostSpec(sudo=True)})
    assert [entry.command for entry in dead.undo.values()] == ([undo] if length >= len(whole) - 1 else [])


def test_a_damaged_line_does_not_stop_the_rest_from_being_undone(journals):
    journal = Journal()
    for words in [], [7], ["true"]:
        journal.promise("lab", words, False)
    journal.close(tidy=True)
    (path,) = journals()
    path.write_text("[" * 5000 + "\n" + path.read_text())
    (dead,) = dead_runs()
    path.unlink()
    assert [entry.command for entry in dead.undo.values()] == [["true"]]
