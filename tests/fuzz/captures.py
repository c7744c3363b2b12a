"""`testbed analyse`, from a file's bytes to both of its outputs."""

import io
import struct
import tempfile
from pathlib import Path

from testbed.results.analysis.analyser import analyse
from testbed.results.analysis.output import Findings
from testbed.wire.control import Kind
from testbed.wire.ip import tcp_packet, udp_packet
from testbed.wire.mb2 import gtpu_packet
from tests.results.analysis.conversation import FLOOR, Conversation
from tests.wire import samples


def read_capture(data):
    with tempfile.NamedTemporaryFile() as file, Findings() as findings:
        file.write(data)
        file.flush()
        contents = analyse(Path(file.name), findings.add)
        findings.write_text(contents, io.StringIO())
        findings.write_json(contents, io.StringIO())


def _pcapng(conversation):
    with tempfile.TemporaryDirectory() as folder:
        return conversation.write(Path(folder, "seed")).read_bytes()


def _pcap(*packets):
    frames = [bytes(12) + b"\x81\0\0\1\x08\0" + packet for packet in packets]
    records = (struct.pack("<4I", time, 0, len(frame), len(frame)) + frame for time, frame in enumerate(frames))
    return struct.pack("<IHH4I", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1) + b"".join(records)


def _every_control():
    conversation = Conversation()
    for time, message in enumerate([*samples.CONTROLS.values(), samples.broadcast_setup("v=0")]):
        conversation.send(time, "server", "bob", FLOOR, message.to_bytes())
    return conversation


_ENDS = ("192.0.2.1", 5060), ("192.0.2.2", 5060)
_INVITE = samples.SIP_MESSAGES[0].to_bytes()
_IPV6 = bytes.fromhex("60000000 00202c40") + bytes(32) + bytes.fromhex("11000001 00000007") + bytes(24)
CAPTURES = [
    _pcapng(Conversation().set_up().grant(1, "alice").speak(2, "alice", 2).floor(3, "alice", Kind.FLOOR_RELEASE)),
    _pcapng(_every_control()),
    _pcap(tcp_packet(*_ENDS, 100, 0, _INVITE[:99]), tcp_packet(*_ENDS, 199, 0, _INVITE[99:] + samples.AAR.to_bytes())),
    _pcap(udp_packet(*_ENDS, gtpu_packet(1, samples.MB2_U)), _IPV6),
]
