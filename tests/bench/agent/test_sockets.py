import asyncio
import socket

from testbed.bench.agent.sockets import SocketStack
from testbed.record.observation import BROADCAST
from tests.support import free_port, on_wall_clock


def test_multicast_is_broadcast_and_other_bearers_go_by_their_mark():
    async def work():
        arrived, port = asyncio.Queue(), free_port()
        stack = SocketStack("127.0.0.1", bearers={0xB8: "qci65"})
        addresses = "127.0.0.1", "239.9.9.1", "239.9.9.1"
        ports = [stack.bind((address, port), lambda *what: arrived.put_nowait(what[::2])) for address in addresses]
        ports[0].send(b"plain", ("127.0.0.1", port))
        ports[0].send(b"not joined", ("239.9.9.2", port))
        ports[0].send(bytes(70_000), ("127.0.0.1", port))
        ports[0].send(b"to all", ("239.9.9.1", port))
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as marked:
            marked.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, 0xB8)
            marked.sendto(b"marked", ("127.0.0.1", port))
        seen = [await asyncio.wait_for(arrived.get(), 30) for _ in range(4)]
        for opened in ports:
            opened.close()
        return sorted(seen), arrived.empty()

    expected = [(b"marked", "qci65"), (b"plain", None), (b"to all", BROADCAST), (b"to all", BROADCAST)]
    assert on_wall_clock(work()) == (expected, True)
