"""An Android phone with someone's MCPTT app: attached and keyed through adb, heard through a sound card."""

import asyncio
import re
import shlex
from typing import Annotated

from pydantic import Field

from testbed.bench import checks
from testbed.bench.checks import Finding
from testbed.bench.driver import Unsupported
from testbed.bench.fields import Seconds, matching
from testbed.bench.settings import Settings
from testbed.record.errors import BenchError

from ..epc import described_epc
from .adb import AIRPLANE_MODE, Attendant, Phone
from .network import why_not_attached
from .relays import Switch
from .sealed import WiredHandset
from .wiring import PttOptions, Wiring

_POLL_SECONDS = 0.5
_REMEDY = "plug it in, turn on USB debugging and accept the host's key on its screen; `adb devices` lists the phones"


class AndroidOptions(Wiring):
    serial: Annotated[str, matching(r"[A-Za-z0-9][\w.-]*", "the serial of a phone on USB, as `adb devices` shows it")]
    attach_s: Seconds = 120
    settle_s: Annotated[Seconds, Field(le=600)] = 10
    """After the attach, for the app to register and join its group."""


class Android(WiredHandset):
    """An Android phone over adb: airplane mode, attach state and PTT key."""

    Options = AndroidOptions
    _attendant: Attendant

    def check(self, settings: Settings) -> None:
        super().check(settings)
        for other in self.bench.with_role(self.role):
            if other is not self and isinstance(other, Android) and other.options.serial == self.options.serial:
                raise Unsupported(f"phone {self.options.serial} is also used by node {other.node.name}")

    async def doctor(self) -> list[Finding]:
        findings = await self._reachable(Phone(await self.bench.host(self.node), self.options.serial))
        if self.options.ptt and self.options.ptt.by == "adb":
            what = "a key pressed through adb is timed only to within press_uncertainty_ms"
            findings.append(Finding("warning", what, "for exact access times use a relay with ptt.sense"))
        return [*findings, *await super().doctor()]

    async def start(self) -> None:
        host, ptt = await self.bench.host(self.node), self.options.ptt
        phone = Phone(host, self.options.serial)
        self._held.push_async_callback((await host.lock(f"android-{phone.serial}")).release)
        checks.require(await self._reachable(phone))
        model, release = [await phone.run("getprop", key) for key in ("ro.product.model", "ro.build.version.release")]
        self._versions["phone"] = f"{model}, Android {release}"
        self._held.callback(host.on_crash(phone.command(shlex.join([*AIRPLANE_MODE, "enable"]))))
        self._attendant = Attendant(phone, ptt if ptt and ptt.by == "adb" else None, self.bench.fail)
        self._held.push_async_callback(self._attendant.close)
        await self._attendant.open()
        await self._attach(phone)
        await asyncio.sleep(self.options.settle_s)
        await super().start()

    async def _switch(self, ptt: PttOptions) -> Switch:
        return self._attendant if ptt.by == "adb" else await super()._switch(ptt)

    async def _reachable(self, phone: Phone) -> list[Finding]:
        adb = await checks.program(phone.host, "adb", "install Debian's adb")
        if adb.level != "ok":
            return [adb]
        problem = await phone.problem()
        return [
            adb,
            Finding("problem", problem, _REMEDY) if problem else Finding("ok", f"phone {phone.serial} answers"),
        ]

    async def _attach(self, phone: Phone) -> None:
        loop = asyncio.get_running_loop()
        await phone.set_airplane_mode(True)  # else it may believe in a bearer of an earlier core
        await phone.set_airplane_mode(False)
        await phone.run("svc", "wifi", "disable")  # or its app might not use the cell at all
        deadline = loop.time() + self.options.attach_s
        while lack := await self._lack(phone):
            if loop.time() >= deadline:
                late = (
                    f"phone {phone.serial} of node {self.node.name} is not attached after {self.options.attach_s:g} s"
                )
                raise BenchError(f"{late}: {lack}; {why_not_attached(self)}")
            await asyncio.sleep(_POLL_SECONDS)

    async def _lack(self, phone: Phone) -> str | None:
        """What is still missing of a working attach."""
        core, plmn = described_epc(self.bench), self.bench.topology.plmn
        # Both have a value for each SIM slot.
        kinds, operators = [await phone.run("getprop", key) for key in ("gsm.network.type", "gsm.operator.numeric")]
        if "LTE" not in kinds:
            return f"its network type is {kinds or 'unknown'}"
        if core and plmn.mcc + plmn.mnc not in operators.split(","):
            return f"it is on the network {operators}, not {plmn.mcc}{plmn.mnc}"
        listed = re.findall(r"^\d+: (\S+)\s+inet ([\d.]+)", await phone.run("ip", "-4", "-o", "addr", "show"), re.M)
        addresses = [address for interface, address in listed if not re.match("lo$|wlan|rndis|usb", interface)]
        if not addresses or self.node.address not in (None, *addresses):
            return f"it has no mobile data at {self.node.address or 'any address'}"
        if core and core.gateway:
            pinged = await phone.run("ping", "-c", "1", "-W", "2", core.gateway, check=False)
            if " 1 received" not in pinged:
                return f"the core's gateway {core.gateway} answers no ping"
        return None
