import pytest
from pydantic import TypeAdapter, ValidationError

from testbed.bench.fields import Imsi, Key, Millis, Seconds, Share


@pytest.mark.parametrize(
    ("kind", "written", "value"),
    [
        (Millis, "80ms", 80),
        (Millis, "1.5 s", 1500),
        (Millis, "250 µs", 0.25),
        (Millis, "80 MS", 80),
        (Millis, "80", 80),
        (Seconds, "6h", 21600),
        (Seconds, "2 min", 120),
        (Share, "2 %", 0.02),
    ],
)
def test_units(kind, written, value):
    assert TypeAdapter(kind).validate_python(written) == value


@pytest.mark.parametrize("written", ["3 weeks", "1,5 s", "-1ms", "nan", "inf", "1e99 s", "ms", ""])
def test_impossible_durations(written):
    with pytest.raises(ValidationError):
        TypeAdapter(Millis).validate_python(written)


@pytest.mark.parametrize(
    "damaged", ["1.01012E+12", "3,1015E+14", "1010123456789", "310150123456789.0", "310,150,123,456,789"]
)
def test_an_imsi_that_a_spreadsheet_damaged_is_refused_by_name(damaged):
    with pytest.raises(ValidationError, match="spreadsheet"):
        TypeAdapter(Imsi).validate_python(damaged)


def test_a_key_may_be_written_in_groups():
    assert TypeAdapter(Key).validate_python("0x" + "00112233 " * 4).get_secret_value() == "00112233" * 4
