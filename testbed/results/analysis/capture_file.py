"""Reading pcap and pcapng as a stream, up to the first damage."""

import gzip
import re
import struct
import zlib
from collections.abc import Iterator
from io import BufferedIOBase
from pathlib import Path
from typing import NamedTuple

from testbed.record.errors import BadInput
from testbed.record.observation import Direction

LARGEST_BLOCK = 1 << 24
MOST_INTERFACES = 1 << 16

_PCAP_TICKS = {0xA1B2C3D4: 10**6, 0xA1B23C4D: 10**9}
_SECTION = b"\x0a\x0d\x0d\x0a"
_BYTE_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6
_COMMENT, _NAME, _FLAGS, _RESOLUTION, _OFFSET = 1, 2, 2, 9, 14
_CHUNK = 1 << 18


class Interface(NamedTuple):
    tap: str
    bearer: str | None
    link_type: int
    ticks: int
    """In a second."""
    offset: int = 0
    """Seconds to add."""


Frame = tuple[Interface, float, Direction, bytes]
"""The time is in seconds from the first frame."""


class _Damage(Exception):
    pass


class CaptureFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.start: float | None = None
        """Unix time of the first frame."""
        self.radio: str | None = None
        """The radio label, which only the testbed's own captures have."""
        self.damage: str | None = None
        """Why the reading stopped early."""
        self.untimed = 0
        self._zero = 0

    def frames(self) -> Iterator[Frame]:
        try:
            with self.path.open("rb") as file:
                yield from self._frames(gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file)
        except OSError as error:
            raise BadInput(f"{self.path}: {error.strerror}") from None

    def _frames(self, file: BufferedIOBase) -> Iterator[Frame]:
        try:
            magic = file.read(4)
            if magic == _SECTION:
                yield from self._pcapng(file, magic)
            elif len(magic) == 4 and (orders := [o for o in "<>" if struct.unpack(o + "I", magic)[0] in _PCAP_TICKS]):
                yield from self._pcap(file, orders[0], _PCAP_TICKS[struct.unpack(orders[0] + "I", magic)[0]])
            else:
                raise BadInput(f"{self.path}: " + ("not a pcap or pcapng file" if magic else "the file is empty"))
        except EOFError:
            self.damage = "the file is cut short"
        except (_Damage, struct.error, zlib.error, gzip.BadGzipFile) as error:
            self.damage = f"the file is damaged: {'a block is too short' if isinstance(error, struct.error) else error}"

    def _time(self, stamp: int, interface: Interface) -> float:
        # In whole nanoseconds until the start is taken off, since a float cannot hold them beside Unix time.
        nanoseconds = stamp * 10**9 // interface.ticks + interface.offset * 10**9
        if self.start is None:
            self.start, self._zero = nanoseconds / 1e9, nanoseconds
        return (nanoseconds - self._zero) / 1e9

    def _pcap(self, file: BufferedIOBase, order: str, ticks: int) -> Iterator[Frame]:
        link_type = struct.unpack(order + "16xI", _exactly(file, 20))[0] & 0xFFFF
        interface, header = Interface("interface 0", None, link_type, ticks), struct.Struct(order + "III4x")
        while head := file.read(16):
            if len(head) < 16:
                raise EOFError
            seconds, fraction, size = header.unpack(head)
            if size > LARGEST_BLOCK:
                raise _Damage(f"a packet claims {size} octets")
            yield interface, self._time(seconds * ticks + fraction, interface), "in", _exactly(file, size)

    def _pcapng(self, file: BufferedIOBase, front: bytes) -> Iterator[Frame]:
        interfaces: list[Interface] = []
        packet_header, outbound = struct.Struct(""), b""
        for order, kind, block in _blocks(file, front):
            if kind in (_PACKET, _OLD_PACKET):
                number, high, low, size = packet_header.unpack_from(block)
                if kind == _OLD_PACKET:
                    number = struct.unpack_from(order + "H", block, 8)[0]
                if number >= len(interfaces) or 32 + size > len(block):
                    raise _Damage("a packet has no interface, or runs past its block")
                interface = interfaces[number]
                # Only our own captures' directions are used, and there the flags are the first option.
                direction: Direction = "out" if block.startswith(outbound, 28 + size + -size % 4) else "in"
                yield interface, self._time(high << 32 | low, interface), direction, block[28 : 28 + size]
            elif kind == _INTERFACE:
                if len(interfaces) == MOST_INTERFACES:
                    raise _Damage(f"it has more than {MOST_INTERFACES} interfaces")
                interfaces.append(self._interface(order, block, len(interfaces)))
            elif kind == _SIMPLE_PACKET:
                self.untimed += 1
            elif block.startswith(_SECTION):
                interfaces = []
                packet_header, outbound = struct.Struct(order + "8x4I"), struct.pack(order + "HHI", _FLAGS, 4, 2)
                if label := re.search(rb"; radio: (\w+)$", _options(order, block[24:-4]).get(_COMMENT, b"")):
                    self.radio = label[1].decode()

    def _interface(self, order: str, block: bytes, number: int) -> Interface:
        options = _options(order, block[16:-4])
        name = options.get(_NAME, b"").rstrip(b"\0")[:200].decode(errors="replace")
        if self.radio:
            tap, _, bearer = name.partition("/")
        else:  # merged captures may have an eth0 from each of two hosts
            tap, bearer = f"interface {number}" + (f" ({name})" if name else ""), ""
        exponent = (options.get(_RESOLUTION) or b"\6")[0]
        ticks = 2 ** (exponent & 0x7F) if exponent & 0x80 else 10**exponent
        offset = struct.unpack(order + "q", options.get(_OFFSET, bytes(8)))[0]
        return Interface(tap, bearer or None, struct.unpack_from(order + "H", block, 8)[0], ticks, offset)


def _exactly(file: BufferedIOBase, size: int) -> bytes:
    data = file.read(size)
    if len(data) < size:
        raise EOFError
    return data


def _blocks(file: BufferedIOBase, data: bytes) -> Iterator[tuple[str, int, bytes]]:
    """Byte order, type and the whole of each pcapng block."""
    order, header = "", struct.Struct("")
    # `read1` gives up what it has before it meets the end of a compressed file that is cut short.
    while more := file.read1(_CHUNK):
        data, at = data + more, 0
        while at + 12 <= len(data):
            if data.startswith(_SECTION, at):
                if not (order := _BYTE_ORDERS.get(data[at + 8 : at + 12], "")):
                    raise _Damage("a section has no byte order")
                header = struct.Struct(order + "II")
            kind, size = header.unpack_from(data, at)
            if size % 4 or not 12 <= size <= LARGEST_BLOCK:
                raise _Damage(f"a block claims {size} octets")
            block = data[at : at + size]
            if len(block) < size:
                break
            if block[4:8] != block[-4:]:
                raise _Damage("a block's two lengths differ")
            yield order, kind, block
            at += size
        data = data[at:]
    if data:
        raise EOFError


def _options(order: str, data: bytes) -> dict[int, bytes]:
    options, at = {}, 0
    while at + 4 <= len(data):
        code, size = struct.unpack_from(order + "HH", data, at)
        options[code] = data[at + 4 : at + 4 + size]
        at += 4 + size + -size % 4
    return options
