"""A software-defined radio under srsenb or srsue: permitted, found, locked and watched."""

import asyncio
import logging
import re
from collections import deque
from collections.abc import Iterable
from typing import TYPE_CHECKING

from testbed.bench import checks
from testbed.bench.checks import Finding
from testbed.bench.clock import sleep_until
from testbed.bench.driver import Driver, Unsupported
from testbed.record.errors import BenchError, EquipmentLost

from .backends import BACKENDS, Device, device_arguments, list_command, parse_devices
from .gate import permitted_carrier
from .options import SdrOptions
from .tuning import real_time_findings

if TYPE_CHECKING:
    from testbed.bench.hosts.host import Host
    from testbed.bench.hosts.locks import Lock

log = logging.getLogger(__name__)

_PROBE_PAUSE_SECONDS = 3
_REPORT_DELAY_SECONDS = 0.2  # from the end of a metrics period until its line has reached us
_NOT_FOUND = 127
_STATUS = re.compile(r"RF status: O=(\d{1,10}), U=(\d{1,10}), L=(\d{1,10})")
_UNLOCKED = re.compile(
    r"Could not lock reference clock source\. Sensor: (ref|gps)_locked|Sensor '(ref|gps)_locked` not"
)
_NO_BACKEND = re.compile(r"RF device '\w+' not found")
# srsRAN runs on after most of these, deaf.
_VANISHED = re.compile(
    r"LIBUSB_(TRANSFER_(NO_DEVICE|ERROR)|ERROR_(NO_DEVICE|IO))|Error timed out while receiving samples from UHD"
    r"|[RT]X failed: (No devices?(\(s\))? available|File or device I/O failure|Operation timed out)"
    r"|SoapySDRDevice_readStream returned -2\b"
)


class Radio:
    REPORT_SECONDS = 1
    """The metrics period that the program must run with: it reports lost samples once in each."""

    def __init__(self, driver: Driver, options: SdrOptions) -> None:
        self._driver = driver
        self._options = options
        self._title = f"radio {options.serial} of node {driver.node.name}"
        self._lock_name = f"sdr-{options.serial.lower()}"
        self._device: Device = {}
        self._lock: Lock | None = None
        self._reports: deque[tuple[float, tuple[int, ...]]] = deque(maxlen=10_000)

    def check(self, dl_earfcn: int, prb: int, overrides: Iterable[str] = ()) -> None:
        """The gate. Raises Unsupported."""
        permitted_carrier(self._options, dl_earfcn, prb, overrides)
        for other in self._driver.bench.drivers.values():
            sdr = getattr(other.options, "sdr", None)
            if other is not self._driver and sdr and sdr.serial.lower() == self._options.serial.lower():
                raise Unsupported(f"radio {sdr.serial} is also used by node {other.node.name}")

    def rf_section(self) -> dict[str, str | float]:
        # The device is always named: left to itself, srsRAN transmits on the first radio that it can open.
        return {
            "device_name": BACKENDS[self._options.backend].srsran_name,
            "device_args": device_arguments(self._options),
            "tx_gain": self._options.tx_gain_db,
            "rx_gain": self._options.rx_gain_db,
        }

    def versions(self) -> dict[str, str]:
        product = self._device.get(BACKENDS[self._options.backend].product_key, self._options.backend)
        return {"radio": f"{product}, serial {self._options.serial}"} if self._device else {}

    async def doctor(self, host: "Host") -> list[Finding]:
        backend = BACKENDS[self._options.backend]
        findings = [await checks.program(host, backend.lister[0], f"install Debian's {backend.package}")]
        if findings[0].level == "ok":
            findings.append(await self._presence(host))
        return [*findings, *await real_time_findings(host)]

    async def acquire(self, host: "Host") -> None:
        """Lock the radio, and wait a bounded time for it to be there: one that dropped off USB often returns."""
        self._lock = await host.lock(self._lock_name)
        loop = asyncio.get_running_loop()
        deadline = loop.time() + self._options.find_s
        while problem := await self._probe(host):
            if loop.time() >= deadline:
                raise BenchError(f"{problem} (tried for {self._options.find_s:g} s)")
            log.warning("%s; probing again", problem)
            await asyncio.sleep(min(_PROBE_PAUSE_SECONDS, deadline - loop.time()))

    async def release(self) -> None:
        lock, self._lock = self._lock, None
        if lock:
            await lock.release()

    def watch(self, line: str) -> None:
        """Takes every console line of the program, as it comes."""
        fail = self._driver.bench.fail
        if status := _STATUS.search(line):
            self._reports.append((asyncio.get_running_loop().time(), tuple(map(int, status.groups()))))
        elif _VANISHED.search(line):
            fail(EquipmentLost(f"{self._title} has dropped out; check its cable and power: {line.strip()}"))
        elif _UNLOCKED.search(line):
            remedy = "its antenna's view of the sky" if self._options.clock == "gpsdo" else "the 10 MHz reference"
            fail(BenchError(f"{self._title} did not lock to its {self._options.clock} clock: check {remedy}"))
        elif _NO_BACKEND.search(line):
            fail(BenchError(f"{self._title}: this srsRAN was built without the {self._options.backend} back end"))

    async def disturbances(self, start: float, end: float) -> list[str]:
        """Waits for the report that covers the end of the span. A report spoils every span that its period touches."""
        last = end + self.REPORT_SECONDS + _REPORT_DELAY_SECONDS
        await sleep_until(last)
        reports = [counts for time, counts in self._reports if start <= time <= last]
        totals = zip(("overflow", "underflow", "late"), map(sum, zip(*reports, strict=True)), strict=False)
        found = ", ".join(f"{count} {kind}" for kind, count in totals if count)
        return [f"{self._title} reported lost samples: {found}"] if found else []

    async def _presence(self, host: "Host") -> Finding:
        if holder := await host.machine.locks.holder(self._lock_name):
            return Finding("problem", f"{self._title} is held by {holder}", "wait for that run to end")
        try:
            problem = await self._probe(host)
        except BenchError as error:
            problem = str(error)
        if problem:
            return Finding(
                "problem", problem, "check the node's sdr keys, the radio's cable and power, and its udev rule"
            )
        return Finding("ok", f"{self.versions()['radio']} is on host {host.name}")

    async def _probe(self, host: "Host") -> str | None:
        """Says why not, if the radio is not there. Raises BenchError where trying again cannot help."""
        options, backend = self._options, BACKENDS[self._options.backend]
        listing = await host.run(list_command(options), timeout=60, check=False)  # each gives 1 when it finds none
        if listing.status == _NOT_FOUND:
            raise BenchError(f"{backend.lister[0]} is not on host {host.name}: install the package {backend.package}")
        devices = parse_devices(options.backend, listing.out)
        self._device = next((device for device in devices if device["serial"] == options.serial), {})
        if not self._device:
            listed = ", ".join(device["serial"] for device in devices) or "none"
            return f"{self._title} is not on host {host.name}: {backend.lister[0]} lists {listed}"
        kind = self._device.get("type")
        if options.backend == "uhd" and "type" not in options.arguments and any(d.get("type") != kind for d in devices):
            # srsRAN would guess the type from all the radios that it sees, whatever the serial.
            raise BenchError(
                f"host {host.name} has USRPs of several types: give {self._title} the argument type: {kind}"
            )
        return None
