"""All that the driver does on the core's own host, other than running its programs."""

import asyncio
import errno
from dataclasses import dataclass
from typing import Any

from testbed.mcptt.diameter_peer import Identity, Peer, PeerError
from testbed.mcptt.runtime import Runtime
from testbed.record.errors import BenchError
from testbed.record.observation import Observation
from testbed.wire import diameter, rx

from . import pages, subscribers
from .files import inner
from .ledger import Ledger
from .pcrf import Pcrf, Policy
from .sniffer import Sniffer
from .watch import Report, Watch


@dataclass(frozen=True)
class CoreConfig:
    realm: str
    static_rule: bool
    policy: Policy | None
    """Of our own PCRF, if it is used."""


class Core:
    def __init__(self, runtime: Runtime, config: CoreConfig) -> None:
        self._runtime = runtime
        self._config = config
        self._ledger = Ledger(config.static_rule, lambda: self._pcrf.ledger_changed() if self._pcrf else None)
        self._pcrf: Pcrf | None = Pcrf(runtime, config.policy, self._ledger) if config.policy else None
        self._watch = Watch(self._ledger, runtime.stack.address, inner("mme"), self._observe, self._abandoned)
        self._sniffer: Sniffer | None = None
        self._tidying = asyncio.Lock()

    async def start(self) -> None:
        self._sniffer = Sniffer(lambda packet: self._watch.read(packet, self._runtime.loop.time()))
        if self._pcrf:
            try:
                await self._pcrf.start()
            except OSError as error:
                raise BenchError(f"the PCRF cannot listen on {self._runtime.stack.address}: {error}") from None

    async def stop(self) -> None:
        sniffer, self._sniffer = self._sniffer, None
        if sniffer:
            sniffer.close()

    async def provision(self, uri: str, documents: list[dict[str, Any]]) -> None:
        await asyncio.to_thread(subscribers.provision, uri, documents)

    async def withdraw(self, uri: str, imsis: list[str]) -> None:
        await asyncio.to_thread(subscribers.withdraw, uri, imsis)

    async def raise_tun(self, name: str, gateway: str, prefix: int) -> None:
        await asyncio.to_thread(_raise_tun, name, gateway, prefix)

    async def has_enb(self) -> bool:
        """The log has no line for an S1 Setup that succeeds."""
        return any(enb.s1.setup_success for enb in await asyncio.to_thread(pages.fetch, pages.Enb))

    async def cm_states(self) -> dict[str, str]:
        """By IMSI."""
        return {ue.supi.removeprefix("imsi-"): ue.cm_state for ue in await asyncio.to_thread(pages.fetch, pages.Ue)}

    async def bearer_counts(self) -> list[int]:
        """Of each session, by the SMF's own list."""
        ues = await asyncio.to_thread(pages.fetch, pages.Sessions)
        return [len(session.qos_flows) for ue in ues for session in ue.pdu]

    async def use_qci(self, qci: int) -> None:
        if self._pcrf:
            self._pcrf.qci = qci

    async def open_trial(self) -> None:
        assert self._sniffer
        self._sniffer.drain()
        self._sniffer.overruns()
        self._watch.begin_trial(self._runtime.loop.time())

    async def close_trial(self) -> Report:
        assert self._sniffer
        self._sniffer.drain()
        return self._watch.report(self._runtime.loop.time(), self._sniffer.overruns())

    def _observe(self, observation: Observation) -> None:
        if self._runtime.taps.observe:
            self._runtime.taps.observe(observation)

    def _abandoned(self, sessions: list[str]) -> None:
        for session in sessions:
            del self._ledger.asks[session]
        if self._pcrf is None:
            self._runtime.spawn(self._terminate(sessions))

    async def _terminate(self, sessions: list[str]) -> None:
        """Open5GS's PCRF keeps a vanished server's bearers, and a UE has room for only three."""
        runtime, realm = self._runtime, self._config.realm
        async with self._tidying:
            peer = Peer(runtime, runtime.network(None), Identity(f"testbed.{realm}", realm, rx.APPLICATION), {})
            try:
                await peer.connect((runtime.stack.address, diameter.PORT))
                for session in sessions:
                    await peer.request(rx.SESSION_TERMINATION, session, diameter.TERMINATION_CAUSE(rx.LOGOUT))
            except PeerError as error:
                runtime.log.warning("the bearers of a server that has gone are left: %s", error)
            await peer.disconnect()


def _raise_tun(name: str, gateway: str, prefix: int) -> None:
    """The UPF makes the device, down and without an address. Being the UPF's, it goes however the run ends."""
    from pyroute2 import IPRoute, NetlinkError

    with IPRoute() as netlink:
        found = netlink.link_lookup(ifname=name)
        if not found:
            raise BenchError(f"the UPF did not make the TUN device {name}")
        try:
            netlink.link("set", index=found[0], state="up")
            netlink.addr("add", index=found[0], address=gateway, prefixlen=prefix)
        except NetlinkError as error:
            if error.code != errno.EEXIST:
                raise BenchError(f"cannot give {name} the address {gateway}/{prefix}: {error}") from None
