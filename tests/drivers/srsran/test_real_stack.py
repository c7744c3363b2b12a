"""Against the real srsRAN 4G, where it is installed. The first run plans FFTs, which takes minutes."""

import csv

import pytest

from tests.drivers.srsran.benches import GOOD
from tests.needs import needs, needs_namespaces, needs_sctp
from tests.support import command, summary_of


@pytest.mark.realtime
def test_quickstart_is_heard_by_unicast_and_by_embms(tmp_path):
    needs(*GOOD)
    needs_sctp()
    needs_namespaces(tun=True)
    pytest.importorskip("zmq")

    arguments = "--topology", "srsran-zmq", "--trials", 2, "--set", "listeners=1", "--out", tmp_path / "out"
    done = command("run", "quickstart", *arguments, timeout=900)

    summary = summary_of(tmp_path / "out")
    assert [procedure["verdict"] for procedure in summary["procedures"]] == ["pass", "pass"], done.stdout
    assert summary["bench"] | {"radio": "zmq", "clock": "radio"} == summary["bench"]
    heard = {kpi["point"]["delivery"]: kpi for kpi in summary["kpis"] if kpi["name"] == "mouth_to_ear"}
    assert [(kpi["n"], kpi["missed"], kpi["spoiled"]) for kpi in heard.values()] == [(2, 0, 0)] * 2
    assert 60 < heard["unicast"]["p50_ms"] < 300 and 640 < heard["broadcast"]["p50_ms"] < 1000
    assert done.returncode == 1 and "every 640 ms" in done.stdout
    with (tmp_path / "out" / "trials.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["mbms_at_server"]]
    assert len(rows) == 2
    for row in rows:
        assert int(row["mbms_at_ue"]) == int(row["mbms_at_server"]) > 90 and int(row["frames_by_broadcast"]) > 90
        assert row["rrc_state"] == "connected" and 0 < float(row["radio_speed"]) < 1.1
