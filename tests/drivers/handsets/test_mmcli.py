import json

import pytest
from testbed_drivers.handsets.mmcli import Modem, Signal, parse_shown

from testbed.record.errors import BenchError


@pytest.mark.parametrize(
    ("lte", "readings"),
    [
        ({"rsrp": "-87.50", "snr": "--"}, {"rsrp_dbm": -87.5}),
        ({"rsrp": "-87,50", "snr": "12,00"}, {"rsrp_dbm": -87.5, "snr_db": 12}),
        ({"rsrp": "nan"}, {}),
    ],
)
def test_only_what_was_measured_is_a_reading_in_any_locale(lte, readings):
    assert parse_shown(Signal, json.dumps({"modem": {"signal": {"lte": lte}}})).readings == readings


@pytest.mark.parametrize(
    ("output", "why"), [("No modems", "'No modems'"), ("[]", r"'\[\]'"), ('{"modem": {}}', "modem.dbus-path")]
)
def test_output_of_another_shape_is_a_bench_error(output, why):
    with pytest.raises(BenchError, match=f"cannot read what mmcli printed: {why}"):
        parse_shown(Modem, output)
