"""The IP stack of the host that this process runs on."""

import asyncio
import errno
import socket
import struct
from collections.abc import Callable, Mapping
from ipaddress import IPv4Address

from testbed.mcptt.net import Closeable, Deliver
from testbed.record.errors import BenchError
from testbed.record.observation import BROADCAST, Address

_IP_MULTICAST_ALL = 49  # Python lacks the name
_RECEIVE_BUFFER = 1 << 20
_TOS_SPACE = socket.CMSG_SPACE(4)


class SocketStack:
    def __init__(self, address: str, interface: str | None = None, bearers: Mapping[int, str] = {}) -> None:
        """With an `interface`, no other is used. `bearers` names an arriving packet's bearer by its TOS byte."""
        self.address = address
        self._interface = interface
        self._bearers = bearers

    def bind(self, local: Address, deliver: Deliver) -> "_Port":
        multicast = IPv4Address(local[0]).is_multicast
        udp = self._socket(socket.SOCK_DGRAM)
        try:
            index = socket.if_nametoindex(self._interface) if self._interface else 0
            here = socket.inet_aton(self.address) + struct.pack("i", index)
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
            udp.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, bool(self._bearers) and not multicast)
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, multicast)
            udp.bind(local)
            udp.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, bytes(4) + here)
            if multicast:
                # Otherwise it would also hear what another UE of this host has joined on its own interface.
                udp.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
                udp.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(local[0]) + here)
        except OSError as error:
            udp.close()
            raise self._explained(error, "UDP", local) from None
        return _Port(udp, deliver, BROADCAST if multicast else None, self._bearers)

    async def connect(self, remote: Address, protocol: asyncio.Protocol) -> None:
        loop, tcp = asyncio.get_running_loop(), self._socket(socket.SOCK_STREAM)
        try:
            tcp.bind((self.address, 0))
            await loop.sock_connect(tcp, remote)
        except BaseException:
            tcp.close()
            raise
        await loop.create_connection(lambda: protocol, sock=tcp)

    async def listen(self, port: int, accept: Callable[[], asyncio.Protocol]) -> Closeable:
        tcp = self._socket(socket.SOCK_STREAM)
        try:
            tcp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            tcp.bind((self.address, port))
        except OSError as error:
            tcp.close()
            raise self._explained(error, "TCP", (self.address, port)) from None
        return await asyncio.get_running_loop().create_server(accept, sock=tcp)

    def _socket(self, kind: socket.SocketKind) -> socket.socket:
        # asyncio turns Nagle's algorithm off only for sockets that name their protocol.
        made = socket.socket(socket.AF_INET, kind, socket.IPPROTO_TCP if kind == socket.SOCK_STREAM else 0)
        made.setblocking(False)
        if self._interface:
            try:
                made.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, self._interface.encode())
            except OSError as error:
                made.close()
                raise BenchError(f"cannot use the interface {self._interface}: {error.strerror}") from None
        return made

    def _explained(self, error: OSError, protocol: str, local: Address) -> Exception:
        if error.errno == errno.EADDRNOTAVAIL:  # no other port would do better
            return BenchError(f"no interface of its host has the address {self.address}")
        return OSError(error.errno, f"{protocol} port {local[1]} of {local[0]}: {error.strerror}")


class _Port:
    def __init__(self, udp: socket.socket, deliver: Deliver, bearer: str | None, bearers: Mapping[int, str]) -> None:
        self._socket = udp
        self._deliver = deliver
        self._bearer = bearer
        self._bearers = bearers
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(udp.fileno(), self._readable)

    def send(self, payload: bytes, destination: Address) -> None:
        try:
            self._socket.sendto(payload, destination)
        except (OSError, OverflowError):
            return

    def close(self) -> None:
        self._loop.remove_reader(self._socket.fileno())
        self._socket.close()

    def _readable(self) -> None:
        try:
            payload, extras, _, source = self._socket.recvmsg(65535, _TOS_SPACE)
        except OSError:
            return
        self._deliver(payload, source, self._bearers.get(extras[0][2][0]) if extras else self._bearer)
