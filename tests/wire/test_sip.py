"""SIP and its bodies: users' text stays text, and peers' text stays within bounds."""

from dataclasses import replace

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from testbed.record.errors import WireError
from testbed.wire import bodies
from testbed.wire.bodies import Affiliation, Announcement, ListeningStatus, McpttInfo, Progress
from testbed.wire.mcptt_sip import call_id_of, reason, reason_of
from testbed.wire.multipart import Part, parts_of
from testbed.wire.sdp import Media, Sdp, parse_sdp
from testbed.wire.sip import parse_sip, parse_uri, parse_via, quote, split_address
from tests.wire.samples import ALICE, FIRE, OFFER, SIP_MESSAGES, TMGI, sip

AWKWARD = '=O\'Brien "Ü" <b>&amp;]]></b>;x=\\,\r\nVia: other\n--b1--'
NAMES = st.text(st.characters(exclude_categories=["Cc", "Cs", "Cn"], include_characters="\r\n\t"), min_size=1)


def sent(message):
    return parse_sip(message.to_bytes())


@pytest.mark.parametrize("message", SIP_MESSAGES, ids=lambda message: message.title)
def test_messages_are_read_back(message):
    assert sent(message) == message


def test_compact_folded_and_joined_headers():
    message = parse_sip(
        b"SIP/2.0 180 Ringing\nv: SIP/2.0/UDP a;branch=1, SIP/2.0/TCP b\nf: sip:a@A.org;tag=9\nt: <sip:b@b>\n"
        b"i: 7\nCSeq: 4\n INVITE\nl: 0\n\n"
    )
    assert (message.title, message.cseq, message.branch, len(message.all("via"))) == ("180 INVITE", 4, "1", 2)
    assert (message.identity("From"), message.tag("From"), message.call_id) == ("sip:a@a.org", "9", "7")


def test_ipv6_hosts():
    assert call_id_of(SIP_MESSAGES[0]) == "7f3a"
    assert parse_uri("sip:a@[2001:db8::7]:5062").port == 5062
    assert parse_via("SIP/2.0/UDP [::1]:5070;branch=x") == (("[::1]", 5070), {"branch": "x"})


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b"Via", b"Vie"),
        (b"Call-ID", b"X"),
        (b"1 BYE", b"1 ACK"),
        (b"1 BYE", b"BYE"),
        (b"h: 0", b"h: 9"),
        (b":5060", b":0"),
    ],
)
def test_a_broken_message_is_refused(old, new):
    with pytest.raises(WireError):
        parse_sip(sip(method="BYE").to_bytes().replace(old, new))


@given(NAMES)
@example(AWKWARD)
def test_quoted_text_stays_in_its_header(name):
    message = sent(sip(method="BYE", headers=[reason(name), ("Referred-By", f"{quote(name)} <{ALICE}>;a=1")]))
    assert len(message.headers) == 7
    assert reason_of(message).split() == name.split()
    assert split_address(message.need("Referred-By")) == (ALICE, {"a": "1"})


@pytest.mark.parametrize(
    "build",
    [
        lambda: sip(headers=[("Subject", "a\r\nVia: other")]).to_bytes(),
        lambda: replace(sip(), uri="sip:a b@example.org").to_bytes(),
        lambda: sip(Part("text/plain", b"a"), Part("text/plain", b"b", (("Content-ID", "a\nb"),))),
        lambda: Sdp("a", (replace(OFFER.audio, attributes=("label:a\r\nm=video",)),)).to_text(),
        lambda: McpttInfo(calling_user="a\0b").part(),
    ],
)
def test_text_that_cannot_stay_text_is_refused(build):
    with pytest.raises(WireError):
        build()


@given(NAMES)
@example(AWKWARD)
def test_names_stay_text_in_xml(name):
    info, entries = McpttInfo(*[name.strip()] * 6), [Affiliation(name, name, name, True)]
    message = sent(sip(info.part(), bodies.presence(name, entries), bodies.resource_list([name, FIRE])))
    assert McpttInfo.of(message) == info
    assert bodies.affiliations_of(message) == entries
    assert bodies.resources_of(message) == [name, FIRE]


@pytest.mark.parametrize(
    "body",
    [
        Announcement(TMGI, 65, (1, 0xFFFF), 3),
        Announcement(TMGI, None, (), None),
        ListeningStatus(False, TMGI),
        Progress(3, 1),
    ],
)
def test_bodies_are_read_back(body):
    assert type(body).of(sent(sip(body.part()))) == body
    assert type(body).of(sip()) is None


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("entity", ['"text"', 'SYSTEM "{}"'])
def test_xml_entities_are_never_expanded(tmp_path, entity, encoding):
    (tmp_path / "note").write_text("text")
    declaration = f"<!DOCTYPE a [<!ENTITY e {entity.format((tmp_path / 'note').as_uri())}>]>"
    document = f"{declaration}<a><session-type>&e;</session-type></a>"
    with pytest.raises(WireError, match="DTDForbidden"):
        McpttInfo.of(sip(Part(bodies.MCPTT_INFO, document.encode(encoding))))


@given(
    st.lists(st.binary() | st.sampled_from([b"\r\n--b1\r\n", b"--b2--", b"\r\n\r\n", b"\r"]), min_size=2, max_size=4)
)
def test_any_bytes_survive_as_parts(contents):
    parts = [Part("application/octet-stream", content) for content in contents]
    assert parts_of(sent(sip(*parts))) == parts


def test_a_multipart_body_that_lacks_its_end_is_refused():
    with pytest.raises(WireError, match="cut short"):
        parts_of(replace(SIP_MESSAGES[0], body=SIP_MESSAGES[0].body[:-20]))


@given(
    st.lists(
        st.builds(
            Media,
            st.sampled_from(["audio", "application"]),
            st.ip_addresses().map(str),
            st.integers(0, 65535),
            st.just("udp"),
            st.just(("96", "0")),
            st.lists(st.sampled_from(["inactive", "ptime:20", "label:a\u2028m=b"])).map(tuple),
        ),
        max_size=4,
    )
)
def test_sdp_is_read_back(media):
    sdp = Sdp("2001:db8::1", tuple(media), 7, 2)
    assert parse_sdp(sdp.to_text()) == sdp


def test_sdp_takes_session_attributes_and_either_separator():
    text = "v=0\no=- 1 1 IN IP4 a\nc=IN IP4 10.0.0.1\na=inactive\nm=application 9 udp MCPTT\na=fmtp:MCPTT a:b=5; c\n"
    line = parse_sdp(text).floor
    assert (line.direction, line.parameters("MCPTT")) == ("inactive", {"a": "", "b": "5", "c": ""})
