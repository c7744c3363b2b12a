"""What crosses the namespaces, tried with the kernel's own sockets."""

import asyncio
import socket
import sys

import pytest
from testbed_drivers.netns.layout import link_to
from testbed_drivers.netns.packets import MARKS

from testbed.bench.abilities import Coverage
from testbed.record.errors import BenchError
from tests.drivers.netns.benches import configured, topology
from tests.needs import needs_namespaces
from tests.support import on_wall_clock

pytestmark = pytest.mark.realtime

ECHO = """
import socket, sys, threading
tcp = socket.create_server((sys.argv[1], 7))
udp = socket.socket(type=socket.SOCK_DGRAM)
udp.bind((sys.argv[1], 7))
def echo_tcp():
    peer = tcp.accept()[0]
    while data := peer.recv(65536):
        peer.sendall(data)
threading.Thread(target=echo_tcp).start()
print("ready", flush=True)
while True:
    udp.sendto(*udp.recvfrom(65535))
"""
BY_TCP = """
import random, socket, sys
sent, peer = random.randbytes(30_000), socket.create_connection((sys.argv[1], 7))
peer.sendall(sent)
print(peer.makefile("rb").read(len(sent)) == sent)
"""
BY_UDP = """
import random, socket, sys, time
sent, udp = random.randbytes(int(sys.argv[2])), socket.socket(type=socket.SOCK_DGRAM)
udp.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, 1)
udp.settimeout(float(sys.argv[3]))
began = time.monotonic()
udp.sendto(sent, (sys.argv[1], 7))
data, extras, _, _ = udp.recvmsg(65535, 64)
print(data == sent, extras[0][2][0], time.monotonic() - began)
"""


async def python(host, script, *arguments):
    return await host.run([sys.executable, "-Ic", script, *map(str, arguments)], check=False)


def test_ues_reach_the_core_and_each_other_through_the_cell_model_and_by_no_other_way(tmp_path):
    needs_namespaces()
    bench = configured(topology(tmp_path), "listeners=1", "radio.backhaul_ms=30", "radio.signalling_qci=5")
    cell, links = bench.drivers["cell"], socket.if_nameindex()

    async def main():
        await cell.start()
        hosts = {name: (await bench.site(driver.node)).host for name, driver in bench.drivers.items()}
        for name, address in ("server", "192.0.2.12"), ("ue2", "10.45.0.3"):
            await (await hosts[name].start([sys.executable, "-Ic", ECHO, address])).wait_for("ready", 30)
        assert socket.if_nameindex() == links
        for peer, size, crossings in ("192.0.2.12", 100, 2), ("192.0.2.12", 5000, 2), ("10.45.0.3", 100, 4):
            intact, mark, seconds = (await python(hosts["ue1"], BY_UDP, peer, size, 10)).out.split()
            assert (intact, int(mark)) == ("True", MARKS["qci5"])
            assert float(seconds) > crossings * 0.030
        assert (await python(hosts["ue1"], BY_TCP, "192.0.2.12")).out == "True\n"

        await bench.offering(Coverage)[0].set_coverage("ue1", unicast=False)
        assert "timed out" in (await python(hosts["ue1"], BY_UDP, "192.0.2.12", 100, 0.5)).err

        await cell.stop()
        await hosts["ue2"].sysctl({"net.ipv4.icmp_echo_ignore_broadcasts": 1})
        with pytest.raises(BenchError, match=r"no probe came back over the MBMS bearer to ue2$"):
            await cell.start()
        await hosts["cell"].set_link(link_to("10.45.0.2"), state="down")
        with pytest.raises(BenchError, match=r"no probe came back over the default bearer of ue1$"):
            await cell.start()

    async def guarded():
        try:
            await asyncio.wait_for(main(), 120)
        finally:
            await bench.down()

    on_wall_clock(guarded())
