"""The process that makes, wires and holds one machine's network namespaces. They end when it does.

It is a process of its own because a user namespace can be entered only before any thread exists. It leaves the
machine's own network at once, so it could not touch it even by mistake. Requests and answers are JSON lines.
"""

import ctypes
import errno
import json
import os
import sys
from collections.abc import Callable
from ipaddress import IPv4Interface
from pathlib import Path
from typing import Any

from testbed import __version__

_NEWNET, _NEWUSER = 0x40000000, 0x10000000
_ONLINK = 4


def _call(function: str, *arguments: int) -> None:
    if getattr(ctypes.CDLL(None, use_errno=True), function)(*arguments):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _leave_the_machines_network() -> bool:
    """Returns whether that took a user namespace."""
    try:
        _call("unshare", _NEWNET)
    except PermissionError:
        user, group = os.geteuid(), os.getegid()
        _call("unshare", _NEWUSER | _NEWNET)
        Path("/proc/self/setgroups").write_text("deny")
        Path("/proc/self/uid_map").write_text(f"0 {user} 1")
        Path("/proc/self/gid_map").write_text(f"0 {group} 1")
        return True
    return False


class Keeper:
    """A namespace is known by the number of the descriptor that holds it."""

    def __init__(self) -> None:
        from pyroute2 import IPRoute, NetlinkError

        self._open, self._refusal = IPRoute, NetlinkError
        self._home = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
        self._netlink: dict[int, Any] = {}

    def serve(self, request: dict[str, Any]) -> dict[str, Any]:
        try:
            if request["in"] is not None:
                _call("setns", request["in"], _NEWNET)
            return {"result": getattr(self, request["do"])(request["in"], **request["with"])}
        except self._refusal as error:
            return {"error": os.strerror(error.code)}
        except (OSError, ValueError) as error:
            return {"error": str(error)}
        finally:
            _call("setns", self._home, _NEWNET)

    def make(self, _: None) -> int:
        _call("unshare", _NEWNET)
        space = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
        self._netlink[space] = self._open()
        self.set_link(space, "lo", {"state": "up"})
        # IPv6's chatter would cross the radio and wake idle UEs.
        quiet = {"net/ipv6/conf/default/disable_ipv6": 1} if Path("/proc/sys/net/ipv6").exists() else {}
        self.sysctl(space, {"net/ipv4/conf/all/rp_filter": 0, "net/ipv4/conf/default/rp_filter": 0, **quiet})
        return space

    def veth(self, space: int, name: str, peer_space: int, peer_name: str) -> None:
        peer = {"ifname": peer_name, "net_ns_fd": peer_space}
        if not self._netlink[space].link_lookup(ifname=name):
            self._netlink[space].link("add", ifname=name, kind="veth", peer=peer)

    def bridge(self, space: int, name: str) -> None:
        # With no querier, snooping would stop multicast after a while.
        self._once(self._netlink[space].link, "add", ifname=name, kind="bridge", br_mcast_snooping=0)

    def tun(self, space: int, name: str) -> None:
        if not self._netlink[space].link_lookup(ifname=name):
            self._netlink[space].link("add", ifname=name, kind="tuntap", mode="tun")

    def set_link(self, space: int, name: str, values: dict[str, Any]) -> None:
        if "master" in values:
            values["master"] = self._index(space, values["master"])
        self._netlink[space].link("set", index=self._index(space, name), **values)

    def address(self, space: int, name: str, address: str) -> None:
        parsed = IPv4Interface(address)
        values = {"address": str(parsed.ip), "prefixlen": parsed.network.prefixlen}
        self._once(self._netlink[space].addr, "add", index=self._index(space, name), **values)

    def route(self, space: int, to: str, via: str | None, name: str | None) -> None:
        values: dict[str, Any] = {"gateway": via} if via else {"scope": "link"}
        if name:
            values |= {"oif": self._index(space, name), "flags": _ONLINK if via else 0}
        self._netlink[space].route("replace", dst="0.0.0.0/0" if to == "default" else to, **values)

    def sysctl(self, space: int, values: dict[str, Any]) -> None:
        for key, value in values.items():
            parts = key.split("/" if "/" in key else ".")
            if parts[0] != "net" or ".." in parts:
                raise ValueError(f"{key} does not belong to a network namespace")
            Path("/proc/sys", *parts).write_text(str(value))

    def _index(self, space: int, name: str) -> int:
        if found := self._netlink[space].link_lookup(ifname=name):
            return int(found[0])
        raise ValueError(f"there is no interface {name}")

    def _once(self, request: Callable[..., object], *arguments: str, **values: Any) -> None:
        try:
            request(*arguments, **values)
        except self._refusal as error:
            if error.code != errno.EEXIST:
                raise


def main() -> None:
    try:
        hello: dict[str, Any] = {"user": _leave_the_machines_network(), "pid": os.getpid()}
    except OSError as error:
        print(json.dumps({"version": __version__, "error": error.strerror}), flush=True)
        return
    keeper = Keeper()
    print(json.dumps({"version": __version__, **hello}), flush=True)
    for line in sys.stdin:
        print(json.dumps(keeper.serve(json.loads(line))), flush=True)


if __name__ == "__main__":
    main()
