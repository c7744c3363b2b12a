"""The same conversation gives the same findings however it was captured."""

import gzip
import json
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from testbed.record.errors import BadInput
from testbed.wire.mb2 import gtpu_packet
from tests.needs import needs
from tests.results.analysis.conversation import GROUP, IPV4, IPV6, Analysis, Conversation
from tests.wire import samples

ALICE, BOB = "sip:alice@example.org", "sip:bob@example.org"
WRAPPINGS = ["ethernet", "vlan", "cooked", "cooked-2", "raw", "loopback", "ip-in-ip", "gtp", "gtp-extension"]
WRAPPINGS += ["gtp-fragments", "fragments", "tcp", "ipv6", "ipv6-fragments", "pcapng"]


def check(path):
    found = Analysis(path)
    (call,) = found.calls
    assert (call.group, call.caller, call.setup_ms, sorted(call.participants)) == (GROUP, ALICE, 80, [ALICE, BOB])
    assert [(b.talker, b.access_ms, b.held_ms, b.speech_packets) for b in found.bursts] == [
        (ALICE, 12, 288, 10),
        (BOB, 12, 288, 10),
    ]
    assert [[(d.packets, d.transit_ms) for d in burst.deliveries] for burst in found.bursts] == [[(10, 3)]] * 2
    assert (found.violations, found.contents.unread, found.contents.damage) == ([], {}, None)
    return found


@pytest.fixture(scope="module")
def wrapped(tmp_path_factory):
    if not find_spec("scapy"):
        pytest.skip("scapy is not installed")
    job = {"folder": str(tmp_path_factory.mktemp("wrapped"))}
    for version, hosts in (("ipv4", IPV4), ("ipv6", IPV6)):
        job[version] = [(p.time, p.source, p.destination, p.payload.hex()) for p in Conversation(hosts).whole().packets]
    writer = Path(__file__).with_name("scapy_writer.py")
    subprocess.run([sys.executable, writer], input=json.dumps(job), text=True, check=True)
    return Path(job["folder"])


@pytest.fixture
def plain(tmp_path):
    return Conversation().whole().write(tmp_path / "plain.pcapng")


@pytest.mark.parametrize("name", WRAPPINGS)
def test_written_by_scapy(wrapped, name):
    check(wrapped / name)


def test_the_ladder_names_the_users(plain):
    rungs = [line.split()[2:] for line in check(plain).calls[0].ladder]
    assert rungs[0] == [ALICE, "->", "server", "INVITE"]
    assert ["server", "->", BOB, "RTP", "×10"] in rungs


def test_gzipped(plain):
    plain.write_bytes(gzip.compress(plain.read_bytes()))
    check(plain)


def test_rewritten_by_wireshark(plain, tmp_path):
    needs("editcap")
    subprocess.run(["editcap", "-F", "nsecpcap", plain, tmp_path / "nano"], check=True)
    subprocess.run(["editcap", "-F", "pcapng", tmp_path / "nano", tmp_path / "again"], check=True)
    check(tmp_path / "again")
    subprocess.run(["editcap", "-s", "96", plain, tmp_path / "snapped"], check=True)
    snapped = Analysis(tmp_path / "snapped")
    assert snapped.contents.unread == {"packets cut by the snapshot length": 6}
    assert [burst.access_ms for burst in snapped.bursts] == [12, 12]


def test_mb2_u_and_m1_with_and_without_sync(tmp_path):
    conversation = Conversation()
    for payload in (samples.MB2_U, gtpu_packet(1, samples.MB2_U), gtpu_packet(1, b"\x10" + bytes(10) + samples.MB2_U)):
        conversation.send(0, "server", "bob", 41000, payload)
    assert Analysis(conversation.write(tmp_path / "m1")).contents.messages == {"MCPT": 3}


def test_an_interface_for_each_direction(tmp_path):
    conversation = Conversation().whole()
    conversation.packets = [p._replace(tap=str(p.source[0] == IPV4["server"])) for p in conversation.packets]
    assert [burst.access_ms for burst in Analysis(conversation.write(tmp_path / "two")).bursts] == [12, 12]


def test_captures_joined_end_to_end_with_time_going_back(tmp_path):
    for _ in range(2):
        Conversation().whole().talk(20, "bob").write(tmp_path / "joined")
    found = Analysis(tmp_path / "joined")
    assert (found.contents.clock_steps, len(found.bursts), found.violations) == (1, 6, [])


@pytest.mark.parametrize("form", ["pcapng", "pcap", "gzip"])
def test_a_capture_cut_anywhere_gives_what_came_before(wrapped, plain, form):
    data = (wrapped / "raw" if form == "pcap" else plain).read_bytes()
    data = gzip.compress(data, 0) if form == "gzip" else data
    counts = []
    for size in range(1001, len(data), 202):
        plain.write_bytes(data[:size])
        found = Analysis(plain)
        assert found.violations == []
        counts.append((found.contents.packets, len(found.bursts), found.contents.damage))
    assert counts == sorted(counts, key=lambda count: count[:2])
    assert counts[-1][1:] == (2, "the file is cut short")


def test_damage_stops_the_reading_and_is_named(plain):
    data = plain.read_bytes()
    plain.write_bytes(data + b"\6\0\0\0\xfc\xff\xff\x7f" + data)
    found = Analysis(plain)
    assert (len(found.bursts), found.contents.damage) == (2, "the file is damaged: a block claims 2147483644 octets")


@pytest.mark.parametrize(
    ("data", "cause"),
    [(None, "No such file"), (b"", "empty"), (b"time,event\n", "not a pcap"), (b"\xd4\xc3\xb2\xa1", "cut short")],
)
def test_a_file_with_no_packet_is_refused(tmp_path, data, cause):
    if data is not None:
        (tmp_path / "file").write_bytes(data)
    with pytest.raises(BadInput, match=cause):
        Analysis(tmp_path / "file")
