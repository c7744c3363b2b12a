"""`testbed analyse` on a capture that Wireshark took from the kernel, and that we had no hand in writing."""

import json
import os
import subprocess

import pytest

from tests.drivers.netns.benches import TOLERANT, assert_passed, topology
from tests.drivers.netns.kills import started
from tests.needs import needs, needs_namespaces
from tests.support import command, trials_of


@pytest.mark.realtime
def test_a_capture_at_the_talker_gives_the_access_times_of_the_run(tmp_path):
    needs("dumpcap")
    needs_namespaces()
    if os.geteuid():
        pytest.skip("it takes root to capture in a node's namespace")
    out, capture = tmp_path / "out", tmp_path / "talker.pcapng"
    settings = "--set", "delivery=unicast", "--set", "listeners=1", *TOLERANT
    with started(topology(tmp_path), out, "--trials", "4", *settings) as run, capture.open("wb") as file:
        talker = run.until(lambda: run.node("ue1", "10.45.0.2"), "the talker")
        line = ["nsenter", "--target", str(talker), "--net", "dumpcap", "-q", "-i", "any", "-w", "-"]
        with subprocess.Popen(line, stdout=file) as dumpcap:
            try:
                status = run.process.wait(120)
            finally:
                dumpcap.terminate()
        assert_passed(status, out, run.said)
    found = json.loads(command("analyse", capture, "--json").stdout)
    assert (found["capture"]["radio"], found["violations"]) == (None, [])
    # The capture may have begun in the first trial.
    for burst, trial in zip(found["talk_bursts"][-3:], trials_of(out)[-3:], strict=True):
        if not trial["spoiled"]:
            assert burst["speech_packets"] == 100
            assert 0 < trial["values"]["access_time"]["ms"] - burst["access_ms"] < 30  # the client's own time
