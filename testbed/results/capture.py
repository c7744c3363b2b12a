"""Observations as pcapng. Each tap and bearer is an interface, and each packet carries its direction."""

import struct
from collections.abc import Iterable
from pathlib import Path

from testbed.record.observation import Address, Observation
from testbed.wire.ip import tcp_packet, udp_packet

_RAW_IP = 101
_PACKET_HEAD = struct.Struct("<7I")
_FLAGS = {"in": struct.pack("<HHII", 2, 4, 1, 0), "out": struct.pack("<HHII", 2, 4, 2, 0)}


def _block(kind: int, body: bytes) -> bytes:
    size = struct.pack("<I", len(body) + 12)
    return struct.pack("<I", kind) + size + body + size


def _text_option(code: int, text: str) -> bytes:
    raw = text.encode()
    return struct.pack("<HH", code, len(raw)) + raw + bytes(-len(raw) % 4) + bytes(4)


class Capture:
    """Appends to its file, which is whole after every `write`."""

    def __init__(self, path: Path, comment: str) -> None:
        self._path = path
        self._interfaces: dict[tuple[str, str | None], int] = {}
        self._sent: dict[tuple[Address, Address], int] = {}
        with path.open("ab") as file:
            file.write(_block(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1) + _text_option(1, comment)))

    def write(self, observations: Iterable[Observation], epoch: float) -> None:
        """`epoch` is the Unix time at which the bench's clock read zero."""
        blocks = []
        for tap, time, direction, source, destination, payload, bearer, transport in observations:
            interface = self._interfaces.get((tap, bearer))
            if interface is None:
                interface = self._interfaces[tap, bearer] = len(self._interfaces)
                name = _text_option(2, f"{tap}/{bearer}" if bearer else tap)
                blocks.append(_block(1, struct.pack("<HHI", _RAW_IP, 0, 0) + name))
            packet = (
                udp_packet(source, destination, payload)
                if transport == "udp"
                else self._tcp(source, destination, payload)
            )
            stamp, pad = round((epoch + time) * 1e6), -len(packet) % 4
            size = 44 + len(packet) + pad
            head = _PACKET_HEAD.pack(6, size, interface, stamp >> 32, stamp & 0xFFFFFFFF, len(packet), len(packet))
            blocks += head, packet, bytes(pad), _FLAGS[direction], head[4:8]
        with self._path.open("ab") as file:
            file.write(b"".join(blocks))

    def _tcp(self, source: Address, destination: Address, payload: bytes) -> bytes:
        # Taps see a stream's messages, not its segments, so the TCP header is made up around each.
        sequence = self._sent.get((source, destination), 1)
        self._sent[source, destination] = (sequence + len(payload)) & 0xFFFFFFFF
        return tcp_packet(source, destination, sequence, self._sent.get((destination, source), 1), payload)
