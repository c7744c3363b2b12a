import subprocess

from hypothesis import given
from hypothesis import strategies as st

from testbed.record.observation import Observation
from testbed.results.capture import Capture, read_span
from tests.campaign.support import own_campaign, run
from tests.needs import needs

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
