"""The server's end of MB2."""

import asyncio

from testbed.wire import mb2
from testbed.wire.decode import decode
from testbed.wire.diameter import avps
from tests.procedures.harness import on_bench


async def end_bearers(bmsc):
    """As the network behind a real BM-SC may."""
    for flow, bearer in list(bmsc._bearers.items()):
        bmsc._close(flow)
        names = mb2.TMGI(bearer.lease.tmgi), mb2.FLOW_ID(flow.to_bytes(2))
        event = avps(*names, mb2.BEARER_EVENT(mb2.BEARER_TERMINATED))
        await bmsc._notify(bearer.lease.peer, mb2.BEARER_EVENT_NOTIFICATION(event))


def test_the_server_keeps_its_tmgi_alive_and_recovers_a_bearer_that_the_network_ended():
    async def work(t):
        bmsc = t.bench.drivers["bmsc"].offers[0]
        await asyncio.sleep(1)
        since = t.now
        await end_bearers(bmsc)
        await t.expect("mb2", "GNR", since=since)
        await t.indication(t.talker, "bearer-lost", since=since)
        await t.indication(t.talker, "bearer-found", since=since, within=10)
        since = t.now
        await asyncio.sleep(60)
        titles = [
            decode(o.payload, "tcp")[0].title
            for o in t.bench.monitor.observations
            if o.tap == "mb2" and o.transport == "tcp" and o.time > since
        ]
        assert titles.count("GAR") > 3
        assert "GNR" not in titles
        assert not t.indications(t.talker, "bearer-lost", since=since)

    on_bench(work, bmsc={"tmgi_lifetime_s": 20})
