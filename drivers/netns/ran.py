"""The cell model as a process between namespaces. It starts only once every bearer has carried a probe."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

from testbed.mcptt.runtime import Runtime
from testbed.record.errors import BenchError
from testbed.wire.mb2 import M1_PORT, gtpu_packet

from ..emulated.ran import ModelledRan, RanConfig
from .packets import EchoReply, echo_request
from .wires import KernelWires

_ALL_HOSTS = "224.0.0.1"
_PROBE_TEID = 0xFFFFFFFF
_PROBE_TRIES = 3


class _Path(IntEnum):
    """A probe's ICMP identifier."""

    UNICAST = 0xCE01
    BROADCAST = 0xCE02
    CORE = 0xCE03


_SILENT = {
    _Path.UNICAST: "the default bearer of {}",
    _Path.BROADCAST: "the MBMS bearer to {}",
    _Path.CORE: "the path between the UEs and {}",
}


@dataclass(frozen=True)
class NetnsRanConfig(RanConfig):
    core: dict[str, str]
    """The name and address of each core node that has a namespace."""


class NetnsRan(ModelledRan):
    def __init__(self, runtime: Runtime, config: NetnsRanConfig) -> None:
        self._wires = KernelWires(list(config.ues.values()), self._answered)
        super().__init__(runtime, config, self._wires)
        self._core = config.core
        self._awaited: dict[EchoReply, str] = {}
        self._all_answered = asyncio.Event()

    async def start(self) -> None:
        self._wires.open(self.cell)
        try:
            await super().start()
            await self._probe()
        except BaseException:
            await self.stop()
            raise

    async def stop(self) -> None:
        await super().stop()
        self._wires.close()

    async def begin_trial(self, seed: int, at: float) -> None:
        self._wires.overflowed()
        await super().begin_trial(seed, at)

    async def disturbances(self, start: float, end: float) -> list[str]:
        lost = self._wires.overflowed()
        return [f"{self._runtime.name} could not keep up and lost {lost} packets"] if lost else []

    async def _probe(self) -> None:
        """Each kernel answers an echo request, which crosses the model like any packet."""
        ues, here, cell = self._config.ues, self._runtime.stack.address, self.cell
        m1 = self._runtime.network(None).open(0, lambda data, source: None)

        def by_unicast() -> None:
            for ue in cell.ues.values():
                cell.to_ue(ue, echo_request(here, ue.address, _Path.UNICAST))

        def by_broadcast() -> None:
            m1.send(gtpu_packet(_PROBE_TEID, echo_request(here, _ALL_HOSTS, _Path.BROADCAST)), (here, M1_PORT))

        def to_core() -> None:
            ue = next(iter(cell.ues.values()))
            for address in self._core.values():
                cell.from_ue(ue, echo_request(ue.address, address, _Path.CORE))

        await self._prove(_Path.UNICAST, ues, by_unicast)
        await self._prove(_Path.BROADCAST, ues, by_broadcast)
        await self._prove(_Path.CORE, self._core, to_core)
        m1.close()

    async def _prove(self, path: _Path, nodes: dict[str, str], send: Callable[[], None]) -> None:
        radio = self._config.radio
        waits = radio.paging_ms + radio.drx_ms + radio.msp_ms + radio.sync_ms + radio.sr_period_ms + radio.grant_ms
        crossings = radio.backhaul_ms + max(radio.uplink_ms, radio.downlink_ms) + radio.connect_ms
        self._awaited = {EchoReply(address, path): name for name, address in nodes.items()}
        for _ in range(_PROBE_TRIES):
            if self._awaited:
                self._all_answered.clear()
                send()
                waiting = self._runtime.spawn(self._all_answered.wait())
                await asyncio.wait([waiting], timeout=0.5 + (waits + 2 * crossings) / 1000)
                waiting.cancel()
        if self._awaited:
            raise BenchError(f"no probe came back over {_SILENT[path].format(', '.join(self._awaited.values()))}")
        self._runtime.log.info("a probe came back over %s", _SILENT[path].format(", ".join(nodes)))

    def _answered(self, reply: EchoReply) -> bool:
        if self._awaited.pop(reply, None) is None:
            return False
        if not self._awaited:
            self._all_answered.set()
        return True
