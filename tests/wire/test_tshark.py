"""Our packets, as Wireshark reads them."""

import json
import subprocess
from importlib.resources import files

import pytest

from testbed.record.observation import Observation
from testbed.results.capture import Capture
from testbed.wire import mbms_control
from testbed.wire.control import Control, Kind
from tests.needs import needs
from tests.support import command
from tests.wire import samples
from tests.wire.samples import ALICE, FIRE

FAULTS = "_ws.malformed or _ws.expert.severity == error"
DISSECTOR = ("-X", f"lua_script:{files('testbed.wire') / 'mcptt.lua'}")


@pytest.fixture(scope="module", autouse=True)
def wireshark():
    needs("tshark")


def tshark(capture, *options):
    done = subprocess.run(["tshark", "-n", "-r", capture, *options], capture_output=True, text=True, check=True)
    assert "Lua" not in done.stderr
    return done.stdout


def test_quickstart_holds_every_protocol_and_nothing_malformed(tmp_path):
    assert command("run", "quickstart", "--trials", 2, "--out", tmp_path / "run").returncode == 0
    captures = list((tmp_path / "run").rglob("*.pcapng"))
    (tmp_path / "all.pcapng").write_bytes(b"".join(capture.read_bytes() for capture in captures))
    names = ["sip.Method", "rtcp.app.name", "rtp.p_type", "diameter.applicationId"]
    columns = [option for name in names for option in ("-e", name)]
    # Broadcast media is in no SDP offer, so RTP has to be known by its looks.
    options = ("--enable-heuristic", "rtp_udp", "-o", "ip.check_checksum:TRUE", "-o", "tcp.check_checksum:TRUE")
    rows = tshark(tmp_path / "all.pcapng", *options, "-T", "fields", *columns).splitlines()
    methods, apps, payload_types, applications = map(set, zip(*(row.split("\t") for row in rows), strict=True))
    assert {"REGISTER", "INVITE"} <= methods
    assert {"MCPT", "MCMC"} <= apps
    assert payload_types - {""}
    assert "16777335" in applications
    assert tshark(tmp_path / "all.pcapng", *options, *DISSECTOR, "-Y", FAULTS) == ""


@pytest.fixture(scope="module")
def dissected(tmp_path_factory):
    payloads = {name: message.to_bytes() for name, message in samples.CONTROLS.items()} | {
        "broadcast-setup": samples.broadcast_setup("v=0").to_bytes(),
        "accent": Control.of(Kind.BROADCAST_RELEASE, 1, (99, b"?"), (0, b""), mbms_control.GROUP("équipe")).to_bytes(),
        "short-value": Control.of(Kind.CONVERSATION_STARTED, 1, (0, b"\x12\0\0")).to_bytes(),
        "overrun": samples.CONTROLS["unmap-group-to-bearer"].to_bytes().replace(b"\2\x14", b"\2\x40"),
    }
    path, ends = tmp_path_factory.mktemp("lua") / "control.pcapng", (("192.0.2.1", 40003), ("239.1.1.2", 40003))
    Capture(path, "").write([Observation("ue", 0, "in", *ends, payload) for payload in payloads.values()], 0)
    packets = json.loads(tshark(path, *DISSECTOR, "-T", "json"))

    def flat(tree):
        for key, value in tree.items():
            yield from flat(value) if isinstance(value, dict) else [(key, value)]

    return {name: dict(flat(packet)) for name, packet in zip(payloads, packets, strict=True)}


@pytest.mark.parametrize(
    ("name", "protocol", "fields"),
    [
        ("connect", "mcpc", {"message": "0", "session": f"{FIRE};callid=7f3a", "group": FIRE, "inviting_user": ALICE}),
        ("disconnect-with-cause", "mcpc", {"message": "1", "wants_ack": "1", "reason_cause": "7"}),
        ("acknowledge-busy", "mcpc", {"message": "2", "wants_ack": "0", "reason_code": "1"}),
        ("map-group-to-bearer", "mcmc", {"address": "239.1.1.2", "media_port": "40002", "floor_port": "40003"}),
        (
            "map-group-to-bearer-ipv6-one-port",
            "mcmc",
            {"address6": "ff15::2", "media_port": "40002", "floor_port": None},
        ),
        ("unmap-group-to-bearer", "mcmc", {"message": "1", "group": FIRE}),
        (
            "broadcast-setup",
            "xmcb",
            {"call_id": "7f3a", "key_id": "16909060", "sdp": "v=0", "tmgi": "00:00:01:00:f1:10"},
        ),
        ("accent", "xmcb", {"message": "1", "group": "équipe", "unknown": "63:01:3f"}),
    ],
)
def test_the_dissector_shows_the_fields(dissected, name, protocol, fields):
    assert {field: dissected[name].get(f"{protocol}.{field}") for field in fields} == fields


def test_only_broken_messages_are_marked(dissected):
    marked = {
        name: fields["_ws.expert.message"] for name, fields in dissected.items() if "_ws.expert.message" in fields
    }
    marked.pop("unicast-media-resume", None)  # Wireshark 4.0 does not know field 24
    assert marked == {"short-value": "Field is cut short", "overrun": "Field is cut short"}
