"""The BM-SC over MB2, and the server's end of it."""

import asyncio

from hypothesis import given
from hypothesis import strategies as st

from testbed.mcptt.bmsc.bmsc import Bmsc, BmscConfig
from testbed.mcptt.diameter_peer import Identity, Peer
from testbed.wire import mb2
from testbed.wire.decode import decode
from testbed.wire.diameter import CAPABILITIES_EXCHANGE, DEVICE_WATCHDOG, REQUEST, Diameter, avps
from testbed.wire.ip import udp_packet
from testbed.wire.mb2 import BearerResult, StartStop
from tests.mcptt.support import Lan
from tests.procedures.faults import wrap
from tests.procedures.harness import on_bench
from tests.support import on_virtual_clock

BMSC, ENB = ("192.0.2.2", 3868), ("192.0.2.3", 2153)
FIRST_TMGI = bytes.fromhex("00000100f110")
QOS = mb2.QOS_INFORMATION(avps(mb2.QCI(65)))


class Mb2:
    async def start(self):
        self.lan, self.news, self.on_m1 = Lan(), [], []
        self.bmsc = Bmsc(
            self.lan.node(BMSC[0]), BmscConfig("x", ("001", "01"), ENB, service_areas=(1, 2), tmgi_lifetime_s=60)
        )
        await self.bmsc.start()
        self.lan.node(ENB[0]).network(None).open(ENB[1], lambda data, source: self.on_m1.append(data))
        runtime = self.lan.node("192.0.2.1")
        self.socket = runtime.network(None).open(5000, None)
        handlers = {mb2.GCS_NOTIFICATION: lambda peer, request: (self.news.append(request.avps), peer.answer(request))}
        self.peer = Peer(runtime, runtime.network(None), Identity("as.x", "x", mb2.APPLICATION), handlers)
        await self.peer.connect(BMSC)
        return self

    async def ask(self, request):
        return (await self.peer.request(mb2.GCS_ACTION, self.peer.new_session(), request)).avps

    async def allocate(self, wanted):
        return (await self.ask(mb2.ALLOCATION_REQUEST(avps(wanted))))[mb2.ALLOCATION_RESPONSE]

    async def bearer(self, operation, *items):
        return (await self.ask(mb2.BEARER_REQUEST(avps(mb2.START_STOP(operation), *items))))[mb2.BEARER_RESPONSE]

    async def carries(self, bearer):
        packet = udp_packet(("192.0.2.1", 1), ("239.1.1.1", 2), b"speech")
        self.on_m1.clear()
        self.socket.send(packet, (bearer[mb2.BMSC_ADDRESS], bearer[mb2.BMSC_PORT]))
        await asyncio.sleep(0.01)
        return [mb2.parse_gtpu(data)[1] for data in self.on_m1] == [packet]


def test_a_bearer_starts_carries_packets_is_updated_and_stops():
    async def work():
        link = await Mb2().start()
        bearer = await link.bearer(StartStop.START, QOS, mb2.SERVICE_AREA((1,)))
        names = mb2.TMGI(bearer[mb2.TMGI]), mb2.FLOW_ID(bearer[mb2.FLOW_ID])
        assert bearer[mb2.TMGI] == FIRST_TMGI
        assert await link.carries(bearer)
        requests = [
            (StartStop.START, names[0], QOS, mb2.SERVICE_AREA((1,))),
            (StartStop.START, QOS, mb2.SERVICE_AREA((9,))),
            (StartStop.START, QOS),
            (StartStop.UPDATE, *names, mb2.QOS_INFORMATION(avps(mb2.QCI(9)))),
            (StartStop.UPDATE, *names, mb2.SERVICE_AREA((1, 2))),
            (StartStop.START, names[0], QOS, mb2.SERVICE_AREA((2,))),
            (StartStop.STOP, names[0], mb2.FLOW_ID(b"\0\x63")),
            (StartStop.STOP, *names),
            (StartStop.STOP, *names),
            (StartStop.STOP, mb2.TMGI(bytes(6))),
        ]
        assert [(await link.bearer(*request))[mb2.BEARER_RESULT] for request in requests] == [
            BearerResult.OVERLAPPING_AREA,
            BearerResult.UNKNOWN_AREA,
            BearerResult.INVALID_AVP_COMBINATION,
            BearerResult.QOS_REFUSED,
            None,
            BearerResult.OVERLAPPING_AREA,
            BearerResult.UNKNOWN_FLOW,
            None,
            BearerResult.TMGI_NOT_IN_USE,
            BearerResult.UNKNOWN_TMGI,
        ]
        assert not await link.carries(bearer)

    on_virtual_clock(work())


def test_a_tmgi_expires_with_its_bearer_unless_it_is_refreshed():
    async def work():
        link = await Mb2().start()
        assert (await link.allocate(mb2.TMGI_NUMBER(1)))[mb2.SESSION_DURATION] == 60
        bearer = await link.bearer(StartStop.START, mb2.TMGI(FIRST_TMGI), QOS, mb2.SERVICE_AREA((1,)))
        await asyncio.sleep(50)
        await link.allocate(mb2.TMGI(FIRST_TMGI))
        await asyncio.sleep(59)
        assert await link.carries(bearer)
        await asyncio.sleep(2)
        assert [news[mb2.TMGI_EXPIRY][mb2.TMGI] for news in link.news] == [FIRST_TMGI]
        assert not await link.carries(bearer)
        assert (await link.allocate(mb2.TMGI(FIRST_TMGI)))[mb2.ALLOCATION_RESULT] == mb2.AllocationResult.UNKNOWN_TMGI

    on_virtual_clock(work())


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(1, 3), st.integers(1, 3)), max_size=25))
def test_after_any_requests_giving_the_tmgis_back_frees_everything(steps):
    async def work():
        link, tmgis = await Mb2().start(), [n.to_bytes(3) + FIRST_TMGI[3:] for n in range(1, 80)]
        for operation, service, number in steps:
            tmgi = mb2.TMGI(tmgis[service - 1])
            if operation < 3:
                await link.bearer(operation, tmgi, QOS, mb2.SERVICE_AREA((number,)), mb2.FLOW_ID(number.to_bytes(2)))
            elif operation == 3:
                await link.allocate(mb2.TMGI_NUMBER(number))
            else:
                await link.ask(mb2.DEALLOCATION_REQUEST(avps(tmgi)))
        await link.ask(mb2.DEALLOCATION_REQUEST(avps(*map(mb2.TMGI, tmgis))))
        assert await link.bmsc.held() == {"tmgis": 0, "mbms_bearers": 0}

    on_virtual_clock(work())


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


def test_a_watchdog_request_right_behind_the_capabilities_answer_is_answered(monkeypatch):
    def answer_and_watchdog(answer, peer, request, *items, **options):
        answer(peer, request, *items, **options)
        if request.command == CAPABILITIES_EXCHANGE:  # as freeDiameter does to a peer that had vanished
            peer.stream.send(Diameter(DEVICE_WATCHDOG, 0, REQUEST, 1, 1, avps()).to_bytes())

    wrap(Peer, "answer", answer_and_watchdog)(monkeypatch)

    async def work():
        link = await Mb2().start()
        assert (await link.allocate(mb2.TMGI_NUMBER(1)))[mb2.TMGI] == FIRST_TMGI

    on_virtual_clock(work())
