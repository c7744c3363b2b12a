import socket

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import ICMP, IP, TCP, UDP
from scapy.utils import checksum
from testbed_drivers.emulated.scheduler import PRIORITY
from testbed_drivers.netns import packets

from testbed.bench.settings import Radio

addresses = st.ip_addresses(v=4).map(str)
ports = st.integers(1, 65535)


@given(addresses, addresses, st.sampled_from([UDP, TCP]), ports, st.binary(max_size=200))
def test_an_offloaded_checksum_is_finished_as_scapy_computes_it(source, destination, transport, port, payload):
    right = bytes(IP(src=source, dst=destination) / transport(sport=port, dport=9) / payload)
    at = 26 if transport is UDP else 36
    pseudo_header = right[12:20] + bytes((0, right[9])) + (len(right) - 20).to_bytes(2)
    offloaded = right[:at] + (checksum(pseudo_header) ^ 0xFFFF).to_bytes(2) + right[at + 2 :]
    finished = packets.finish_checksum(offloaded)
    assert checksum(pseudo_header + finished[20:]) == 0
    assert finished[at : at + 2] != b"\0\0"  # which in UDP would mean no checksum
    assert (finished[:at], finished[at + 2 :]) == (right[:at], right[at + 2 :])


@given(addresses, st.integers(0, 255), st.sampled_from(sorted(packets.MARKS)), st.binary(max_size=50))
def test_marking_changes_only_the_code_point(source, tos, bearer, payload):
    def packet(tos):
        return bytes(IP(src=source, dst="10.45.0.2", tos=tos) / UDP() / payload)

    assert packets.marked(packet(tos), bearer) == packet(packets.MARKS[bearer])


def test_every_bearer_of_the_model_has_its_own_mark():
    assert {f"qci{qci}" for qci in (*PRIORITY, Radio().qci)} | {"mbms"} == set(packets.MARKS)
    assert len(set(packets.MARKS.values()) - {0}) == len(packets.MARKS)


def test_an_echo_request_is_what_scapy_builds():
    expected = IP(src="192.0.2.1", dst="10.45.0.2", id=0, flags="DF") / ICMP(id=7)
    assert packets.echo_request("192.0.2.1", "10.45.0.2", 7) == bytes(expected)


def test_only_a_reply_to_a_probe_is_taken_for_one():
    header = IP(src="10.45.0.2", dst="192.0.2.1")
    assert packets.echo_reply(bytes(header / ICMP(type=0, id=7))) == ("10.45.0.2", 7)
    for other in (ICMP(type=8, id=7), ICMP(type=0, id=7) / b"a user's ping", UDP(sport=0)):
        assert packets.echo_reply(bytes(header / other)) is None


@pytest.mark.parametrize("padding", [0, 18])
def test_ethernet_padding_is_cut_off(padding):
    packet = bytes(IP(src="192.0.2.1", dst="10.45.0.2") / UDP())
    assert packets.whole(packet + bytes(padding)) == packet


@given(st.binary(max_size=60), st.integers(0, 60), st.sampled_from([1, 6, 17]))
def test_whatever_passes_for_a_packet_can_be_handled(rest, size, protocol):
    for frame in (rest, b"\x45\0" + size.to_bytes(2) + bytes(5) + bytes([protocol]) + rest):
        if packet := packets.whole(frame):
            handled = packets.marked(packets.finish_checksum(packet), "mbms")
            assert len(handled) == int.from_bytes(frame[2:4])
            assert socket.inet_aton(packets.destination_of(handled)) == frame[16:20]
            packets.echo_reply(packet)
