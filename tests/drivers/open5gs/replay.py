"""Run inside the core's namespace: a captured attach on S11, an AAR that the PCRF refuses, and one packet of speech."""

import socket
import struct

from testbed_drivers.open5gs.files import inner
from testbed_drivers.open5gs.sniffer import parse_segment

from testbed.wire import diameter, gtpc, rx
from testbed.wire.ip import UDP, udp_packet
from tests.drivers.open5gs.captured import MME, UE, diameter_messages, packets

CORE, SGWC, SGWU, DEFAULT_BEARER_TEID = "192.0.2.1", "127.0.0.3", "127.0.0.6", 0x1B7


def send(source, destination, payload):
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        sender.bind((source, 0))
        sender.sendto(payload, destination)


def main():
    ours = {MME: inner("mme"), SGWC: SGWC}
    for segment in (parse_segment(packet) for _, packet in packets("attach-static-qci65")[:14]):
        if segment.protocol == UDP and {segment.source[0], segment.destination[0]} == {MME, SGWC}:
            payload = segment.payload.replace(socket.inet_aton(MME), socket.inet_aton(ours[MME]))
            send(ours[segment.source[0]], (ours[segment.destination[0]], gtpc.PORT), payload)

    with socket.create_connection((CORE, diameter.PORT)) as pcrf:
        for request in (
            diameter_messages("rx-audio-bearer", 0)[0],
            diameter_messages("rx-audio-bearer", rx.APPLICATION)[0],
        ):
            pcrf.sendall(request.to_bytes())
            pcrf.recv(4096)
        speech = udp_packet((UE, 38000), ("192.0.2.12", 50000), bytes([0x80, 96]) + bytes(40))
        send("127.0.1.1", (SGWU, 2152), struct.pack("!BBHI", 0x30, 0xFF, len(speech), DEFAULT_BEARER_TEID) + speech)


if __name__ == "__main__":
    main()
