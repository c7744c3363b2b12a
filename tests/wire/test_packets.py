"""What is built is read back the same."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.record.errors import WireError
from testbed.wire import amr, floor, mb2
from testbed.wire.control import Control, Kind, parse_controls
from testbed.wire.decode import decode
from testbed.wire.ip import checksum, is_multicast, parse_udp, tcp_packet, udp_packet
from testbed.wire.mbms_control import SUBCHANNEL, Subchannel, make_tmgi
from testbed.wire.rtp import Rtp, parse_rtp, sequence_distance, stun_indication
from tests.wire import samples

U16, U32, PORT = st.integers(0, 0xFFFF), st.integers(0, 2**32 - 1), st.integers(1, 0xFFFF)
ADDRESS = st.tuples(st.ip_addresses(v=4).map(str), U16)
FIELDS = st.lists(st.tuples(st.integers(0, 255), st.binary(max_size=255)), max_size=5).map(tuple)
IDLE = samples.CONTROLS["floor-idle"]


@st.composite
def amr_frames(draw):
    kind = draw(st.sampled_from(list(amr.SPEECH_BITS)))
    bits = amr.SPEECH_BITS[kind]
    speech = draw(st.integers(0, 2**bits - 1)) << -bits % 8
    return bytes([kind << 3 | draw(st.booleans()) << 2]) + speech.to_bytes((bits + 7) // 8)


@given(st.lists(st.builds(Control, st.sampled_from(Kind), U32, FIELDS, st.booleans()), max_size=3))
def test_control_messages(messages):
    assert parse_controls(b"".join(message.to_bytes() for message in messages)) == messages


def test_other_rtcp_and_unknown_subtypes_are_passed_over():
    report, unknown = bytes.fromhex("80c9000100000001"), b"\x8d" + IDLE.to_bytes()[1:]
    assert parse_controls(report + unknown + IDLE.to_bytes()) == [IDLE]


def test_a_broken_field_counts_as_absent():
    message = Control.of(Kind.FLOOR_TAKEN, 1, (4, b"\xff"), (8, b"\1"), floor.SSRC(7))
    assert [message[field] for field in (floor.GRANTED_PARTY, floor.SEQUENCE, floor.SSRC)] == [None, None, 7]


@given(st.builds(Subchannel, st.ip_addresses().map(str), PORT, PORT, st.integers(1, 15), st.integers(1, 15)))
def test_subchannels(subchannel):
    assert Control.of(Kind.CONVERSATION_STARTED, 1, SUBCHANNEL(subchannel))[SUBCHANNEL] == subchannel


def test_tmgi_with_three_digits_of_mnc():
    assert make_tmgi(0xABCDEF, "310", "260").hex() == "abcdef130062"


@given(st.builds(Rtp, st.sampled_from([0, 96, 127]), U16, U32, U32, st.binary(), st.booleans(), st.none() | U32))
def test_rtp(packet):
    assert parse_rtp(packet.to_bytes()) == packet


def test_rtp_extension_and_padding_are_not_payload():
    data = bytes.fromhex("b1600001 00000002 00000003 00000004 bede0001 11223344") + b"speech\0\0\3"
    assert parse_rtp(data) == Rtp(96, 1, 2, 3, b"speech", False, 4)
    with pytest.raises(WireError):
        parse_rtp(data[:-1] + b"\x0a")


@given(U16, st.integers(-0x8000, 0x7FFF))
def test_sequence_numbers_wrap(old, ahead):
    assert sequence_distance((old + ahead) % 0x10000, old) == ahead


@given(st.lists(amr_frames(), min_size=1, max_size=6), st.booleans())
def test_amr_wb(frames, octet_align):
    payload = amr.pack_frames(frames, octet_align)
    assert amr.unpack_frames(payload, octet_align) == frames
    with pytest.raises(WireError):
        amr.unpack_frames(payload[:-1], octet_align)


@given(ADDRESS, ADDRESS, st.binary())
def test_ip(source, destination, payload):
    packet = udp_packet(source, destination, payload)
    assert parse_udp(packet) == (source, destination, payload)
    assert mb2.parse_gtpu(mb2.gtpu_packet(7, packet)) == (7, packet)
    segment = tcp_packet(source, destination, 1, 2, payload)
    assert (
        checksum(packet[:20])
        == checksum(segment[12:] + b"\0" * (len(payload) & 1) + (len(segment) - 14).to_bytes(2))
        == 0
    )


def test_multicast_addresses():
    hosts = ["224.0.0.1", "239.1.1.1", "ff15::2", "223.1.1.1", "240.0.0.1", "2001:db8::1", "::", "ff::1"]
    assert list(map(is_multicast, hosts)) == [True] * 3 + [False] * 5


@pytest.mark.parametrize(
    ("payload", "transport", "titles"),
    [
        (samples.SIP_MESSAGES[0].to_bytes(), "udp", ["INVITE"]),
        (samples.SIP_MESSAGES[3].to_bytes(), "tcp", ["401 REGISTER"]),
        (samples.AAR.to_bytes(), "tcp", ["AAR"]),
        (samples.SPEECH[0].to_bytes(), "udp", ["RTP"]),
        (IDLE.to_bytes() * 2, "udp", ["Floor Idle"] * 2),
        (mb2.gtpu_packet(1, samples.MB2_U), "udp", ["Floor Idle"]),
        (stun_indication(bytes(12)), "udp", ["STUN Indication"]),
        (b"", "udp", ["Unknown"]),
    ],
)
def test_a_payload_is_known_by_its_content(payload, transport, titles):
    assert [decoded.title for decoded in decode(payload, transport)] == titles
