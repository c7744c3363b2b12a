"""From a captured frame down to the datagrams and stream messages that it carries."""

import socket
import struct
from collections import Counter
from functools import lru_cache

from testbed.record.observation import Address, Observation, Transport
from testbed.results.analysis.capture_file import Frame
from testbed.results.analysis.reassembly import Fragments, Streams
from testbed.wire.ip import TCP, UDP

TUNNEL = "tunnel"
"""The bearer of a packet that was inside another."""

_RAW_IP = {12: 0, 14: 0, 101: 0, 228: 0, 229: 0, 0: 4, 108: 4}
"""Where the IP packet starts, by link type. The last two are BSD's loopback."""
_WITH_ETHER_TYPE = {1: (12, 14), 113: (14, 16), 276: (0, 20)}
"""Where the type is and where the header ends: Ethernet, and the two Linux cooked captures."""
_VLAN_TYPES, _IP_TYPES = (b"\x81\x00", b"\x88\xa8", b"\x91\x00"), (b"\x08\x00", b"\x86\xdd")
_IPV4_INSIDE, _IPV6_INSIDE, _FRAGMENT, _ESP = 4, 41, 44, 50
_IPV6_EXTENSIONS = (0, 43, 60)
_IPV4 = struct.Struct("!BxHHHxB2x8s")
_SYNC_DATA, _SYNC_HEADER = 1, 11
_DEEPEST_TUNNEL = 4


@lru_cache(maxsize=8192)
def _addresses(hosts: bytes, ports: bytes) -> tuple[Address, Address]:
    half = len(hosts) // 2
    family = socket.AF_INET if half == 4 else socket.AF_INET6
    source, destination = socket.inet_ntop(family, hosts[:half]), socket.inet_ntop(family, hosts[half:])
    return (source, int.from_bytes(ports[:2])), (destination, int.from_bytes(ports[2:]))


class Unwrapper:
    def __init__(self, unread: Counter[str]) -> None:
        self.found: list[Observation] = []
        """For the caller to empty."""
        self.fragments = Fragments()
        self._unread = unread
        self._streams = Streams(unread)

    def unwrap(self, frame: Frame) -> None:
        link_type, data = frame[0].link_type, frame[3]
        if link_type in _RAW_IP:
            self._ip(frame, data[_RAW_IP[link_type] :], 0)
        elif link_type in _WITH_ETHER_TYPE:
            at, end = _WITH_ETHER_TYPE[link_type]
            while data[at : at + 2] in _VLAN_TYPES:
                at, end = end + 2, end + 4
            if data[at : at + 2] in _IP_TYPES:
                self._ip(frame, data[end:], 0)
            else:
                self._unread["frames that are not IP"] += 1
        else:
            self._unread[f"frames of link type {link_type}"] += 1

    def _ip(self, frame: Frame, packet: bytes, depth: int) -> None:
        if len(packet) >= 20 and packet[0] >> 4 == 4:
            first, size, identity, fragment, protocol, hosts = _IPV4.unpack_from(packet)
            size = size or len(packet)  # a network card that segments TCP by itself fills it in later
            start, offset, more = 4 * (first & 15), 8 * (fragment & 0x1FFF), bool(fragment & 0x2000)
        elif len(packet) >= 40 and packet[0] >> 4 == 6:
            size, protocol, hosts = 40 + int.from_bytes(packet[4:6]), packet[6], packet[8:40]
            start, identity, offset, more = 40, 0, 0, False
            while protocol in _IPV6_EXTENSIONS and start + 8 <= len(packet):
                protocol, start = packet[start], start + 8 + 8 * packet[start + 1]
            if protocol == _FRAGMENT and start + 8 <= len(packet):
                protocol, fragment, identity = struct.unpack_from("!BxHI", packet, start)
                start, offset, more = start + 8, fragment & 0xFFF8, bool(fragment & 1)
        else:
            self._unread["frames that are not IP"] += 1
            return
        if size > len(packet):
            self._unread["packets cut by the snapshot length"] += 1
            return
        payload: bytes | None = packet[start:size]
        if offset or more:
            key = frame[0].tap, hosts, protocol, identity
            payload = self.fragments.add(key, frame[1], offset, more, packet[start:size])
        if payload is not None:
            self._transport(frame, hosts, protocol, payload, depth)

    def _transport(self, frame: Frame, hosts: bytes, protocol: int, data: bytes, depth: int) -> None:
        if protocol == UDP and len(data) >= 8:
            payload = data[8:]
            # RTP and RTCP start at 0x80, so most packets need no second look.
            if len(payload) > 20 and payload[0] < 0x70 and depth < _DEEPEST_TUNNEL and (inner := _inside(payload)):
                self._ip(frame, inner, depth + 1)
            else:
                self._emit(frame, _addresses(hosts, data[:4]), payload, "udp", depth)
        elif protocol == TCP and len(data) >= 20:
            ends, sequence, syn = _addresses(hosts, data[:4]), int.from_bytes(data[4:8]), bool(data[13] & 2)
            for message in self._streams.add((frame[0].tap, ends), frame[1], sequence, syn, data[data[12] >> 4 << 2 :]):
                self._emit(frame, ends, message, "tcp", depth)
        elif protocol in (_IPV4_INSIDE, _IPV6_INSIDE) and depth < _DEEPEST_TUNNEL:
            self._ip(frame, data, depth + 1)
        else:
            self._unread["IPsec packets" if protocol == _ESP else "packets that are neither UDP nor TCP"] += 1

    def _emit(self, frame: Frame, ends: tuple[Address, Address], data: bytes, transport: Transport, depth: int) -> None:
        interface, time, direction, _ = frame
        bearer = TUNNEL if depth else interface.bearer
        self.found.append(Observation(interface.tap, time, direction, ends[0], ends[1], data, bearer, transport))


def _inside(payload: bytes) -> bytes | None:
    """The IP packet in GTP-U, with or without SYNC, or in MB2-U. Each is known by its lengths, on any port."""
    if payload[0] >> 4 == 3 and payload[1] == 0xFF and int.from_bytes(payload[2:4]) == len(payload) - 8:
        start = 12 if payload[0] & 7 else 8
        while payload[0] & 4 and start < len(payload) and payload[start - 1] and payload[start]:
            start += 4 * payload[start]
        payload = payload[start:]
        if payload and payload[0] >> 4 == _SYNC_DATA:
            payload = payload[_SYNC_HEADER:]
    if len(payload) < 20:
        return None
    sizes = {4: int.from_bytes(payload[2:4]), 6: 40 + int.from_bytes(payload[4:6])}
    return payload if sizes.get(payload[0] >> 4) == len(payload) else None
