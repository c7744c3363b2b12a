"""Reading and building, against packets that we did not make."""

import json
import re
from functools import cache

import pytest

from testbed.wire import amr, floor, mb2, mbms_control, rx
from testbed.wire.bodies import Affiliation, Announcement, McpttInfo, affiliations_of, presence
from testbed.wire.control import Kind, parse_controls
from testbed.wire.decode import decode
from testbed.wire.diameter import parse_diameter
from testbed.wire.ip import checksum, parse_udp
from testbed.wire.mcptt_sip import reason_of
from testbed.wire.multipart import SDP, content_of, pack_parts, parts_of
from testbed.wire.rtp import parse_rtp
from testbed.wire.sdp import parse_sdp
from testbed.wire.sip import parse_sip, parse_uri
from tests.support import shared_data
from tests.wire import samples
from tests.wire.samples import ALICE, FIRE, TMGI


@cache
def all_vectors():
    return {v["name"]: v for v in json.loads(shared_data("wire-vectors.json").read_text())["vectors"]}


def vector(name):
    return bytes.fromhex(all_vectors()[name]["hex"])


def vectors_of(*protocols):
    found = [(vector(name), v) for name, v in all_vectors().items() if v["protocol"] in protocols]
    assert found
    return found


@pytest.mark.parametrize("name", samples.CONTROLS)
def test_control_messages_are_built_and_read_as_the_vectors(name):
    assert samples.CONTROLS[name].to_bytes() == vector(name)
    assert parse_controls(vector(name)) == [samples.CONTROLS[name]]


def test_every_control_vector_is_read_field_by_field_and_written_back():
    for data, described in vectors_of("MCPT", "MCPC", "MCMC", "XMCB"):
        (message,) = parse_controls(data)
        meanings = "\n".join(field["meaning"] for field in described["fields"])
        fields = [(int(id), int(size)) for id, size in re.findall(r"field (\d+), length (\d+)", meanings)]
        assert [(id, len(raw)) for id, raw in message.fields] == fields
        assert (message.kind.app.decode(), message.wants_ack) == (described["protocol"], "ack bit set" in meanings)
        assert message.to_bytes() == data


def test_floor_fields_have_the_values_that_tshark_saw():
    names = {"priority": floor.PRIORITY, "duration": floor.DURATION, "msg_seq_num": floor.SEQUENCE}
    names |= {"floor_ind": floor.INDICATOR, "rtcp": floor.SSRC, "user_id": floor.USER_ID}
    compared = set()
    for data, described in vectors_of("MCPT"):
        for name, field in names.items():
            if seen := described["tshark"]["fields"].get(f"rtcp.app_data.mcptt.{name}"):
                assert str(parse_controls(data)[0][field]) == seen, described["name"]
                compared.add(name)
    assert compared == set(names)


def test_broadcast_setup():
    (message,) = parse_controls(vector("broadcast-setup"))
    assert samples.broadcast_setup(message[mbms_control.SDP]).to_bytes() == vector("broadcast-setup")
    assert parse_sdp(message[mbms_control.SDP]).audio.address == ("239.1.1.2", 40002)


def test_release_13_subchannel_control_is_read_as_the_current_one():
    for name in ("map-group-to-bearer", "unmap-group-to-bearer"):
        assert parse_controls(vector(f"legacy-{name}")) == [samples.CONTROLS[name]]
    assert parse_controls(vector("legacy-name-with-group-id-2"))[0][mbms_control.GROUP] == FIRE


@pytest.mark.parametrize("name", samples.DIAMETERS)
def test_diameter_is_built_as_the_vectors(name):
    assert samples.DIAMETERS[name].to_bytes() == vector(name)


def test_every_diameter_vector_is_read_and_written_back():
    for data, described in vectors_of("MB2-C", "Rx"):
        message = parse_diameter(data)
        codes = [int(m[1]) for field in described["fields"] if (m := re.match(r"AVP (\d+)", field["meaning"]))]
        assert [avp.code for avp in message.avps.items] == codes
        assert message.title.lower() == described["name"].removeprefix("rx-")[:3]
        assert message.to_bytes() == data


def test_diameter_values():
    started = parse_diameter(vector("gaa-bearer-start")).avps.need(mb2.BEARER_RESPONSE)
    assert [started[kind] for kind in (mb2.SESSION_DURATION, mb2.BMSC_ADDRESS)] == [3600, "192.0.2.2"]
    refused = parse_diameter(vector("gaa-bearer-start-refused")).avps.need(mb2.BEARER_RESPONSE)
    assert refused[mb2.BEARER_RESULT] == mb2.BearerResult.UNKNOWN_AREA
    request = parse_diameter(vector("rx-aar")).avps
    flows = request.need(rx.MEDIA_COMPONENT).need(rx.MEDIA_SUB_COMPONENT).all(rx.FLOW_DESCRIPTION)
    assert tuple(flows) == samples.FLOW.descriptions()
    assert {rx.parse_flow(flow) for flow in flows} == {samples.FLOW}
    assert request[rx.FRAMED_IP_ADDRESS] == "198.51.100.7"


def test_mb2_u():
    (decoded,) = decode(vector("mb2u-floor-idle"))
    assert (decoded.message.kind, decoded.tunnelled_to) == (Kind.FLOOR_IDLE, ("239.1.1.2", 40003))
    assert parse_udp(samples.MB2_U) == parse_udp(vector("mb2u-floor-idle"))
    assert checksum(vector("mb2u-floor-idle")[:20]) == checksum(samples.MB2_U[:20]) == 0


@pytest.mark.parametrize("frame_type", [0, 2, 8, 9])
def test_amr_wb_in_both_formats(frame_type):
    aligned, efficient = (vector(f"amr-wb-ft{frame_type}-{name}") for name in ("octet-aligned", "bandwidth-efficient"))
    frame = aligned[13:]
    for data, octet_align in ((aligned, True), (efficient, False)):
        packet = parse_rtp(data)
        assert (packet.payload_type, packet.timestamp, packet.ssrc) == (96, 320 * frame_type, samples.TALKER)
        assert amr.unpack_frames(packet.payload, octet_align) == [frame]
        assert packet._replace(payload=amr.pack_frames([frame], octet_align)).to_bytes() == data


def test_every_sip_vector_is_read_and_written_back():
    for data, _ in vectors_of("SIP"):
        message = parse_sip(data)
        assert message.to_bytes() == data
        assert pack_parts(parts_of(message))[1] == message.body


def test_sip_values_and_bodies():
    invite, announcement = parse_sip(vector("invite-rejoin")), parse_sip(vector("message-mbms-announcement"))
    assert parse_uri(invite.uri).parameters == {"callid": "7f3a"}
    offer = parse_sdp(content_of(invite, SDP))
    assert offer.to_text().encode() == content_of(invite, SDP)
    assert offer.floor.parameters("MCPTT")["mc_priority"] == "5"
    assert parse_sdp(content_of(announcement, SDP)).media[2].address == ("239.1.1.1", 40000)
    for message, body in (
        (invite, McpttInfo(None, "prearranged", FIRE)),
        (announcement, Announcement(TMGI, 65, (1,), 3)),
    ):
        assert type(body).of(message) == body
        assert body.part() in parts_of(message)
    assert [reason_of(parse_sip(vector(f"bye-{why}"))) for why in ("leave", "release")] == ["leave", "release"]
    notify, entries = parse_sip(vector("notify-permanent-call")), [Affiliation(FIRE, "affiliated", "7f3a", True)]
    assert affiliations_of(notify) == entries
    assert presence(ALICE, entries).content.replace(b" />", b"/>") == notify.body
