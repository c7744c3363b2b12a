"""A modem under ModemManager, as the `modem` of a UE: our client runs on its network interface."""

import asyncio
import logging
from contextlib import AsyncExitStack
from typing import TYPE_CHECKING, Annotated

from testbed.bench import checks
from testbed.bench.bench import Bench
from testbed.bench.checks import Finding
from testbed.bench.driver import Driver, Unsupported
from testbed.bench.fields import Domain, Model, Seconds, matching
from testbed.bench.settings import Settings
from testbed.bench.site import Site
from testbed.bench.topology import Node
from testbed.record.errors import BenchError, EquipmentLost
from testbed.record.trial import Scalar

from ..epc import described_epc
from .mmcli import UNKNOWN, Bearer, Modem, ModemList, Shown, Signal, Sim, parse_shown
from .network import band_problem, check_subscriber, why_not_attached

if TYPE_CHECKING:
    from testbed.bench.hosts.host import Host

log = logging.getLogger(__name__)

_POLL_SECONDS = 1
_PING_SECONDS = 10


class ModemOptions(Model):
    imei: Annotated[str, matching(r"[0-9]{15}", "15 digits, as `mmcli -m N` shows them")]
    """ModemManager numbers modems as they are plugged in, so a number would not do."""
    apn: Domain | None = None
    """By default the core's."""
    attach_s: Seconds = 120


class ModemManager(Driver):
    """An LTE modem under ModemManager, as the modem of a client."""

    role, after, lasting = "modem", ("epc", "enb"), True
    Options = ModemOptions
    _host: "Host"
    _modem: Modem

    def __init__(self, node: Node, bench: Bench) -> None:
        super().__init__(node, bench)
        self._held = AsyncExitStack()
        self._versions: dict[str, str] = {}
        self._address = self._interface = ""
        self._drops = 0
        self._title = f"modem {self.options.imei} of node {node.name}"

    @property
    def apn(self) -> str | None:
        core = described_epc(self.bench)
        return self.options.apn or (core.apn if core else None)

    def check(self, settings: Settings) -> None:
        bench, node = self.bench, self.node
        if node.ue is None or node.spec is node.ue:
            raise Unsupported("it is a modem: give it as the `modem` of a UE")
        check_subscriber(self)
        if self.apn is None:
            raise Unsupported("it needs an apn")
        if settings.clock != "wall":
            raise Unsupported("a real modem runs on the wall clock", "clock")
        if settings.delivery == "broadcast" and bench.with_role("ue")[0].node.via != node.name:
            raise Unsupported(f"ModemManager cannot make {node.name} receive MBMS, so its UE can only talk", "delivery")
        for other in bench.drivers.values():
            if other is not self and isinstance(other, ModemManager) and other.options.imei == self.options.imei:
                raise Unsupported(f"modem {self.options.imei} is also used by node {other.node.name}")
            ours = other.role in ("epc", "sip-core", "server") and not other.node.spec.driver.startswith("external")
            if ours and self._network_stack(other.node) == self._network_stack(node):
                why = "which would hand it packets directly and not by radio: give it a host of its own"
                raise Unsupported(f"it shares host {node.host} with node {other.node.name}, {why}")

    def configuration(self) -> object:
        return self.apn, self._drops

    async def versions(self) -> dict[str, str]:
        return self._versions

    async def doctor(self) -> list[Finding]:
        self._host = await self.bench.host(self.node)
        packages = {"mmcli": "modemmanager", "ip": "iproute2", "ping": "iputils-ping"}
        findings = [await checks.program(self._host, name, f"install Debian's {deb}") for name, deb in packages.items()]
        if findings[0].level != "ok":
            return findings
        try:
            if problem := await self._find():
                raise BenchError(problem)
            await self._inspect()
        except BenchError as error:
            return [*findings, Finding("problem", str(error), "compare `mmcli -L` and `mmcli -m N` with the topology")]
        return [*findings, Finding("ok", f"{self._title} is {self._modem.state}")]

    async def start(self) -> None:
        self._host = await self.bench.host(self.node)
        self._held.push_async_callback((await self._host.lock(f"modem-{self.options.imei}")).release)
        loop = asyncio.get_running_loop()
        deadline = loop.time() + self.options.attach_s
        while problem := await self._find():  # after a reset it takes a while to be listed
            if loop.time() >= deadline:
                raise BenchError(problem)
            await asyncio.sleep(_POLL_SECONDS)
        await self._inspect()
        await self._connect()
        await self._route(await self._bearer())
        await self._round_trip()
        await self._host.run(["mmcli", "-m", self._modem.path, "--signal-setup=1"], check=False, privileged=True)
        self._versions = {"modem": f"{self._modem.manufacturer} {self._modem.model}, firmware {self._modem.revision}"}
        self.offers = [self]

    async def stop(self) -> None:
        await self._held.aclose()

    async def site(self, node: Node) -> Site:
        return self.bench.site_on(self._host, node, self._address, self._interface)

    async def readings(self, ue: str) -> dict[str, Scalar]:
        if self.bench.drivers[ue].node.via != self.node.name:
            return {}
        try:
            return dict((await self._show(Signal, "-m", self._modem.path, "--signal-get")).readings)
        except BenchError:  # not every modem can tell
            return {}

    async def begin_trial(self, seed: int, at: float) -> None:
        """A modem has no state that we can set."""

    async def end_trial(self) -> dict[str, Scalar]:
        try:
            state = (await self._show(Modem, "-m", self._modem.path)).state
        except BenchError as error:
            raise EquipmentLost(f"{self._title} has dropped out: {error}") from None
        # That may be the network's doing, so the trial stands. The next start of the bench connects it again.
        self._drops += state != "connected"
        return {} if state == "connected" else {f"{self.node.name}_state": state}

    def _network_stack(self, node: Node) -> str:
        topology = self.bench.topology
        return node.host if topology.host(node.host).namespace else f"machine {topology.machine_of(node.host)}"

    async def _show(self, kind: type[Shown], *arguments: str) -> Shown:
        return parse_shown(kind, (await self._host.run(["mmcli", "--output-json", *arguments], privileged=True)).out)

    async def _find(self) -> str | None:
        """Says why not, if the modem is not there."""
        others = []
        for path in (await self._show(ModemList, "--list-modems")).paths:
            modem = await self._show(Modem, "-m", path)
            if modem.imei == self.options.imei:
                self._modem = modem
                return None
            others.append(modem.imei)
        return f"{self._title} is not on host {self._host.name}: ModemManager lists {', '.join(others) or 'none'}"

    async def _inspect(self) -> None:
        """What would otherwise show only as an attach that never ends."""
        modem = self._modem
        if modem.state == "failed":
            raise BenchError(f"{self._title} has failed: {modem.failed_reason}")
        if modem.state == "locked":
            raise BenchError(f"{self._title} needs its {modem.unlock_required}: turn the SIM card's PIN off")
        if problem := band_problem(self, modem.lte_bands):
            raise BenchError(f"{self._title}: {problem}")
        if self.node.imsi and modem.sim != UNKNOWN:
            imsi = (await self._show(Sim, "--sim", modem.sim)).imsi
            if imsi not in (self.node.imsi, UNKNOWN):
                raise BenchError(f"{self._title} holds the SIM card {imsi}, but the topology says {self.node.imsi}")

    async def _connect(self) -> None:
        modem, plmn, patience = ["mmcli", "-m", self._modem.path], self.bench.topology.plmn, self.options.attach_s
        # Its number may have changed by the time a crash is cleaned up; its place on the bus has not.
        self._undo_later(["mmcli", "-m", self._modem.device, "--disable"])
        if self._modem.state != "disabled":  # else it may believe in a bearer of an earlier core
            await self._host.run([*modem, "--disable"], privileged=True)
        await self._host.run([*modem, "--enable"], privileged=True)
        operator = f",operator-id={plmn.mcc}{plmn.mnc}" if described_epc(self.bench) else ""
        settings = f"apn={self.apn},ip-type=ipv4{operator}"
        command = [*modem, f"--simple-connect={settings}", f"--timeout={max(1, round(patience))}"]
        connected = await self._host.run(command, timeout=patience + 10, check=False, privileged=True)
        if connected.status:
            raise BenchError(f"{self._title} did not attach: {why_not_attached(self)} ({connected.err.strip()})")

    async def _bearer(self) -> Bearer:
        for path in (await self._show(Modem, "-m", self._modem.path)).bearers:
            bearer = await self._show(Bearer, "--bearer", path)
            if bearer.connected == "yes" and bearer.apn == self.apn:
                return bearer
        raise BenchError(f"{self._title} connected, but has no bearer on the APN {self.apn}")

    async def _route(self, bearer: Bearer) -> None:
        """Only packets from the UE's address use the modem, so the host's own routes, and SSH, are left alone."""
        address, gateway, interface = bearer.address, bearer.gateway, bearer.interface
        table = str(1000 + int(self.options.imei[-9:]))
        if address == UNKNOWN:
            why = f"leaves its address to {bearer.method.upper()}: switch it to QMI or MBIM mode"
            raise BenchError(f"{self._title} {why}")
        if self.node.address not in (None, address):
            raise BenchError(
                f"{self._title} was given the address {address}, but the topology says {self.node.address}"
            )
        self._address, self._interface = address, interface
        mtu = ["mtu", bearer.mtu] if bearer.mtu not in (UNKNOWN, "0") else []
        via = ["via", gateway, "onlink"] if gateway != UNKNOWN else []
        self._undo_later(["ip", "link", "set", "dev", interface, "down"])
        await self._host.run(["ip", "link", "set", "dev", interface, "up", *mtu], privileged=True)
        for kind, verb, what in (
            ("address", "replace", [f"{address}/32", "dev", interface]),
            ("route", "replace", ["default", *via, "dev", interface, "table", table]),
            ("rule", "add", ["from", address, "table", table]),
        ):
            self._undo_later(["ip", kind, "del", *what])
            await self._host.run(["ip", kind, verb, *what], privileged=True)

    async def _round_trip(self) -> None:
        core = described_epc(self.bench)
        if core and core.gateway:
            ping = ["ping", "-n", "-c", "1", "-w", str(_PING_SECONDS), "-I", self._address, core.gateway]
            answer = await self._host.run(ping, check=False, privileged=True)
            if answer.status == 1:
                raise BenchError(
                    f"{self._title} attached as {self._address}, but the core's gateway {core.gateway} answers no "
                    "ping: check that GTP-U (UDP 2152) passes between eNodeB and core"
                )
            if answer.status:
                raise BenchError(f"cannot ping from {self._title}: {answer.err.strip()}")

    def _undo_later(self, command: list[str]) -> None:
        """At the stop or, after a crash, by `clean`."""
        host = self._host
        withdraw = host.on_crash(command, privileged=True)

        async def undo() -> None:
            done = await host.run(command, check=False, privileged=True)
            if done.status:  # as when the modem has gone, and its interface with it
                log.warning("%s: `%s` failed: %s", self._title, " ".join(command), done.err.strip())
            withdraw()

        self._held.push_async_callback(undo)
