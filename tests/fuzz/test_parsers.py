"""The fuzzer's targets on a few seeded inputs."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.fuzz.parsers import FAMILIES

EDITS = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 4), st.binary(max_size=4)), min_size=1, max_size=4)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_seeds_are_valid(name):
    read, seeds, _ = FAMILIES[name]
    for seed in seeds[-1:] if name == "tunnels" else seeds:
        read(seed)


@pytest.mark.parametrize("name", FAMILIES)
@settings(max_examples=100)
@given(number=st.integers(0, 99), edits=EDITS)
def test_damaged_input_is_read_or_refused(name, number, edits):
    seeds = FAMILIES[name].seeds
    data = bytearray(seeds[number % len(seeds)])
    for place, size, new in edits:
        at = int(place * len(data))
        data[at : at + size] = new
    FAMILIES[name].try_on(bytes(data))
