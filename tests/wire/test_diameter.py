"""Against python-diameter, and its dictionary."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.record.errors import WireError
from testbed.wire import diameter, gx, mb2, rx
from testbed.wire.diameter import VENDOR_3GPP, Avp, Avps, AvpType, Diameter, message_size, parse_diameter
from tests.wire.samples import DIAMETERS, TMGI

theirs = pytest.importorskip("diameter.message")

OUR_TYPES = {
    f"{module.__name__}.{name}": kind
    for module in (diameter, mb2, rx, gx)
    for name, kind in vars(module).items()
    if isinstance(kind, AvpType)
}
U32 = st.integers(0, 2**32 - 1)


def test_they_read_what_we_build():
    message = theirs.Message.from_bytes(DIAMETERS["gar-bearer-start"].to_bytes())
    header = message.header
    assert (header.command_code, header.application_id, header.is_request) == (8388662, 16777335, True)
    (qci,) = message.find_avps((3504, VENDOR_3GPP), (1016, VENDOR_3GPP), (1028, VENDOR_3GPP))
    assert qci.value == 65
    answer = theirs.Message.from_bytes(DIAMETERS["gaa-bearer-start"].to_bytes())
    assert answer.find_avps((3505, VENDOR_3GPP), (3500, VENDOR_3GPP))[0].value == (1, "192.0.2.2")


def test_we_read_what_they_build():
    def avp(code, value):
        return theirs.Avp.new(code, VENDOR_3GPP, value=value)

    message = theirs.Message()
    message.header.command_code, message.header.application_id = mb2.GCS_ACTION, mb2.APPLICATION
    message.append_avp(theirs.Avp.new(263, value="bmsc;é;1"))
    message.append_avp(theirs.Avp.new(268, value=2001))
    message.append_avp(avp(3505, [avp(900, TMGI), avp(3500, "192.0.2.9"), avp(3501, 41000)]))
    ours = parse_diameter(message.as_bytes())
    bearer = ours.avps.need(mb2.BEARER_RESPONSE)
    assert (ours.title, ours.result, ours.avps[diameter.SESSION_ID]) == ("GAA", 2001, "bmsc;é;1")
    assert (bearer[mb2.TMGI], bearer[mb2.BMSC_ADDRESS], bearer[mb2.BMSC_PORT]) == (TMGI, "192.0.2.9", 41000)
    assert ours.to_bytes() == message.as_bytes()


def test_each_of_our_avps_is_in_their_dictionary_with_a_like_name_and_shape():
    for name, kind in OUR_TYPES.items():
        avp = theirs.Avp.new(kind.code, kind.vendor)
        assert isinstance(avp, theirs.AvpGrouped) == (kind.pack is Avps.to_bytes), name
        assert any(word in avp.name.upper() for word in name.rpartition(".")[2].split("_")) or kind.code in (1028, 1034)


@given(U32, U32, st.lists(st.builds(Avp, st.integers(90000, 99999), U32, st.booleans(), st.binary(max_size=9))))
def test_any_message_survives_both_codecs(hop, end, items):
    message = Diameter(mb2.GCS_NOTIFICATION, mb2.APPLICATION, diameter.REQUEST, hop, end, Avps(tuple(items)))
    assert parse_diameter(message.to_bytes()) == message
    read = theirs.Message.from_bytes(message.to_bytes()).avps
    assert [(a.code, a.vendor_id, a.is_mandatory, a.payload) for a in read] == items


@given(st.integers(0, 18 * 86400), st.lists(st.integers(0, 0xFFFF), min_size=1, max_size=256).map(tuple))
def test_durations_and_service_areas(seconds, areas):
    group = diameter.avps(mb2.SESSION_DURATION(seconds), mb2.SERVICE_AREA(areas))
    assert (group[mb2.SESSION_DURATION], group[mb2.SERVICE_AREA]) == (seconds, areas)


def test_a_message_cut_anywhere_is_refused():
    data = DIAMETERS["gar-bearer-start"].to_bytes()
    assert (message_size(data[:3]), message_size(data[:4])) == (None, len(data))
    for size in range(len(data)):
        with pytest.raises(WireError):
            parse_diameter(data[:size])
