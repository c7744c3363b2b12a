"""IP fragments and TCP segments are put together again."""

from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from testbed.results.analysis.reassembly import Fragments, Streams
from tests.wire import samples


@given(st.data(), st.binary(min_size=1, max_size=200))
def test_fragments_in_any_order(data, payload):
    fragments, offsets = Fragments(), data.draw(st.permutations(range(0, len(payload), 16)))
    results = [fragments.add("key", 0, at, at + 16 < len(payload), payload[at : at + 16]) for at in offsets]
    assert (results, fragments.incomplete) == ([None] * (len(offsets) - 1) + [payload], 0)


MESSAGES = [message.to_bytes() for message in (*samples.SIP_MESSAGES, samples.AAR)]


@given(st.data(), st.lists(st.sampled_from(MESSAGES), min_size=1, max_size=3), st.integers(0, 2**32 - 1))
def test_segments_cut_anywhere_and_in_any_order(data, messages, first):
    whole, streams = b"".join(messages), Streams(Counter())
    cuts = sorted({0, len(whole), *data.draw(st.lists(st.integers(0, len(whole)), max_size=9))})
    found = list(streams.add("key", 0, first, True, b""))
    for index in data.draw(st.permutations(range(len(cuts) - 1))):
        found += streams.add("key", 0, (first + 1 + cuts[index]) % 2**32, False, whole[cuts[index] : cuts[index + 1]])
    assert found == messages


def test_a_stream_is_picked_up_in_its_middle_and_after_a_gap():
    unread, message = Counter(), MESSAGES[2]
    streams = Streams(unread)
    assert list(streams.add("key", 0, 0, False, MESSAGES[0][-50:] + message)) == [message]
    assert list(streams.add("key", 1, 5000, False, message)) == []
    assert list(streams.add("key", 9, 5000 + len(message), False, message)) == [message] * 2
    assert unread["gaps in TCP streams"] == 1
