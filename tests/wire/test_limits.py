"""The limits that docs/wire.md states."""

import subprocess
import sys

import pytest

from testbed.record.errors import WireError
from testbed.wire import amr, diameter, floor, mbms_control, rx
from testbed.wire.control import Control, Kind
from testbed.wire.ip import MAX_MESSAGE, MAX_UDP_PAYLOAD, tcp_packet, udp_packet
from testbed.wire.multipart import Part
from testbed.wire.sdp import MAX_MEDIA_LINES, Sdp, parse_sdp
from testbed.wire.sip import parse_sip
from tests.support import REPOSITORY
from tests.wire.samples import OFFER, sip

HOST = "10.0.0.1", 9


def sip_of(size):
    return sip(Part("text/plain", bytes(size - len(sip(Part("text/plain", bytes(10000))).to_bytes()) + 10000)))


def diameter_of(size):
    return diameter.Diameter(280, 0, 0, 1, 1, diameter.avps(diameter.SESSION_ID("a" * (size - 28))))


@pytest.mark.parametrize(
    ("use", "limit"),
    [
        (lambda n: tcp_packet(HOST, HOST, 1, 1, sip_of(n).to_bytes()), MAX_MESSAGE),
        (lambda n: parse_sip(sip().to_bytes().ljust(n)), MAX_MESSAGE),
        (lambda n: parse_sip(sip(headers=[("Subject", "a")] * (n - 6)).to_bytes()), 256),
        (lambda n: diameter_of(n).to_bytes(), MAX_MESSAGE),
        (lambda n: diameter.message_size(b"\1" + n.to_bytes(3)), MAX_MESSAGE),
        (lambda n: parse_sdp(Sdp("a", (OFFER.audio,) * n).to_text()), MAX_MEDIA_LINES),
        (lambda n: amr.unpack_frames(amr.pack_frames([amr.LOST_FRAME] * n, False), False), amr.MAX_FRAMES),
        (lambda n: Control.of(Kind.FLOOR_TAKEN, 1, floor.GRANTED_PARTY("a" * n)).to_bytes(), 255),
        (lambda n: Control.of(Kind.BROADCAST_SETUP, 1, mbms_control.SDP("a" * (n - 3))).to_bytes(), MAX_MESSAGE),
        (lambda n: udp_packet(HOST, HOST, bytes(n)), MAX_UDP_PAYLOAD),
        (lambda n: rx.parse_flow(f"permit out 17 from 10.0.0.1 {n} to 10.0.0.2 9"), 65535),
    ],
)
def test_the_limit_is_allowed_and_one_more_is_refused(use, limit):
    assert use(limit)
    with pytest.raises(WireError):
        use(limit + 1)


def test_the_most_repetitive_messages_are_read_within_a_cap_on_time_and_memory():
    """Each takes milliseconds. A pattern that backtracks, or work that grows with the square, takes minutes."""
    program = """
import os, resource
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # each of its threads sets memory aside
from tests.fuzz.parsers import FAMILIES, survive
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
resource.setrlimit(resource.RLIMIT_DATA, (1 << 29, 1 << 29))
for name, marks in (("sip", (b";", b"<", b"@", b"UDP", b"y=")), ("sdp", (b"m=", b"a=")), ("xml", (b"<T", b"</"))):
    read, seeds, _ = FAMILIES[name]
    seed = seeds[name == "xml"]
    for at in {find(mark) + skip for mark in marks for find in (seed.find, seed.rfind) for skip in (0, len(mark))}:
        for unit in (b" ", b"a", b'"', b"\\\\", b"<a>", b"1"):
            survive(read, seed[:at] + unit * (60000 // len(unit)) + seed[at:])
survive(FAMILIES["rtp"].read, b"\\x80" + b"\\x60" * 11 + b"\\xff" * 65000)
"""
    assert subprocess.run([sys.executable, "-c", program], cwd=REPOSITORY).returncode == 0
