"""Wraps packets in many ways with scapy, whose licence (GPL-2.0-only) keeps it in this process of its own.

Reads `{"folder": ..., "ipv4": PACKETS, "ipv6": PACKETS}`, a packet being `[time, source, destination, hex]`.
"""

import json
import sys

from scapy.contrib.gtp import GTP_U_Header, GTPPDUSessionContainer
from scapy.layers.inet import IP, TCP, UDP, fragment
from scapy.layers.inet6 import IPv6, IPv6ExtHdrDestOpt, IPv6ExtHdrFragment, fragment6
from scapy.layers.l2 import CookedLinux, CookedLinuxV2, Dot1AD, Dot1Q, Ether, Loopback
from scapy.utils import RawPcapWriter, wrpcapng

ETHERNET = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
OUTER = ETHERNET / IP(src="192.0.2.50", dst="192.0.2.51")
S1_U = OUTER / UDP(sport=2152, dport=2152)
sent = {}


def segments(ip):
    """SIP in small TCP segments: out of order, one sent twice, and with a sequence number that wraps."""
    if ip.sport != 5060:
        return [ETHERNET / ip]
    data, start = b"\r\n\r\n" + bytes(ip[UDP].payload), sent.get((ip.src, ip.dst), 2**32 - 300)
    sent[ip.src, ip.dst] = start + len(data)
    front = ETHERNET / IP(src=ip.src, dst=ip.dst)
    first, *rest = (
        front / TCP(sport=5060, dport=5060, flags="PA", seq=(start + at) % 2**32) / data[at : at + 90]
        for at in range(0, len(data), 90)
    )
    return [first, *reversed(rest), first]


def ipv6_fragments(ip):
    packet = IPv6(src=ip.src, dst=ip.dst) / IPv6ExtHdrDestOpt() / IPv6ExtHdrFragment(id=len(ip)) / ip[UDP]
    return fragment6(packet, 200)[::-1]


WRAPPINGS = {
    "ethernet": (1, lambda ip: [bytes(ETHERNET / ip) + bytes(4)]),
    "vlan": (1, lambda ip: [ETHERNET / Dot1AD() / Dot1Q() / ip]),
    "cooked": (113, lambda ip: [CookedLinux() / ip]),
    "cooked-2": (276, lambda ip: [CookedLinuxV2() / ip]),
    "raw": (101, lambda ip: [ip]),
    "loopback": (108, lambda ip: [Loopback() / ip]),
    "ip-in-ip": (1, lambda ip: [OUTER / ip]),
    "gtp": (1, lambda ip: [S1_U / GTP_U_Header(teid=5) / ip]),
    "gtp-extension": (1, lambda ip: [S1_U / GTP_U_Header(teid=5) / GTPPDUSessionContainer(type=1) / ip]),
    "gtp-fragments": (1, lambda ip: fragment(S1_U / GTP_U_Header(teid=5, S=1) / ip, 200)),
    "fragments": (101, lambda ip: fragment(ip, 200)[::-1]),
    "tcp": (1, segments),
    "ipv6": (1, lambda ip: [ETHERNET / ip]),
    "ipv6-fragments": (101, ipv6_fragments),
}


def main():
    job = json.load(sys.stdin)
    packets = {
        version: [
            (time, layer(src=source[0], dst=to[0]) / UDP(sport=source[1], dport=to[1]) / bytes.fromhex(data))
            for time, source, to, data in job[version]
        ]
        for version, layer in (("ipv4", IP), ("ipv6", IPv6))
    }
    for number, (name, (link_type, wrap)) in enumerate(WRAPPINGS.items()):
        nano, order = bool(number & 1), "<>"[number >> 1 & 1]
        with RawPcapWriter(f"{job['folder']}/{name}", link_type, endianness=order, nano=nano) as writer:
            writer.write_header(None)
            for time, ip in packets["ipv6" if name.startswith("ipv6") else "ipv4"]:
                for frame in wrap(ip):
                    fraction = round(time % 1 * 10 ** (9 if nano else 6))
                    writer.write_packet(bytes(frame), sec=1_700_000_000 + int(time), usec=fraction)
    frames = [ETHERNET / ip for _, ip in packets["ipv4"]]
    for frame, (time, _) in zip(frames, packets["ipv4"], strict=True):
        frame.time = 1000 + time + 5e-7  # it rounds down
    wrpcapng(f"{job['folder']}/pcapng", frames)


if __name__ == "__main__":
    main()
