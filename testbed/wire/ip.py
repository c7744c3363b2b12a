"""IPv4 with UDP or TCP, as far as the emulated network, MB2-U and captures need it."""

import socket
import struct
from functools import lru_cache

from testbed.record.errors import WireError
from testbed.record.observation import Address

TCP, UDP = 6, 17
MAX_UDP_PAYLOAD = 65507
MAX_MESSAGE = 65000
"""Of SIP and Diameter, read or built: with any of our headers around it, it fits one IP packet."""
_UDP_HEADERS = struct.Struct("!B5xHxB2x4s4sHHH2x")


@lru_cache(maxsize=4096)
def is_multicast(host: str) -> bool:
    if ":" in host:
        return host.lower().startswith("ff") and host.index(":") == 4
    return 224 <= int(host.partition(".")[0]) <= 239


def checksum(data: bytes) -> int:
    # The ones' complement sum of 16-bit words is the whole number modulo 0xFFFF.
    return -int.from_bytes(data + b"\0" * (len(data) & 1)) % 0xFFFF


def _ipv4_header(source: str, destination: str, protocol: int, size: int) -> bytes:
    if 20 + size > 0xFFFF:
        raise WireError(f"{size} octets do not fit an IP packet")
    front = struct.pack("!BBHHHBB", 0x45, 0, 20 + size, 0, 0x4000, 64, protocol)
    hosts = socket.inet_aton(source) + socket.inet_aton(destination)
    return front + checksum(front + hosts).to_bytes(2) + hosts


@lru_cache(maxsize=4096)
def udp_headers(source: Address, destination: Address, size: int) -> bytes:
    """IP and UDP, for a payload of this size."""
    header = _ipv4_header(source[0], destination[0], UDP, 8 + size)
    return header + struct.pack("!HHHH", source[1], destination[1], 8 + size, 0)


def udp_packet(source: Address, destination: Address, payload: bytes) -> bytes:
    """A whole IP packet, without the optional UDP checksum."""
    return udp_headers(source, destination, len(payload)) + payload


def tcp_packet(source: Address, destination: Address, sequence: int, ack: int, payload: bytes) -> bytes:
    front = struct.pack("!HHIIBBH", source[1], destination[1], sequence, ack, 0x50, 0x18, 0xFFFF)
    header = _ipv4_header(source[0], destination[0], TCP, 20 + len(payload))
    pseudo = header[12:] + struct.pack("!HH", TCP, 20 + len(payload))
    return header + front + checksum(pseudo + front + payload).to_bytes(2) + b"\0\0" + payload


@lru_cache(maxsize=4096)
def _parse_udp_headers(headers: bytes) -> tuple[Address, Address, int]:
    first, fragment, protocol, source, destination, from_port, to_port, size = _UDP_HEADERS.unpack(headers)
    if first != 0x45 or protocol != UDP or fragment & 0x3FFF or size < 8:
        raise WireError("not a whole IPv4 UDP datagram")
    return (socket.inet_ntoa(source), from_port), (socket.inet_ntoa(destination), to_port), size


def parse_udp(packet: bytes) -> tuple[Address, Address, bytes]:
    """Source, destination and payload of an IPv4 packet that has no options."""
    if len(packet) < 28:
        raise WireError("too short for an IPv4 UDP datagram")
    source, destination, size = _parse_udp_headers(packet[:28])
    if len(packet) < 20 + size:
        raise WireError("UDP datagram is cut short")
    return source, destination, packet[28 : 20 + size]
