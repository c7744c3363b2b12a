"""What a real Open5GS said and sent."""

import re
import struct

from testbed_drivers.open5gs.sniffer import parse_segment

from testbed.wire.diameter import message_size, parse_diameter
from testbed.wire.ip import TCP
from tests.support import shared_data

MME, PCRF, UE = "127.0.0.2", "127.0.0.9", "10.45.0.2"
IMSI = "001010123456780"


def log(name):
    """Without colours, as a driver is given it."""
    return re.sub(r"\x1b\[[0-9;]*m", "", shared_data(f"open5gs/{name}.log").read_text()).splitlines()


def packets(name):
    """The time and the IP packet of each frame."""
    data = shared_data(f"open5gs/pcap/{name}.pcap").read_bytes()
    assert data[:4] == bytes.fromhex("d4c3b2a1")
    at, found = 24, []
    while at < len(data):
        seconds, microseconds, size, _ = struct.unpack_from("<4I", data, at)
        found.append((seconds + microseconds / 1e6, data[at + 16 + 14 : at + 16 + size]))
        at += 16 + size
    return found


def diameter_messages(name, application):
    found = []
    for _, packet in packets(name):
        data = parse_segment(packet).payload if packet[9] == TCP else b""
        while size := message_size(data):
            found.append(parse_diameter(data[:size]))
            data = data[size:]
    return [message for message in found if message.application == application]
