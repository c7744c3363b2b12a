"""An IP network in memory. Core nodes reach each other at once; UEs are behind the cell."""

import asyncio
import errno
import itertools
from collections.abc import Callable
from typing import Any

from testbed.mcptt.net import Deliver
from testbed.mcptt.runtime import Runtime
from testbed.record.errors import WireError
from testbed.record.observation import Address
from testbed.wire.ip import MAX_UDP_PAYLOAD, parse_udp, udp_packet

from .cell import Cell
from .ran import ModelledRan, RanConfig


class Fabric:
    def __init__(self) -> None:
        self.cell: Cell | None = None
        self.hosts: dict[str, EmulatedStack] = {}
        self.listeners: dict[Address, Callable[[], asyncio.Protocol]] = {}
        self.client_ports = itertools.cycle(range(33000, 34000))
        self._call_soon = asyncio.get_running_loop().call_soon

    def stack(self, address: str) -> "EmulatedStack":
        return self.hosts.setdefault(address, EmulatedStack(self, address))

    def send(self, source: Address, destination: Address, payload: bytes) -> str | None:
        if len(payload) > MAX_UDP_PAYLOAD or destination[0] not in self.hosts:
            return None
        cell, packet = self.cell, udp_packet(source, destination, payload)
        if cell and (ue := cell.ues.get(source[0])):
            return cell.from_ue(ue, packet)
        if cell and (ue := cell.ues.get(destination[0])):
            cell.to_ue(ue, packet)
        else:
            self._call_soon(self.to_ue, destination[0], packet, None)
        return None

    def to_core(self, packet: bytes, bearer: str) -> None:
        destination = parse_udp(packet)[1][0]
        if self.cell and destination in self.cell.ues:
            self.cell.to_ue(self.cell.ues[destination], packet)
        else:
            self.to_ue(destination, packet, bearer)

    def to_ue(self, ue: str, packet: bytes, bearer: str | None) -> None:
        """Or to any other host."""
        try:
            source, destination, payload = parse_udp(packet)
        except WireError:
            return
        if host := self.hosts.get(ue):
            for deliver in host.ports.get(destination, ()):
                deliver(payload, source, bearer)


class EmulatedStack:
    def __init__(self, fabric: Fabric, address: str) -> None:
        self.fabric = fabric
        self.address = address
        self.ports: dict[Address, list[Deliver]] = {}

    def bind(self, local: Address, deliver: Deliver) -> "_Port":
        if local in self.ports and local[0] == self.address:  # a multicast port may be shared
            raise OSError(errno.EADDRINUSE, f"port {local[1]} is taken")
        self.ports[local] = [*self.ports.get(local, ()), deliver]
        return _Port(self, local, deliver)

    async def connect(self, remote: Address, protocol: asyncio.Protocol) -> None:
        accept = self.fabric.listeners.get(remote)
        if accept is None:
            raise ConnectionRefusedError(errno.ECONNREFUSED, "connection refused")
        local, served = (self.address, next(self.fabric.client_ports)), accept()
        served.connection_made(_Pipe(remote, local, protocol))
        protocol.connection_made(_Pipe(local, remote, served))

    async def listen(self, port: int, accept: Callable[[], asyncio.Protocol]) -> "_Listener":
        return _Listener(self.fabric, (self.address, port), accept)


class _Port:
    def __init__(self, stack: EmulatedStack, local: Address, deliver: Deliver) -> None:
        self._stack = stack
        self._local = local
        self._deliver = deliver

    def send(self, payload: bytes, destination: Address) -> str | None:
        return self._stack.fabric.send(self._local, destination, payload)

    def close(self) -> None:
        ports = self._stack.ports
        if others := [deliver for deliver in ports.pop(self._local) if deliver is not self._deliver]:
            ports[self._local] = others


class _Listener:
    def __init__(self, fabric: Fabric, local: Address, accept: Callable[[], asyncio.Protocol]) -> None:
        if local in fabric.listeners:
            raise OSError(errno.EADDRINUSE, f"port {local[1]} is taken")
        fabric.listeners[local] = accept
        self._fabric = fabric
        self._local = local

    def close(self) -> None:
        self._fabric.listeners.pop(self._local, None)


class _Pipe(asyncio.Transport):
    """One end of a TCP connection between core nodes."""

    def __init__(self, local: Address, remote: Address, peer: asyncio.Protocol) -> None:
        super().__init__({"sockname": local, "peername": remote})
        self._peer = peer
        self._call_soon = asyncio.get_running_loop().call_soon

    def write(self, data: Any) -> None:
        self._call_soon(self._peer.data_received, bytes(data))

    def close(self) -> None:
        self._call_soon(self._peer.connection_lost, None)


class EmulatedRan(ModelledRan):
    def __init__(self, runtime: Runtime, config: RanConfig) -> None:
        assert isinstance(runtime.stack, EmulatedStack)
        super().__init__(runtime, config, runtime.stack.fabric)
        runtime.stack.fabric.cell = self.cell
