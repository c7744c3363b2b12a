import asyncio
from unittest.mock import Mock

from testbed_drivers.open5gs import part

from testbed.mcptt.diameter_peer import Identity, serve
from testbed.wire import diameter, rx
from testbed.wire.ip import tcp_packet
from tests.drivers.open5gs.captured import PCRF, diameter_messages
from tests.mcptt.support import Lan
from tests.support import on_virtual_clock


def test_the_stock_pcrf_is_made_to_release_what_a_vanished_server_held(monkeypatch):
    request = diameter_messages("rx-audio-bearer", rx.APPLICATION)[0]
    monkeypatch.setattr(part, "Sniffer", sniffer := Mock())
    ended = []

    def on_termination(peer, message):
        ended.append((peer.host, message.avps[diameter.SESSION_ID]))
        peer.answer(message)

    async def work():
        runtime = Lan().node(PCRF)
        identity = Identity("pcrf.epc.test", "epc.test", rx.APPLICATION)
        await serve(runtime, runtime.network(None), diameter.PORT, identity, {rx.SESSION_TERMINATION: on_termination})
        core = part.Core(runtime, part.CoreConfig("epc.test", static_rule=False, policy=None))
        await core.start()
        last_words = bytearray(tcp_packet(("10.45.0.1", 40000), (PCRF, diameter.PORT), 0, 0, request.to_bytes()))
        last_words[33] |= 0x01  # FIN
        sniffer.call_args.args[0](bytes(last_words))
        await asyncio.sleep(10)
        assert (await core.close_trial()).missing == {}
        await runtime.close()

    on_virtual_clock(work())
    assert ended == [("testbed.epc.test", request.avps[diameter.SESSION_ID])]
