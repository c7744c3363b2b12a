"""`quickstart` against the real Open5GS and srsRAN 4G."""

import csv
import re
import sys

import pytest
from testbed_drivers.open5gs.daemons import wait_for_mongod
from testbed_drivers.open5gs.files import DAEMONS

from testbed.record.errors import NodeDied
from tests.drivers.open5gs.benches import core, running, topology
from tests.needs import needs, needs_sctp
from tests.support import REPOSITORY, command, summary_of

PROGRAMS = [*(f"open5gs-{daemon}d" for daemon in DAEMONS), "mongod", "srsenb", "srsue", "srsmbms"]

pytestmark = pytest.mark.realtime


@pytest.fixture(autouse=True)
def real_programs():
    needs(*PROGRAMS)
    needs_sctp()


def quickstart(folder, bearers, *arguments):
    shipped = (REPOSITORY / "topologies" / "open5gs-zmq.yaml").read_text()
    path, out = folder / "open5gs-zmq.yaml", folder / "out"
    path.write_text(shipped.replace("bearers: own-pcrf", f"bearers: {bearers}"))
    done = command(
        *("run", "quickstart", "--topology", path, "--out", out, "--trials", 2, "--set", "listeners=1", *arguments),
        timeout=600,
    )
    assert done.returncode in (0, 1), done.stdout + done.stderr  # the latency limits may fail
    summary = summary_of(out)
    assert summary["bench"]["radio"] == "zmq"
    assert {procedure["verdict"] for procedure in summary["procedures"]} == {"pass"}, done.stdout
    assert all(kpi["n"] == 2 and kpi["missed"] == 0 for kpi in summary["kpis"])
    with (out / "trials.csv").open(encoding="utf-8-sig") as file:
        return out, [row for row in csv.DictReader(file) if row["counted"] == "true"]


def test_speech_is_heard_over_a_confirmed_qci_65_bearer_and_by_embms(tmp_path):
    out, trials = quickstart(tmp_path, "own-pcrf")
    assert [trial["delivery"] for trial in trials] == ["unicast"] * 2 + ["broadcast"] * 2
    for trial in trials:
        assert (trial["granted_qci"], trial["speech_qci"], trial["bearers_missing"]) == ("65", "65", "0")
        assert (int(trial["frames_by_broadcast"]) > 0) == (trial["delivery"] == "broadcast")
    core = out / "nodes" / "epc"
    assert len(re.findall("Attach complete", (core / "mme.log").read_text())) >= 2
    assert (core / "mme.log").read_text().count("initialize...done") == 1  # it outlasted the server
    assert not re.search(r'"[0-9a-fA-F]{32}"', (core / "subscribers.json").read_text())


@pytest.mark.parametrize(("bearers", "qci"), [("stock-pcrf", "1"), ("static", "65")])
def test_the_other_ways_to_a_bearer_record_the_qci_really_granted(tmp_path, bearers, qci):
    _, trials = quickstart(tmp_path, bearers, "--set", "delivery=unicast")
    assert {(trial["granted_qci"], trial["speech_qci"]) for trial in trials} == {(qci, qci)}


def test_the_real_daemons_use_an_existing_database_and_a_key_they_ignore_is_fatal():
    overrides = {"mme": {"mme": {"no_such_key": "1"}}}
    driver = core(topology(namespace=True, mongodb="mongodb://127.0.0.1/lab", overrides=overrides))
    count = "import pymongo; print(pymongo.MongoClient('127.0.0.1').lab.subscribers.count_documents({}))"

    async def work(host):
        mongod = await host.start(["mongod", "--nounixsocket", "--dbpath", await host.directory("lab-database")])
        await wait_for_mongod(mongod)
        with pytest.raises(NodeDied, match=r"open5gs-mmed failed: .* configuration key no_such_key"):
            await driver.start()
        assert (await host.run([sys.executable, "-c", count])).out == "2\n"
        await driver.stop()
        assert (await host.run([sys.executable, "-c", count])).out == "0\n"

    running(driver, work)
