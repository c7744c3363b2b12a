"""Observations as pcapng. Each tap and bearer is an interface, and each packet carries its direction."""

import os
import socket
import struct
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from testbed.record.observation import Address, Direction, Observation
from testbed.wire.ip import TCP, tcp_packet, udp_headers

_RAW_IP = 101
_PACKET_HEAD = struct.Struct("<7I")
_STAMP = struct.Struct("<II")
_FLAGS = {"in": struct.pack("<HHI", 2, 4, 1), "out": struct.pack("<HHI", 2, 4, 2)}
_END = bytes(4)


def _block(kind: int, body: bytes) -> bytes:
    size = struct.pack("<I", len(body) + 12)
    return struct.pack("<I", kind) + size + body + size


def _text_option(code: int, text: str) -> bytes:
    raw = text.encode()
    return struct.pack("<HH", code, len(raw)) + raw + bytes(-len(raw) % 4) + _END


def _frame(
    interface: int, headers: bytes, size: int, direction: Direction, options: bytes
) -> tuple[bytes, bytes, bytes]:
    """The parts of a packet's block: before its time, between that and a payload of this size, and after."""
    length = len(headers) + size
    end = bytes(-length % 4) + _FLAGS[direction] + options
    total = _PACKET_HEAD.size + length + len(end) + 4
    head = _PACKET_HEAD.pack(6, total, interface, 0, 0, length, length)
    return head[:12], head[20:] + headers, end + head[4:8]


class Span(NamedTuple):
    """Where one `write` stands in its file."""

    offset: int
    size: int
    interfaces: list[tuple[str, str | None]]
    """Tap and bearer, by interface number."""


class Capture:
    """Appends to its file, which is whole after every `write`."""

    def __init__(self, path: Path, comment: str) -> None:
        self._path = path
        self._interfaces: dict[tuple[str, str | None], int] = {}
        self._sent: dict[tuple[Address, Address], int] = {}
        self._append(_block(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1) + _text_option(1, comment)))

    def write(self, observations: Iterable[Observation], epoch: float, comment: str = "") -> Span:
        """`epoch` is the Unix time at which the bench's clock read zero. The comment goes on the first packet."""
        blocks: list[bytes] = []
        frames: dict[tuple[object, ...], tuple[bytes, bytes, bytes]] = {}
        zero, options = round(epoch * 1e6), _text_option(1, comment) if comment else _END
        for tap, time, direction, source, destination, payload, bearer, transport in observations:
            key = tap, bearer, direction, source, destination, len(payload), transport
            if (frame := frames.get(key)) is None:
                if transport == "udp":
                    headers = udp_headers(source, destination, len(payload))
                else:
                    headers = self._tcp_headers(source, destination, payload)
                frame = _frame(self._interface(tap, bearer, blocks), headers, len(payload), direction, options)
                if transport == "udp" and options is _END:  # the packets of a stream of speech all have the same
                    frames[key] = frame
                options = _END
            stamp = zero + round(time * 1e6)
            blocks += frame[0], _STAMP.pack(stamp >> 32, stamp & 0xFFFFFFFF), frame[1], payload, frame[2]
        data = b"".join(blocks)
        return Span(self._append(data), len(data), list(self._interfaces))

    def _interface(self, tap: str, bearer: str | None, blocks: list[bytes]) -> int:
        """Its number. A new one is described in `blocks`."""
        if (tap, bearer) not in self._interfaces:
            self._interfaces[tap, bearer] = len(self._interfaces)
            name = _text_option(2, f"{tap}/{bearer}" if bearer else tap)
            blocks.append(_block(1, struct.pack("<HHI", _RAW_IP, 0, 0) + name))
        return self._interfaces[tap, bearer]

    def _append(self, data: bytes) -> int:
        """Returns where in the file it begins."""
        size = self._path.stat().st_size if self._path.exists() else 0
        try:
            with self._path.open("ab") as file:
                file.write(data)
        except OSError:
            with suppress(OSError):
                os.truncate(self._path, size)  # a full disk must not leave half a packet
            raise
        return size

    def _tcp_headers(self, source: Address, destination: Address, payload: bytes) -> bytes:
        # Taps see a stream's messages, not its segments, so the TCP header is made up around each.
        sequence = self._sent.get((source, destination), 1)
        self._sent[source, destination] = (sequence + len(payload)) & 0xFFFFFFFF
        return tcp_packet(source, destination, sequence, self._sent.get((destination, source), 1), payload)[:40]


def read_span(path: Path, span: Span, epoch: float) -> list[Observation]:
    """What was written, with times counted from `epoch`."""
    with path.open("rb") as file:
        file.seek(span.offset)
        data = file.read(span.size)
    observations, at = [], 0
    while at < len(data):
        kind, size, interface, high, low, length, _ = _PACKET_HEAD.unpack_from(data, at)
        if kind not in (1, 6) or size < _PACKET_HEAD.size:
            raise ValueError("not a block of our own")
        if kind == 6:
            packet, flags = data[at + 28 : at + 28 + length], at + 28 + length + -length % 4
            tap, bearer = span.interfaces[interface]
            ports, is_tcp = struct.unpack_from("!HH", packet, 20), packet[9] == TCP
            observations.append(
                Observation(
                    tap,
                    ((high << 32 | low) - round(epoch * 1e6)) / 1e6,
                    "in" if data.startswith(_FLAGS["in"], flags) else "out",
                    (socket.inet_ntoa(packet[12:16]), ports[0]),
                    (socket.inet_ntoa(packet[16:20]), ports[1]),
                    packet[40 if is_tcp else 28 :],
                    bearer,
                    "tcp" if is_tcp else "udp",
                )
            )
        at += size
    return observations
