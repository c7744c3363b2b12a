"""The header values and URIs that make a SIP message an MCPTT one (TS 24.379)."""

from testbed.wire.sip import Header, SipMessage, parse_parameters, quote

SERVICE = "urn:urn-7:3gpp-service.ims.icsi.mcptt"
_ICSI = '+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt"'
FEATURE_TAGS = f";+g.3gpp.mcptt;{_ICSI}"
ACCEPT_CONTACT: tuple[Header, ...] = (
    ("Accept-Contact", "*;+g.3gpp.mcptt;require;explicit"),
    ("Accept-Contact", f"*;{_ICSI};require;explicit"),
)

NOT_AUTHORISED = "101 service authorisation failed"
DECLINED = "110 user declined the call invitation"
NOT_A_MEMBER = "116 user is not part of the MCPTT group"
NOT_AFFILIATED = "120 user is not affiliated to this group"
NO_SUCH_GROUP = "163 the group identity indicated in the request does not exist"


def server_uri(domain: str) -> str:
    """The server's public service identity."""
    return f"sip:mcptt@{domain}"


def group_list_uri(domain: str) -> str:
    """The RFC 4662 list of all the groups that a user belongs to."""
    return f"sip:groups@{domain}"


def warning(host: str, text: str) -> Header:
    return "Warning", f"399 {host} {quote(text)}"


def call_id_of(message: SipMessage) -> str | None:
    """The MCPTT call id in the Contact URI. It is not SIP's Call-ID."""
    contact = message.address("Contact")
    return contact.parameters.get("callid") if contact else None


def reason(text: str) -> Header:
    return "Reason", f"SIP;cause=200;text={quote(text)}"


def reason_of(message: SipMessage) -> str:
    """Why a BYE was sent: `leave`, `release`, `duration`, `participants` or `coverage`."""
    return parse_parameters(message.get("Reason") or "").get("text", "leave")
