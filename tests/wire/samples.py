"""A message of each sort, built by us. Those named after a shared vector must equal it."""

from testbed.wire import amr, diameter, floor, mb2, mbms_control, rx, session_control
from testbed.wire.bodies import (
    Affiliation,
    Announcement,
    ListeningStatus,
    McpttInfo,
    Progress,
    presence,
    resource_list,
    resource_list_notification,
)
from testbed.wire.control import Control, Kind
from testbed.wire.diameter import Diameter, avps
from testbed.wire.ip import udp_packet
from testbed.wire.mcptt_sip import FEATURE_TAGS, reason
from testbed.wire.multipart import SDP, Part, pack_parts
from testbed.wire.rtp import Rtp
from testbed.wire.sdp import Media, Sdp
from testbed.wire.sip import SipMessage

UE, SERVER, TALKER = 0x11111111, 0x22222222, 0x0A0B0C0D
ALICE, FIRE = "sip:alice@example.org", "sip:fire@example.org"
TMGI = mbms_control.make_tmgi(1, "001", "01")
QUEUEING = floor.INDICATOR(floor.Indicator.NORMAL | floor.Indicator.QUEUEING)
SESSION = session_control.SESSION_IDENTITY(f"{FIRE};callid=7f3a")
GROUP = mbms_control.GROUP(FIRE)

OFFER = Sdp(
    "198.51.100.7",
    (
        Media("audio", "198.51.100.7", 20000, "RTP/AVP", ("96",), ("rtpmap:96 AMR-WB/16000", "fmtp:96 octet-align=1")),
        Media("application", "239.1.1.1", 20002, "udp", ("MCPTT",), ("fmtp:MCPTT mc_queueing;mc_priority=5",)),
    ),
)

CONTROLS = {
    "floor-request": Control.of(Kind.FLOOR_REQUEST, UE, floor.PRIORITY(5), QUEUEING),
    "floor-granted-ack-required": Control.of(
        Kind.FLOOR_GRANTED, SERVER, floor.DURATION(30), floor.SSRC(TALKER), floor.PRIORITY(5), QUEUEING, wants_ack=True
    ),
    "floor-taken-system-call": Control.of(
        Kind.FLOOR_TAKEN,
        SERVER,
        floor.GRANTED_PARTY(ALICE),
        floor.MAY_REQUEST(0),
        floor.SEQUENCE(65535),
        floor.INDICATOR(floor.Indicator.SYSTEM),
        floor.SSRC(TALKER),
    ),
    "floor-deny": Control.of(
        Kind.FLOOR_DENY, SERVER, floor.REJECT_CAUSE(floor.DenyCause.ANOTHER_CLIENT_TALKS), QUEUEING
    ),
    "floor-release": Control.of(Kind.FLOOR_RELEASE, UE, QUEUEING),
    "floor-idle": Control.of(Kind.FLOOR_IDLE, SERVER, floor.SEQUENCE(2), QUEUEING),
    "floor-revoke-pre-empted": Control.of(
        Kind.FLOOR_REVOKE, SERVER, floor.REJECT_CAUSE(floor.RevokeCause.PRE_EMPTED), QUEUEING
    ),
    "floor-queue-position-request": Control.of(Kind.QUEUE_POSITION_REQUEST, UE),
    "floor-queue-position-info": Control.of(Kind.QUEUE_POSITION_INFO, SERVER, floor.QUEUE_INFO((1, 5)), QUEUEING),
    "floor-ack": Control.of(Kind.FLOOR_ACK, UE, floor.SOURCE(floor.Source.PARTICIPANT), floor.ACKED_TYPE(1)),
    "unicast-media-resume": Control.of(
        Kind.MEDIA_FLOW_CONTROL, UE, floor.USER_ID("sip:bob@example.org"), floor.MEDIA_FLOW(floor.MEDIA_RESUME)
    ),
    "connect": Control.of(
        Kind.CONNECT,
        SERVER,
        SESSION,
        session_control.GROUP(FIRE),
        session_control.MEDIA_STREAMS((1, 2)),
        session_control.INVITING_USER(ALICE),
        wants_ack=True,
    ),
    "disconnect-with-cause": Control.of(
        Kind.DISCONNECT, SERVER, SESSION, session_control.REASON_CAUSE(7), wants_ack=True
    ),
    "acknowledge-busy": Control.of(Kind.ACKNOWLEDGE, UE, session_control.REASON_CODE(session_control.Reason.BUSY)),
    "map-group-to-bearer": Control.of(
        Kind.CONVERSATION_STARTED,
        SERVER,
        GROUP,
        mbms_control.TMGI(TMGI),
        mbms_control.SUBCHANNEL(mbms_control.Subchannel("239.1.1.2", 40002, 40003)),
    ),
    "map-group-to-bearer-ipv6-one-port": Control.of(
        Kind.CONVERSATION_STARTED,
        SERVER,
        GROUP,
        mbms_control.TMGI(TMGI),
        mbms_control.SUBCHANNEL(mbms_control.Subchannel("ff15::2", 40002, None)),
    ),
    "unmap-group-to-bearer": Control.of(Kind.CONVERSATION_ENDED, SERVER, GROUP),
    "broadcast-release": Control.of(Kind.BROADCAST_RELEASE, SERVER, mbms_control.CALL_ID("7f3a"), GROUP),
}


def broadcast_setup(sdp):
    return Control.of(
        Kind.BROADCAST_SETUP,
        SERVER,
        mbms_control.CALL_ID("7f3a"),
        GROUP,
        mbms_control.CALLER(ALICE),
        mbms_control.CALL_PRIORITY(5),
        mbms_control.MAY_REQUEST(1),
        mbms_control.INDICATOR(floor.Indicator.NORMAL),
        mbms_control.ENCRYPTION((mbms_control.AES_CM_128_HMAC_SHA1_80, 0x01020304)),
        mbms_control.SDP(sdp),
        mbms_control.TMGI(TMGI),
    )


def _gcs_action(number, flags, host, *more):
    front = (
        diameter.SESSION_ID(f"as.example.org;1;{number}"),
        diameter.AUTH_APPLICATION_ID(mb2.APPLICATION),
        mb2.NO_SESSION_STATE,
        diameter.ORIGIN_HOST(host),
        diameter.ORIGIN_REALM("example.org"),
    )
    return Diameter(mb2.GCS_ACTION, mb2.APPLICATION, flags, number, number, avps(*front, *more))


_ARP = avps(mb2.PRIORITY_LEVEL(5), mb2.PRE_EMPTION_CAPABILITY(0), mb2.PRE_EMPTION_VULNERABILITY(1))
_QOS = avps(mb2.QCI(65), mb2.MAX_BITRATE_DL(64000), mb2.GUARANTEED_BITRATE_DL(64000), mb2.ARP(_ARP))
_START = avps(mb2.START_STOP(mb2.StartStop.START), mb2.TMGI(TMGI), mb2.QOS_INFORMATION(_QOS), mb2.SERVICE_AREA((1,)))
_STARTED = avps(
    mb2.TMGI(TMGI),
    mb2.FLOW_ID(b"\0\1"),
    mb2.SESSION_DURATION(3600),
    mb2.BMSC_ADDRESS("192.0.2.2"),
    mb2.BMSC_PORT(41000),
)
_REQUEST = diameter.REQUEST | diameter.PROXIABLE
DIAMETERS = {
    "gar-bearer-start": _gcs_action(
        4,
        _REQUEST,
        "as.example.org",
        diameter.DESTINATION_REALM("example.org"),
        mb2.NO_OPTIONAL_FEATURES,
        mb2.BEARER_REQUEST(_START),
    ),
    "gaa-bearer-start": _gcs_action(
        4,
        diameter.PROXIABLE,
        "bmsc.example.org",
        diameter.RESULT_CODE(diameter.SUCCESS),
        mb2.NO_OPTIONAL_FEATURES,
        mb2.BEARER_RESPONSE(_STARTED),
    ),
}
FLOW = rx.Flow(("192.0.2.1", 30000), ("198.51.100.7", 20000))
_FLOWS = rx.MEDIA_SUB_COMPONENT(avps(*map(rx.FLOW_DESCRIPTION, FLOW.descriptions())))
AAR = Diameter(
    rx.AA, rx.APPLICATION, _REQUEST, 1, 1, avps(rx.MEDIA_COMPONENT(avps(_FLOWS)), rx.FRAMED_IP_ADDRESS("10.0.0.2"))
)

MB2_U = udp_packet(("192.0.2.1", 40003), ("239.1.1.2", 40003), CONTROLS["floor-idle"].to_bytes())
SPEECH = [
    Rtp(96, 1, 320, TALKER, amr.pack_frames([b"\x14" + bytes(32), amr.LOST_FRAME], align), True, csrc)
    for align, csrc in ((True, None), (False, UE))
]


def sip(*parts, method="INVITE", headers=(), related=False):
    content, body = pack_parts(list(parts), related)
    dialog = (
        ("Via", "SIP/2.0/UDP 198.51.100.7:5060;branch=z9hG4bK1"),
        ("From", f'"Alice" <{ALICE}>;tag=1'),
        ("To", f"<{FIRE}>"),
        ("Call-ID", "1@example.org"),
        ("CSeq", f"1 {method}"),
    )
    return SipMessage(method, FIRE, 0, (*dialog, *headers, *content), body)


_PRESENCE = presence(ALICE, [Affiliation(FIRE, "affiliated", "7f3a", True)])
XML_PARTS = [
    McpttInfo("token", "prearranged", FIRE, ALICE, FIRE, "c1").part(),
    Announcement(TMGI, 65, (1, 2), 3).part(),
    ListeningStatus(True, TMGI).part(),
    Progress(3, 1).part(),
    resource_list([FIRE]),
    _PRESENCE,
]
SIP_MESSAGES = [
    sip(
        Part(SDP, OFFER.to_text().encode()),
        XML_PARTS[0],
        headers=[("Contact", f"<sip:alice@[2001:db8::7]:5062;callid=7f3a?a=b>{FEATURE_TAGS}")],
    ),
    sip(*resource_list_notification(FIRE, 1, {FIRE: _PRESENCE}), method="NOTIFY", related=True),
    sip(method="BYE", headers=[reason("release")]),
    sip(method="REGISTER").response(401, [("WWW-Authenticate", 'Digest realm="a,b", nonce="1\\"", qop="auth"')]),
]
