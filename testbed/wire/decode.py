"""Tell from its content alone what a payload is, so that any system's traffic can be read."""

from typing import NamedTuple

from testbed.record.errors import WireError
from testbed.record.observation import Address, Transport
from testbed.wire.control import Control, parse_controls
from testbed.wire.diameter import Diameter, parse_diameter
from testbed.wire.ip import parse_udp
from testbed.wire.mb2 import parse_gtpu
from testbed.wire.rtp import Rtp, is_rtcp, is_rtp, is_stun, parse_rtp
from testbed.wire.sip import SipMessage, is_sip, parse_sip

Message = SipMessage | Rtp | Control | Diameter | bytes

_STUN_TITLES = {0x0001: "STUN Request", 0x0101: "STUN Response", 0x0011: "STUN Indication"}


class Decoded(NamedTuple):
    title: str
    """Such as `INVITE`, `200 INVITE`, `Floor Taken`, `RTP`, `GAR`, `STUN Request` or `Unknown`."""
    message: Message
    tunnelled_to: Address | None = None
    """The multicast address inside an MB2-U or M1 packet."""


def decode(payload: bytes, transport: Transport = "udp") -> list[Decoded]:
    """The messages in a payload: one, but for RTCP, which may hold several. Never raises."""
    try:
        if payload[:2] == b"\x30\xff":
            payload = parse_gtpu(payload)[1]
        if payload[:1] == b"\x45" and not is_sip(payload):
            _, destination, inner = parse_udp(payload)
            return [decoded._replace(tunnelled_to=destination) for decoded in _decode_plain(inner, "udp")]
        return _decode_plain(payload, transport)
    except WireError:
        return [Decoded("Unknown", payload)]


def _decode_plain(payload: bytes, transport: Transport) -> list[Decoded]:
    if is_rtp(payload):
        return [Decoded("RTP", parse_rtp(payload))]
    if is_rtcp(payload):
        return [Decoded(m.kind.title, m) for m in parse_controls(payload)] or [Decoded("RTCP", payload)]
    if is_stun(payload):
        return [Decoded(_STUN_TITLES.get(int.from_bytes(payload[:2]), "STUN Error"), payload)]
    message = parse_diameter(payload) if transport == "tcp" and not is_sip(payload) else parse_sip(payload)
    return [Decoded(message.title, message)]
