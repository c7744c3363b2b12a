"""Each rule is broken once, and what only looks like it is let pass."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.wire import floor
from testbed.wire.control import Kind
from tests.results.analysis.conversation import SIP, Analysis, Conversation

REVOKE = Kind.FLOOR_REVOKE, floor.REJECT_CAUSE(4)
BROKEN = {
    "two-talkers": lambda c: c.grant(1, "alice").speak(1.1, "alice", 150).grant(2, "bob"),
    "speech-without-floor": lambda c: c.talk(1, "alice").speak(1.4, "alice", 100),
    "speech-without-floor never granted": lambda c: c.speak(1, "bob", 100),
    "speech-without-floor revoked": lambda c: c.grant(1, "bob").floor(2, "bob", *REVOKE).speak(2, "bob", 250),
    "grant-without-request": lambda c: c.floor(1, "bob", Kind.FLOOR_GRANTED),
    "unanswered-request": lambda c: c.floor(1, "bob", Kind.FLOOR_REQUEST).floor(2, "bob", Kind.FLOOR_REQUEST),
    "missing-ack": lambda c: c.floor(1, "bob", Kind.FLOOR_IDLE, wants_ack=True),
    "missing-field": lambda c: c.floor(1, "bob", Kind.FLOOR_REQUEST).floor(1.1, "bob", Kind.FLOOR_DENY),
}
ALLOWED = {
    "pre-emption": lambda c: c.grant(1, "alice").speak(1.1, "alice", 150).floor(2, "alice", *REVOKE).grant(2, "bob"),
    "dual floor": lambda c: (
        c.grant(1, "alice")
        .speak(1.1, "alice", 150)
        .floor(2, "bob", Kind.FLOOR_REQUEST)
        .floor(2.1, "bob", Kind.FLOOR_GRANTED, floor.INDICATOR(0x8200))
    ),
    "speech in flight": lambda c: c.talk(1, "alice").speak(1.4, "alice", 20),
    "a grant that crosses the release": lambda c: c.talk(1, "alice").floor(1.31, "alice", Kind.FLOOR_GRANTED),
    "a withdrawn request": lambda c: c.floor(1, "bob", Kind.FLOOR_REQUEST).floor(1.1, "bob", Kind.FLOOR_RELEASE),
    "taken as the answer": lambda c: c.floor(1, "bob", Kind.FLOOR_REQUEST).floor(1.1, "bob", Kind.FLOOR_TAKEN),
    "a request at the very end": lambda c: c.floor(9.9, "bob", Kind.FLOOR_REQUEST),
    "an ack": lambda c: c.floor(1, "bob", Kind.FLOOR_IDLE, wants_ack=True).floor(
        1.1, "bob", Kind.FLOOR_ACK, floor.ACKED_TYPE(5)
    ),
}


@pytest.fixture
def analysed(tmp_path):
    return lambda conversation: Analysis(conversation.write(tmp_path / "capture"))


@pytest.mark.parametrize("taps", [1, 2])
@pytest.mark.parametrize("name", [*BROKEN, *ALLOWED])
def test_rules(analysed, name, taps):
    conversation = (BROKEN | ALLOWED)[name](Conversation().set_up()).hang_up(10)
    if taps == 2:
        conversation.packets += [p._replace(tap="eth1", time=p.time + 0.001) for p in conversation.packets]
    assert [violation.rule for violation in analysed(conversation).violations] == name.split()[: name in BROKEN]


def test_a_call_id_that_comes_again_after_its_bye_is_a_new_call(analysed):
    conversation = Conversation().set_up().talk(1, "alice").hang_up(5).set_up(20).talk(21, "alice").hang_up(25)
    found = analysed(conversation)
    assert ([call.setup_ms for call in found.calls], found.violations) == ([80, 80], [])


def test_a_queued_request_is_told_apart(analysed):
    conversation = (
        Conversation().set_up().floor(1, "bob", Kind.FLOOR_REQUEST).floor(1.1, "bob", Kind.QUEUE_POSITION_INFO)
    )
    found = analysed(conversation.floor(8, "bob", Kind.FLOOR_GRANTED))
    assert ([(b.outcome, b.queued, b.access_ms) for b in found.bursts], found.violations) == (
        [("granted", True, 7000)],
        [],
    )


def test_access_counts_from_the_first_request(analysed):
    (burst,) = analysed(Conversation().set_up().floor(1, "bob", Kind.FLOOR_REQUEST).talk(2, "bob")).bursts
    assert burst.access_ms == 1012


@pytest.mark.parametrize("options", ["mc_implicit_request", "mc_implicit_request;mc_granted"])
def test_the_floor_may_come_with_the_call(analysed, options):
    conversation = Conversation().set_up(options=options).speak(0.2, "alice", 100)
    found = analysed(conversation if "granted" in options else conversation.floor(0.1, "alice", Kind.FLOOR_GRANTED))
    assert ([(b.outcome, b.access_ms, b.speech_packets) for b in found.bursts], found.violations) == (
        [("granted", None, 100)],
        [],
    )


def test_without_sip_the_bursts_are_still_found(analysed):
    conversation = Conversation().speak(0.5, "bob", 10).whole()
    conversation.packets = [packet for packet in conversation.packets if packet.source[1] != SIP]
    found = analysed(conversation)
    assert [(call.group, call.talk_bursts) for call in found.calls] == [(None, 2)]
    assert [(b.talker, b.access_ms, b.deliveries[0].transit_ms) for b in found.bursts] == [
        ("198.51.100.7:20002", 12, 3),
        ("198.51.100.8:20002", 12, 3),
    ]


def test_speech_that_cannot_be_told_apart_has_no_transit_time(analysed):
    conversation = Conversation().set_up().talk(1, "alice")
    conversation.packets = [
        p._replace(payload=p.payload[:-32] + bytes(32), time=p.time + 0.05 * (p.payload[0] == 0x81))
        if p.source[1] == 20000
        else p
        for p in conversation.packets
    ]
    (burst,) = analysed(conversation).bursts
    assert (burst.speech_packets, burst.deliveries) == (10, [])


STEPS = st.tuples(
    st.sampled_from([0, 0.1, 3, 700]),
    st.sampled_from(["alice", "bob"]),
    st.sampled_from([*Kind, "speak", "bye", "call"]),
)


@given(steps=st.lists(STEPS, min_size=1, max_size=25))
def test_any_order_of_messages_gives_findings_that_agree(tmp_path_factory, steps):
    conversation, time = Conversation(), 0
    for pause, user, step in steps:
        time += pause
        if step == "speak":
            conversation.speak(time, user, 2)
        elif step in ("bye", "call"):
            (conversation.hang_up if step == "bye" else conversation.set_up)(time)
        else:
            conversation.floor(time, user, step)
    found = Analysis(conversation.write(tmp_path_factory.mktemp("steps") / "capture"))
    assert {finding.call for finding in found.bursts + found.violations} <= {call.number for call in found.calls}
    assert sum(call.talk_bursts for call in found.calls) == sum(burst.outcome == "granted" for burst in found.bursts)
    assert all((burst.access_ms or 0) >= 0 <= (burst.held_ms or 0) for burst in found.bursts)
