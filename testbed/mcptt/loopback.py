"""An IP stack inside one process, for the link between the server's two functions."""

import asyncio
import errno
from collections.abc import Callable

from testbed.mcptt.net import Closeable, Deliver
from testbed.record.observation import Address


class LoopbackPort:
    def __init__(self, ports: dict[Address, Deliver], local: Address) -> None:
        self._ports = ports
        self._local = local
        self._call_soon = asyncio.get_running_loop().call_soon

    def send(self, payload: bytes, destination: Address) -> None:
        if deliver := self._ports.get(destination):
            self._call_soon(deliver, payload, self._local, None)

    def close(self) -> None:
        del self._ports[self._local]


class LoopbackStack:
    """Stacks that share `ports` reach each other. Their addresses only label captures."""

    def __init__(self, address: str, ports: dict[Address, Deliver]) -> None:
        self.address = address
        self._ports = ports

    def bind(self, local: Address, deliver: Deliver) -> LoopbackPort:
        if local in self._ports:
            raise OSError(errno.EADDRINUSE, f"port {local[1]} is taken")
        self._ports[local] = deliver
        return LoopbackPort(self._ports, local)

    async def connect(self, remote: Address, protocol: asyncio.Protocol) -> None:
        raise OSError(errno.EPROTONOSUPPORT, "the link carries only datagrams")

    async def listen(self, port: int, accept: Callable[[], asyncio.Protocol]) -> Closeable:
        raise OSError(errno.EPROTONOSUPPORT, "the link carries only datagrams")
