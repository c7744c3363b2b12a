import json

import pytest
from testbed_drivers.open5gs.pages import Enb, Ue, parse_page

from testbed.record.errors import BenchError


def page(items, size=100):
    return json.dumps({"items": items, "pager": {"page_size": size}}).encode()


def test_a_ue_without_an_imsi_yet_does_not_hide_the_others():
    ues, is_last = parse_page(Ue, page([{"cm_state": "connected"}, {"supi": "001010000000001", "cm_state": "idle"}]))
    assert [(ue.supi, ue.cm_state) for ue in ues] == [("", "connected"), ("001010000000001", "idle")] and is_last


def test_a_full_page_is_not_the_last():
    assert not parse_page(Ue, page([{}, {}], size=2))[1]


@pytest.mark.parametrize(
    ("body", "why"),
    [(b"Bad Request", "Invalid JSON"), (b"[]", "object"), (page([{"s1": {}}]), "setup_success"), (page([], 0), "size")],
)
def test_a_page_of_another_shape_is_a_bench_error(body, why):
    with pytest.raises(BenchError, match=f"open5gs-mmed did not give its page /enb-info: .*{why}"):
        parse_page(Enb, body)
