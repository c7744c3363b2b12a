import random
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.bench.agent.messages import Lines, decode, encode
from testbed.record.audio import PlayedFrame
from testbed.record.impairment import Impairment
from testbed.record.observation import Observation

KEYS = st.sampled_from(["$", "is"]) | st.text(max_size=3) | st.integers()
ADDRESSES = st.tuples(st.text(max_size=3), st.integers())
TIMES = st.floats(allow_nan=False)
OBSERVATIONS = st.builds(Observation, time=TIMES, source=ADDRESSES, destination=ADDRESSES)
FRAMES = st.builds(PlayedFrame, time=TIMES)
RECORDS = OBSERVATIONS | FRAMES | st.builds(Impairment, occurrences=st.tuples(st.integers()))
LIKE_ITEMS = st.sampled_from([OBSERVATIONS, FRAMES, ADDRESSES, st.binary(), st.tuples()]).flatmap(st.lists)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | TIMES | st.text() | st.binary() | RECORDS,
    lambda inner: st.lists(inner) | LIKE_ITEMS | st.tuples(inner, inner) | st.dictionaries(KEYS, inner),
    max_leaves=8,
)


@given(st.lists(VALUES, max_size=3), st.integers(1, 50))
def test_values_arrive_as_they_left_however_the_stream_is_cut(values, size):
    stream, lines = b"\n".join(encode({"result": value}) for value in values), Lines()
    whole = [line for start in range(0, len(stream), size) for line in lines.feed(stream[start : start + size])]
    assert repr([decode(line)["result"] for line in whole]) == repr(values)


@given(VALUES, st.data())
def test_a_damaged_line_is_a_value_error_or_a_message(value, data):
    line = bytearray(encode({"result": value}))
    line[data.draw(st.integers(0, len(line) - 1))] = data.draw(st.integers(0, 255))
    with suppress(ValueError):
        assert isinstance(decode(bytes(line)), dict)


@pytest.mark.parametrize(
    "line", [b"[]", b'{"a": {"$": "builtins:print", "is": {}}}', b'{"$": "no.such:Thing", "is": {}}']
)
def test_only_records_are_built(line):
    with pytest.raises(ValueError):
        decode(line)


def test_speech_of_any_length_is_whole():
    speech = random.Random(1).randbytes(100_001)
    assert decode(encode({"with": [speech, b"", 1]})) == {"with": [speech, b"", 1]}


def test_what_cannot_cross_is_named():
    with pytest.raises(TypeError, match="a range cannot be sent"):
        encode({"result": range(3)})
