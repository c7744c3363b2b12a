from xml.etree import ElementTree

from hypothesis import given
from hypothesis import strategies as st

from testbed.record.observation import BROADCAST, Observation
from testbed.record.trial import Step
from testbed.results.html.ladder import ladder_svg
from testbed.results.ladder import MOST_RUNGS, MOST_UES, build_ladder, ladder_text

SERVER, GROUP = ("192.0.2.12", 5000), ("239.1.1.1", 5000)
FLOOR_REQUEST, FLOOR_TAKEN = (bytes([0x80 | subtype, 204, 0, 2, 0, 0, 0, 1]) + b"MCPT" for subtype in (0, 2))
KEEP_ALIVE = bytes.fromhex("001100002112a442") + bytes(12)


def ue(number):
    return f"10.45.0.{number}", 4000


def rtp(sequence):
    return bytes([0x80, 96, 0, sequence]) + bytes(12)


def up(time, payload, arrives=True):
    sent = Observation("ue1", time, "out", ue(1), SERVER, payload)
    return [sent, sent._replace(tap="server", time=time + 0.03, direction="in")][: 1 + arrives]


def down(time, payload, number):
    sent = Observation("server", time, "out", SERVER, ue(number), payload)
    return [sent, sent._replace(tap=f"ue{number}", time=time + 0.02, direction="in")]


def rungs(observations, names=None):
    return [(rung.source, rung.targets, rung.label) for rung in build_ladder(observations, names).rungs]


def test_a_message_seen_at_both_ends_is_one_rung_with_its_time_on_the_way():
    (rung,) = build_ladder(up(1, FLOOR_REQUEST)).rungs
    assert (rung.source, rung.targets, rung.label, round(rung.transit, 6)) == ("ue1", ["server"], "Floor Request", 0.03)


def test_a_lost_message_is_told_from_its_repeat():
    seen = up(0, FLOOR_REQUEST, arrives=False) + up(1, FLOOR_REQUEST)
    assert [label for _, _, label in rungs(seen)] == ["Floor Request (lost)", "Floor Request"]


def test_a_grant_starts_a_new_rung_of_speech_however_short_the_pause():
    granted = FLOOR_REQUEST.replace(b"\x80", b"\x81")
    seen = [o for n in range(20) for o in up(0.02 * n, rtp(n))] + down(0.19, granted, 1)
    assert [label for _, _, label in rungs(seen)] == ["RTP ×10", "Floor Granted", "RTP ×10"]


def test_speech_folds_into_a_rung_for_each_burst():
    seen = [o for n in range(100) for o in up(0.02 * n + 5 * (n >= 60), rtp(n), arrives=n != 7)]
    assert [label for _, _, label in rungs(seen)] == ["RTP ×60 (1 lost)", "RTP ×40"]


def test_what_goes_to_all_listeners_is_one_rung_and_keep_alives_fold():
    seen = down(0, FLOOR_TAKEN, 2) + down(0, FLOOR_TAKEN, 3)
    seen += [Observation(f"ue{n}", t, "in", SERVER, GROUP, KEEP_ALIVE, BROADCAST) for t in (1, 9) for n in (2, 3)]
    assert rungs(seen) == [("server", ["ue2", "ue3"], "Floor Taken"), ("BM-SC", ["ue2", "ue3"], "STUN Indication ×2")]


def test_a_capture_without_taps_is_named_by_address():
    seen = [Observation("wire", 0, "in", ue(1), SERVER, FLOOR_REQUEST)]
    assert rungs(seen, {SERVER[0]: "MCX"}) == [("10.45.0.1", ["MCX"], "Floor Request")]


def test_a_ladder_stays_small_and_keeps_its_end():
    seen = [o for n in range(2, 40) for o in down(0, FLOOR_TAKEN, n)] + [
        o for t in range(500) for o in up(t, FLOOR_REQUEST)
    ]
    ladder = build_ladder(seen)
    assert ladder.lanes == [*(f"ue{n + 1}" for n in range(MOST_UES)), "server"]
    assert (len(ladder.rungs), ladder.hidden_rungs, ladder.rungs[-1].start) == (MOST_RUNGS, 501 - MOST_RUNGS, 499)
    assert f"{ladder.hidden_rungs} more" in ladder_text(ladder)


addresses = st.sampled_from([SERVER, GROUP, ue(1), ue(2)])
observations = st.builds(
    Observation,
    tap=st.sampled_from(["ue1", "<ue&2>", "server", "server-link", "mb2", "rx", "m1"]),
    time=st.floats(0, 3),
    direction=st.sampled_from(["in", "out"]),
    source=addresses,
    destination=addresses,
    payload=st.sampled_from([FLOOR_REQUEST, KEEP_ALIVE, rtp(1)]) | st.binary(max_size=40),
    bearer=st.sampled_from([None, BROADCAST]),
    transport=st.sampled_from(["udp", "tcp"]),
)


@given(st.lists(observations, max_size=25))
def test_any_observations_give_a_well_formed_picture(seen):
    ladder = build_ladder(seen)
    svg = ElementTree.fromstring(ladder_svg(ladder, [Step("a <step>", "fail", 1, 2)]))
    assert len(svg.findall("g")) == len(ladder.rungs)
    assert {*ladder.lanes, "a <step>: fail"} <= set(svg.itertext())
