import json
import shutil
import subprocess
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.campaign.secrets import without_keys
from testbed.record.observation import Observation
from testbed.results.capture import Capture, read_span
from testbed.results.folder import ResultFolder, series_name
from testbed.results.outputs import write_outputs
from tests.campaign.support import own_campaign, refused, run
from tests.needs import needs
from tests.support import summary_of

addresses = st.tuples(st.ip_addresses(v=4).map(str), st.integers(1, 65535))
observations = st.builds(
    Observation,
    st.sampled_from(["ue1", "server"]),
    st.integers(0, 10**11).map(lambda microseconds: microseconds / 1e6),
    st.sampled_from(["in", "out"]),
    addresses,
    addresses,
    st.binary(max_size=9),
    st.sampled_from([None, "mbms"]),
    st.sampled_from(["udp", "tcp"]),
)


@given(st.lists(st.lists(observations, max_size=4), max_size=3))
def test_a_capture_gives_back_what_was_written(tmp_path_factory, trials):
    path = tmp_path_factory.mktemp("capture") / "a.pcapng"
    capture = Capture(path, "é")
    spans = [capture.write(trial, 1.7e9, "a comment") for trial in trials]
    assert [read_span(path, span, 1.7e9) for span in spans] == trials


def test_wireshark_finds_each_trial_in_a_resumed_capture(tmp_path):
    needs("tshark")
    text, line = "trials: 4\ninterleave: 1\n", "await t.talker.account.register()"
    run(own_campaign(tmp_path, text + "budget: 1us", line), tmp_path / "out")
    run(own_campaign(tmp_path, text, line), tmp_path / "out", resume=True)
    fields = "-Y", "frame.comment || _ws.malformed", "-T", "fields", "-e", "frame.comment", "-e", "sip.Method"
    shown = subprocess.run(["tshark", "-r", tmp_path / "out/own.pcapng", *fields], capture_output=True, text=True)
    trials = [row for row in shown.stdout.splitlines() if not row.startswith("set-up")]
    assert trials == [f"trial {number}\tREGISTER" for number in range(1, 5)]


def test_another_systems_keys_are_blanked_in_captures():
    payload = b"INVITE sip:a SIP/2.0\r\nAuthorization: Bearer eyJh.bGc\r\n\r\na=crypto:1 AES inline:WVNf+/X1|2^20\r\n"
    [seen] = without_keys([Observation("ue1", 0, "in", ("10.0.0.1", 1), ("10.0.0.2", 1), payload)])
    assert seen.payload == payload.replace(b"eyJh.bGc", b"A" * 8).replace(b"WVNf+/X1", b"A" * 8)


@given(st.sets(st.text("a/.\\ é\0-", max_size=4) | st.text("ab", min_size=300, max_size=301), max_size=20))
def test_series_have_safe_and_distinct_file_names(names):
    files = {series_name("..", {"configuration": name}) for name in names}
    assert len(files) == len(names)
    assert all(len(name) < 200 and name.isascii() and "/" not in name and name[0] != "." for name in files)


def test_a_folder_that_cannot_be_read_is_refused_with_the_cause(tmp_path):
    with refused("is not a result folder"):
        ResultFolder.open(tmp_path)
    run(own_campaign(tmp_path), tmp_path)
    (tmp_path / "trials.jsonl").write_text("[]\n")
    with refused("trials.jsonl:1 is damaged"):
        list(ResultFolder.open(tmp_path).records())
    with refused("trials have been removed"):
        run(own_campaign(tmp_path), tmp_path, resume=True)
    (tmp_path / "run.json").write_text(json.dumps({"format": 2}))
    with refused("newer version"):
        ResultFolder.open(tmp_path)


RELEASED = Path(__file__).parent / "format-1"


def test_a_folder_of_format_1_gives_the_summary_that_it_was_stored_with(tmp_path):
    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    stored, rebuilt = summary_of(RELEASED), write_outputs(ResultFolder.open(tmp_path))
    assert {key: rebuilt[key] for key in stored} == stored


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("run.json", '"p95_ms"', '"p9;_ms"', "limits of 'access_time'"),
        ("run.json", '"seed": 1', '"seed": []', "seed"),
        ("run.json", '"spoiled_share"', '"other"', "lacks settings"),
        ("run.json", '"started": "2', '"started": "x', "isoformat"),
        ("trials.jsonl", '"outcome": "pass"', '"outcome": "fine"', "outcome"),
        ("trials.jsonl", '"uncertainty_ms": 0.0', '"uncertainty_ms": NaN', "not a number"),
    ],
)
def test_an_edited_record_is_refused_with_the_cause(tmp_path, name, old, new, cause):
    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    (tmp_path / name).write_text((RELEASED / name).read_text().replace(old, new))
    with refused(name, "is damaged", cause):
        write_outputs(ResultFolder.open(tmp_path))
