"""A small topology around an `open5gs` node."""

import asyncio

from testbed.bench.bench import Bench
from testbed.bench.hosts.wall import wall_timeout
from testbed.bench.settings import Settings
from testbed.bench.topology import Topology
from tests.drivers.open5gs.captured import IMSI

K = "00112233445566778899aabbccddeeff"


def topology(programs="/nowhere", namespace=False, plmn=None, ue=None, sip="192.0.2.10", **options):
    lab = {"host": "lab"}
    return Topology.model_validate(
        {
            "format": 1,
            "plmn": plmn or {},
            "hosts": {"lab": {"namespace": namespace, "path": [str(programs)]}, "apart": {"namespace": True}},
            "nodes": {
                "epc": {"driver": "open5gs", "address": "192.0.2.1", **lab, **options},
                "sip": {"driver": "sip-core", "address": sip, "host": "apart" if namespace else "lab"},
                "server": {"driver": "mcptt-server", "address": "192.0.2.12", "port": 5062, **lab},
            },
            "ues": [
                {
                    "driver": "mcptt-client",
                    "count": 2,
                    "imsi": IMSI,
                    "subnet": "10.45.0.0/24",
                    "k": K,
                    **lab,
                    **(ue or {}),
                }
            ],
        }
    )


def core(topology, folder=None, **settings):
    bench = Bench(topology, folder=folder)
    bench.configure(Settings.from_dotted({"clock": "wall", "listeners": 1, **settings}))
    return bench.drivers["epc"]


def running(driver, work):
    async def guarded():
        try:
            async with wall_timeout(60):
                return await driver.bench.guard(work(await driver.bench.host("lab")))
        finally:
            await driver.stop()
            await driver.bench.down()

    return asyncio.run(guarded())
