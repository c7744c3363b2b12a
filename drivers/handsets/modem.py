"""A modem under ModemManager, as the `modem` of a UE: our client runs on its network interface."""

import asyncio
import json
import logging
from contextlib import AsyncExitStack
from typing import TYPE_CHECKING, Annotated, Any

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
from .network import band_problem, check_subscriber, why_not_attached

if TYPE_CHECKING:
    from testbed.bench.hosts.host import Host

log = logging.getLogger(__name__)

_UNKNOWN = "--"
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

    def __init__(self, node: Node, bench: Bench) -> None:
        super().__init__(node, bench)
        self._held = AsyncExitStack()
        self._modem: dict[str, Any] = {}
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
        generic = self._modem.get("generic")
        return (
            {"modem": f"{generic['manufacturer']} {generic['model']}, firmware {generic['revision']}"}
            if generic
            else {}
        )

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
        return [*findings, Finding("ok", f"{self._title} is {self._modem['generic']['state']}")]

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
        await self._host.run(
            ["mmcli", "-m", self._modem["dbus-path"], "--signal-setup=1"], check=False, privileged=True
        )
        self.offers = [self]

    async def stop(self) -> None:
        await self._held.aclose()

    async def site(self, node: Node) -> Site:
        return self.bench.site_on(self._host, node, self._address, self._interface)

    async def readings(self, ue: str) -> dict[str, Scalar]:
        if self.bench.drivers[ue].node.via != self.node.name:
            return {}
        try:
            lte = (await self._show("-m", self._modem["dbus-path"], "--signal-get"))["modem"]["signal"]["lte"]
        except BenchError:  # not every modem can tell
            return {}
        named = {"rsrp_dbm": lte["rsrp"], "snr_db": lte["snr"]}
        return {name: float(value) for name, value in named.items() if value != _UNKNOWN}

    async def begin_trial(self, seed: int, at: float) -> None:
        """A modem has no state that we can set."""

    async def end_trial(self) -> dict[str, Scalar]:
        try:
            state = (await self._show("-m", self._modem["dbus-path"]))["modem"]["generic"]["state"]
        except BenchError as error:
            raise EquipmentLost(f"{self._title} has dropped out: {error}") from None
        # That may be the network's doing, so the trial stands. The next start of the bench connects it again.
        self._drops += state != "connected"
        return {} if state == "connected" else {f"{self.node.name}_state": state}

    def _network_stack(self, node: Node) -> str:
        topology = self.bench.topology
        return node.host if topology.host(node.host).namespace else f"machine {topology.machine_of(node.host)}"

    async def _show(self, *arguments: str) -> Any:
        shown = await self._host.run(["mmcli", "--output-json", *arguments], privileged=True)
        try:
            return json.loads(shown.out)
        except ValueError:
            raise BenchError(f"mmcli on {self._host.name} printed no JSON: {shown.out[:80]!r}") from None

    async def _find(self) -> str | None:
        """Says why not, if the modem is not there."""
        others = []
        for path in (await self._show("--list-modems"))["modem-list"]:
            modem = (await self._show("-m", path))["modem"]
            if modem["generic"]["equipment-identifier"] == self.options.imei:
                self._modem = modem
                return None
            others.append(modem["generic"]["equipment-identifier"])
        return f"{self._title} is not on host {self._host.name}: ModemManager lists {', '.join(others) or 'none'}"

    async def _inspect(self) -> None:
        """What would otherwise show only as an attach that never ends."""
        generic = self._modem["generic"]
        if generic["state"] == "failed":
            raise BenchError(f"{self._title} has failed: {generic['state-failed-reason']}")
        if generic["state"] == "locked":
            raise BenchError(f"{self._title} needs its {generic['unlock-required']}: turn the SIM card's PIN off")
        bands = [int(band.removeprefix("eutran-")) for band in generic["supported-bands"] if band.startswith("eutran-")]
        if problem := band_problem(self, bands):
            raise BenchError(f"{self._title}: {problem}")
        if self.node.imsi and generic["sim"] != _UNKNOWN:
            imsi = (await self._show("--sim", generic["sim"]))["sim"]["properties"]["imsi"]
            if imsi not in (self.node.imsi, _UNKNOWN):
                raise BenchError(f"{self._title} holds the SIM card {imsi}, but the topology says {self.node.imsi}")

    async def _connect(self) -> None:
        modem, plmn, patience = (
            ["mmcli", "-m", self._modem["dbus-path"]],
            self.bench.topology.plmn,
            self.options.attach_s,
        )
        # Its number may have changed by the time a crash is cleaned up; its place on the bus has not.
        self._undo_later(["mmcli", "-m", self._modem["generic"]["device"], "--disable"])
        if self._modem["generic"]["state"] != "disabled":  # else it may believe in a bearer of an earlier core
            await self._host.run([*modem, "--disable"], privileged=True)
        await self._host.run([*modem, "--enable"], privileged=True)
        settings = f"apn={self.apn},ip-type=ipv4" + f",operator-id={plmn.mcc}{plmn.mnc}" * bool(
            described_epc(self.bench)
        )
        command = [*modem, f"--simple-connect={settings}", f"--timeout={max(1, round(patience))}"]
        connected = await self._host.run(command, timeout=patience + 10, check=False, privileged=True)
        if connected.status:
            raise BenchError(f"{self._title} did not attach: {why_not_attached(self)} ({connected.err.strip()})")

    async def _bearer(self) -> dict[str, Any]:
        for path in (await self._show("-m", self._modem["dbus-path"]))["modem"]["generic"]["bearers"]:
            bearer: dict[str, Any] = (await self._show("--bearer", path))["bearer"]
            if bearer["status"]["connected"] == "yes" and bearer["properties"]["apn"] == self.apn:
                return bearer
        raise BenchError(f"{self._title} connected, but has no bearer on the APN {self.apn}")

    async def _route(self, bearer: dict[str, Any]) -> None:
        """Only packets from the UE's address use the modem, so the host's own routes, and SSH, are left alone."""
        config, interface = bearer["ipv4-config"], bearer["status"]["interface"]
        address, gateway, table = config["address"], config["gateway"], str(1000 + int(self.options.imei[-9:]))
        if address == _UNKNOWN:
            why = f"leaves its address to {config['method'].upper()}: switch it to QMI or MBIM mode"
            raise BenchError(f"{self._title} {why}")
        if self.node.address not in (None, address):
            raise BenchError(
                f"{self._title} was given the address {address}, but the topology says {self.node.address}"
            )
        self._address, self._interface = address, interface
        mtu = ["mtu", config["mtu"]] if config["mtu"] not in (_UNKNOWN, "0") else []
        via = ["via", gateway, "onlink"] if gateway != _UNKNOWN else []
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
