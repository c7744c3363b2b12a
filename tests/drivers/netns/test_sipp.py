import asyncio
import random
from pathlib import Path

import pytest

from testbed.wire.rtp import is_rtcp, is_rtp, parse_rtp
from tests.drivers.netns.benches import CREDENTIALS, configured, topology
from tests.drivers.support import running
from tests.needs import needs, needs_namespaces
from tests.support import on_wall_clock

pytestmark = pytest.mark.realtime

SCENARIO = Path(__file__).with_name("sipp_ue.xml")
FRAMES = 25


@pytest.mark.parametrize("shipped", ["netns", "netns-kamailio"])
def test_sipp_registers_logs_on_affiliates_and_talks_to_our_client(tmp_path, shipped):
    """SIPp stands in for ue2, whose own client stays silent."""
    needs("sipp", *["kamailio"] * ("kamailio" in shipped))
    needs_namespaces()
    bench = configured(topology(tmp_path, shipped, ue=CREDENTIALS), "listeners=1", "codec=pcmu")
    speech = random.Random(1).randbytes(160 * FRAMES)
    (tmp_path / "speech.ulaw").write_bytes(speech)

    async def shown(name):
        while not any(event[::2] == ("ue1", name) for event in bench.monitor.events):
            await asyncio.wait_for(bench.monitor.next_event(), 20)

    async def main():
        async with running(bench):
            client = bench.drivers["ue1"].offers[0]
            assert await client.register() == 200
            assert await client.affiliate(bench.uri("fire")) == 200
            site = await bench.site(bench.drivers["ue2"].node)
            where = ["-i", site.address, "-mi", site.address, "-ci", "127.0.0.1", "-p", "5070", "192.0.2.10"]
            once = ["-m", "1", "-nostdin", "-timeout", "30", "-timeout_error", "-trace_err"]
            sipp = await site.host.run(["sipp", "-sf", str(SCENARIO), *where, *once], cwd=str(tmp_path), check=False)
            assert sipp.status == 0, [sipp.err, *(path.read_text() for path in tmp_path.glob("*errors.log"))]
            await shown("call-started")
            # ue2 is logged on, so only the SIP core can tell that this is not the port it registered from.
            assert await bench.drivers["ue2"].offers[0].affiliate(bench.uri("police")) == 403
            await bench.drivers["ue1"].offers[1].flush()

    on_wall_clock(main())
    for tap in ("server", "ue1"):
        arrived = [seen for seen in bench.monitor.observations if (seen.tap, seen.direction) == (tap, "in")]
        media = [seen for seen in arrived if is_rtp(seen.payload) and not is_rtcp(seen.payload)]
        assert b"".join(parse_rtp(seen.payload).payload for seen in media) == speech
        assert {seen.bearer for seen in media} == {"qci65"}
    assert {seen.bearer for seen in arrived if seen.destination[1] == 5060} == {"qci69"}
