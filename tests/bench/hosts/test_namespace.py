import json
import os
import socket
import subprocess
import sys

import pytest

from testbed.bench.probe import prove_path
from testbed.record.errors import BenchError
from tests.bench.lab import bench_with
from tests.needs import needs, needs_namespaces
from tests.support import REPOSITORY, on_wall_clock

pytestmark = pytest.mark.realtime

HOSTS = {"a": {"namespace": True}, "b": {"namespace": True}}
NODES = {name: {"driver": "sip-core", "host": name, "address": f"192.0.2.{n}"} for n, name in enumerate("ab", 1)}


async def route_through_a_namespace():
    interfaces = socket.if_nameindex()
    async with bench_with(HOSTS, NODES) as bench:
        a, b = bench.topology.core_nodes()
        router, far = await bench.host(b), await (await bench.host("local")).namespace("far")
        for _ in range(2):  # wiring can be repeated
            await router.veth("down", far, "up")
            await router.add_address("down", "10.45.0.1/24")
            await far.add_address("up", "10.45.0.2/24")
            await far.add_route("default", via="10.45.0.1")
            await (await bench.host(a)).add_route("10.45.0.0/24", via=b.address, interface="eth0")
        here, there = await bench.site(a), bench.site_on(far, b, "10.45.0.2", "up")
        await router.sysctl({"net.ipv4.ip_forward": 0})
        with pytest.raises(BenchError, match=r"the route carries no traffic.* from 192\.0\.2\.1 reached 10\.45\.0\.2"):
            await prove_path("the route", here, there, within=0.3)
        await router.sysctl({"net.ipv4.ip_forward": 1})
        await prove_path("the route", here, there, within=30)
        await prove_path("the group", bench.site_on(router, b, "10.45.0.1"), there, group="239.1.2.3", within=30)
        with pytest.raises(BenchError, match="there is no interface eth7"):
            await far.add_address("eth7", "10.0.0.1/8")
        with pytest.raises(BenchError, match="does not belong to a network namespace"):
            await far.sysctl({"no.such.key": 1})
        links = json.loads((await far.run(["ip", "-j", "link", "show", "up"])).out)
        assert [link["ifname"] for link in links] == ["lo", "up"]
        assert socket.if_nameindex() == interfaces


def test_namespaces_are_wired_and_the_machines_own_network_is_not_touched(home):
    needs("ip")
    needs_namespaces()
    on_wall_clock(route_through_a_namespace())


@pytest.mark.skipif(os.geteuid() != 0, reason="the test above has run without root")
def test_without_root(home):
    """An ordinary user of a user namespace has no privilege at all, and can still read our files."""
    needs("ip")
    needs_namespaces()
    script = f"import runpy; m = runpy.run_path({__file__!r}); m['on_wall_clock'](m['route_through_a_namespace']())"
    line = ["unshare", "--map-user=1000", "--map-group=1000", sys.executable, "-c", script]
    done = subprocess.run(line, cwd=REPOSITORY, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
