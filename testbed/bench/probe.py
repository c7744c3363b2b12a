"""Proving that a path carries traffic, by sending datagrams along it until one arrives."""

import asyncio
import secrets
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass
from typing import Any

from testbed.bench.site import PartSpec, Site
from testbed.mcptt.runtime import Runtime
from testbed.record.errors import BenchError
from testbed.record.observation import Address

PROBE_PORT = 47000
_REPEAT_SECONDS = 0.1


@dataclass(frozen=True)
class ProbeConfig:
    group: str | None = None
    port: int | None = None
    """With none, it only sends."""


class Probe:
    """A part. It has no tap, so probes stay out of the captures."""

    def __init__(self, runtime: Runtime, config: ProbeConfig) -> None:
        self._arrived: set[bytes] = set()
        self._news = asyncio.Event()
        network = runtime.network(None)
        if config.port:
            self._socket = network.open(config.port, self._receive, config.group)
        else:
            self._socket = network.open_any(range(PROBE_PORT + 1, PROBE_PORT + 1000), self._receive)

    async def start(self) -> None:
        pass

    async def stop(self) -> None:
        pass

    async def send(self, payload: bytes, destination: Address) -> None:
        self._socket.send(payload, destination)

    async def received(self, payload: bytes, patience: float) -> bool:
        try:
            async with asyncio.timeout(patience):
                while payload not in self._arrived:
                    self._news.clear()
                    await self._news.wait()
        except TimeoutError:
            return False
        return True

    def _receive(self, payload: bytes, source: Address) -> None:
        self._arrived.add(payload)
        self._news.set()


async def prove_path(
    what: str,
    sender: Site,
    receiver: Site,
    *,
    within: float = 5.0,
    group: str | None = None,
    port: int = PROBE_PORT,
    through: Address | None = None,
    wrap: Callable[[bytes], bytes] = bytes,
) -> None:
    """Raises BenchError, naming `what`, unless a probe reaches the receiver's address or multicast `group`.

    For a path that begins in a tunnel, `wrap` builds the tunnel's packet and `through` is where that is sent.
    `within` is in seconds of the bench's clock.
    """
    loop, payload = asyncio.get_running_loop(), f"testbed probe {secrets.token_hex(8)}".encode()
    async with AsyncExitStack() as placed:
        ends: list[Any] = []
        for site, config in (receiver, {"group": group, "port": port}), (sender, {}):
            placement = await site.place(PartSpec("probe", f"{__name__}:Probe", config, ""))
            placed.push_async_callback(placement.stop)
            ends.append(placement.part)
        deadline = loop.time() + within
        while loop.time() < deadline:
            await ends[1].send(wrap(payload), through or (group or receiver.address, port))
            if await ends[0].received(payload, _REPEAT_SECONDS):
                return
    route = f"from {sender.address} reached {receiver.address}" + (f" in group {group}" if group else "")
    raise BenchError(f"{what} carries no traffic: in {within:g} s no probe {route}")
