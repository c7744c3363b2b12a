"""Joins namespaces with links. It runs as a program of its own, because it moves from namespace to namespace.

Core nodes and the cell are macvlans on one Ethernet. Each UE has a veth whose other end, in the cell's
namespace, has no address: nothing passes between a UE and the core unless the cell model carries it.
"""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from .layout import CORE_LINK, UE_LINK, UE_MAC, radio_link

_OWN_LAN = "lan0"
_IFF_NOARP = 0x80
_SCOPE_LINK = 253

# A new namespace may inherit the host's values.
_SYSCTLS = {
    "ipv4/ip_forward": 0,
    "ipv4/conf/all/rp_filter": 0,  # broadcast packets come from addresses that a UE has no route to
    "ipv4/conf/default/rp_filter": 0,
    "ipv4/icmp_echo_ignore_all": 0,
    "ipv4/icmp_echo_ignore_broadcasts": 0,  # the probe of the MBMS bearer
    "ipv4/igmp_max_memberships": 200,
    "ipv6/conf/default/disable_ipv6": 1,
}


@dataclass(frozen=True)
class Job:
    """Namespaces are named by a process in them. Only the links that are not there yet are listed."""

    cell_pid: int
    cell_address: str
    ue_networks: list[str]
    core: dict[str, int]
    """By address. The first job lists the cell too."""
    ues: dict[str, int]
    interface: str | None = None
    """The lab's Ethernet, in the namespace where this program starts. With none, the cell's namespace has its own."""

    def to_json(self) -> str:
        return json.dumps(asdict(self))


@contextmanager
def _inside(pid: int) -> Iterator[Any]:
    from pyroute2 import IPRoute, netns

    with open(f"/proc/{pid}/ns/net", "rb") as namespace:
        netns.setns(namespace.fileno(), flags=0, fork=False)
    with IPRoute() as links:
        yield links


def _index(links: Any, name: str) -> int:
    found: list[int] = links.link_lookup(ifname=name)
    if not found:
        raise OSError(f"there is no network interface {name}")
    return found[0]


def _set_sysctls() -> None:
    for name, value in _SYSCTLS.items():
        path = Path("/proc/sys/net", name)
        if path.exists():  # a kernel may have no IPv6
            path.write_text(str(value))


def _bring_up(links: Any, name: str, address: str, **flags: int) -> int:
    index = _index(links, name)
    links.link("set", index=_index(links, "lo"), state="up")
    if flags:
        links.link("set", index=index, **flags)
    # One segment at a time, or TCP would hand the cell packets larger than any link.
    links.link("set", index=index, gso_max_segs=1, state="up")
    links.addr("add", index=index, address=address, prefixlen=32)
    links.route("add", dst="0.0.0.0/0", oif=index, scope=_SCOPE_LINK)
    return index


def _attach_core(links: Any, lan: str, job: Job) -> None:
    parent = _index(links, lan)
    for pid in job.core.values():
        links.link("add", ifname=CORE_LINK, kind="macvlan", link=parent, macvlan_mode="bridge", net_ns_pid=pid)


def plumb(job: Job) -> None:
    home = os.open("/proc/self/ns/net", os.O_RDONLY)
    for pid in (*job.core.values(), *job.ues.values()):
        with _inside(pid):
            _set_sysctls()
    if job.interface:
        from pyroute2 import IPRoute, netns

        netns.setns(home, flags=0, fork=False)
        with IPRoute() as links:
            _attach_core(links, job.interface, job)
    with _inside(job.cell_pid) as links:
        if not job.interface:
            if job.cell_address in job.core:
                links.link("add", ifname=_OWN_LAN, kind="veth", peer=f"{_OWN_LAN}-end")
                for name in (_OWN_LAN, f"{_OWN_LAN}-end"):
                    links.link("set", index=_index(links, name), state="up")
            _attach_core(links, _OWN_LAN, job)
        for address, pid in job.ues.items():
            peer = {"ifname": UE_LINK, "address": UE_MAC, "net_ns_pid": pid}
            links.link("add", ifname=radio_link(address), kind="veth", peer=peer)
            links.link("set", index=_index(links, radio_link(address)), state="up")
    for address, pid in job.core.items():
        with _inside(pid) as links:
            index = _bring_up(links, CORE_LINK, address)
            for network in job.ue_networks if pid != job.cell_pid else ():
                links.route("add", dst=network, gateway=job.cell_address, oif=index)
    for address, pid in job.ues.items():
        with _inside(pid) as links:
            _bring_up(links, UE_LINK, address, flags=_IFF_NOARP, change=_IFF_NOARP)


def main() -> None:
    from pyroute2 import NetlinkError

    try:
        plumb(Job(**json.loads(sys.argv[1])))
    except NetlinkError as error:
        sys.exit(f"the kernel refused a link or a route: {os.strerror(error.code)}")
    except OSError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
