"""What the cell's wires must do to raw IPv4 packets that a kernel would otherwise do."""

import socket
import struct
from typing import NamedTuple

from testbed.record.observation import BROADCAST
from testbed.wire.ip import TCP, UDP, checksum

ICMP = 1
_HEADER = 20
_CHECKSUM_AT = {TCP: 16, UDP: 6}
_ECHO_REQUEST, _ECHO_REPLY = 8, 0

_LABELS = (BROADCAST, *(f"qci{qci}" for qci in (1, 5, 9, 65, 66, 69, 70)))
MARKS = {label: (4 * index + 3) << 2 for index, label in enumerate(_LABELS)}
"""The TOS octet for each bearer. Code points that end in binary 11 are for local use (RFC 2474 section 6)."""


class EchoReply(NamedTuple):
    source: str
    identifier: int


def whole(frame: bytes) -> bytes | None:
    """The IPv4 packet without Ethernet's padding. None if it is cut short or has options, as IGMP has."""
    size = int.from_bytes(frame[2:4])
    return frame[:size] if _HEADER <= size <= len(frame) and frame[0] == 0x45 else None


def source_of(packet: bytes) -> str:
    return socket.inet_ntoa(packet[12:16])


def destination_of(packet: bytes) -> str:
    return socket.inet_ntoa(packet[16:20])


def finish_checksum(packet: bytes) -> bytes:
    """Do what the sender left to a network card: its checksum field holds only the pseudo-header's sum."""
    if packet[9] not in _CHECKSUM_AT or len(packet) < (at := _HEADER + _CHECKSUM_AT[packet[9]]) + 2:
        return packet
    return packet[:at] + (checksum(packet[_HEADER:]) or 0xFFFF).to_bytes(2) + packet[at + 2 :]


def marked(packet: bytes, bearer: str) -> bytes:
    """With the bearer's code point, whatever the sender had put there."""
    front = bytes((packet[0], MARKS[bearer])) + packet[2:10]
    return front + checksum(front + packet[12:_HEADER]).to_bytes(2) + packet[12:]


def echo_request(source: str, destination: str, identifier: int) -> bytes:
    front = struct.pack("!BBHHHBB", 0x45, 0, _HEADER + 8, 0, 0x4000, 64, ICMP)
    hosts = socket.inet_aton(source) + socket.inet_aton(destination)
    kind, numbers = bytes((_ECHO_REQUEST, 0)), struct.pack("!HH", identifier, 0)
    return front + checksum(front + hosts).to_bytes(2) + hosts + kind + checksum(kind + numbers).to_bytes(2) + numbers


def echo_reply(packet: bytes) -> EchoReply | None:
    if packet[9] != ICMP or len(packet) != _HEADER + 8 or packet[_HEADER] != _ECHO_REPLY:
        return None
    return EchoReply(source_of(packet), int.from_bytes(packet[24:26]))
