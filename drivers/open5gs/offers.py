"""What a running core can tell a trial."""

import logging
from typing import TYPE_CHECKING

from testbed.bench.driver import Driver
from testbed.bench.node_logs import NODE_LOGGER
from testbed.record.trial import Scalar

from ..subscribers import subscribers
from .diagnosis import Troubles

if TYPE_CHECKING:
    from .part import Core


class Witness:
    """Records the QCIs that were granted and used, and spoils a trial whose speech lacked its bearer."""

    def __init__(self, driver: Driver, core: "Core", troubles: Troubles, static_rule: bool) -> None:
        everyone = subscribers(driver.bench, secrets=False)
        self._driver = driver
        self._core = core
        self._troubles = troubles
        self._imsis = {subscriber.name: subscriber.imsi for subscriber in everyone}
        self._names = {subscriber.address: subscriber.name for subscriber in everyone}
        self._static_rule = static_rule
        self._log = logging.getLogger(NODE_LOGGER).getChild(driver.node.name)
        self._evidence: list[str] = []

    async def begin_trial(self, seed: int, at: float) -> None:
        self._evidence = []
        await self._core.open_trial()

    async def end_trial(self) -> dict[str, Scalar]:
        report = await self._core.close_trial()
        logged = f" ({self._troubles.bearer})" if self._troubles.bearer else ""
        for address, why in report.missing.items():
            lack = f"{self._names.get(address, address)} has no dedicated bearer: {why}{logged}"
            self._log.warning("%s", lack)
            if address in report.misrouted:
                self._evidence.append(f"speech took the default bearer, because {lack}")
        if not report.missing:
            self._troubles.bearer = None
            spoke, granted = report.readings["speech_qci"], report.readings["granted_qci"]
            if spoke and not granted and self._driver.bench.settings.radio.dedicated_bearer:
                self._evidence.append(
                    "speech took the default bearer, because no request for a bearer reached the PCRF"
                )
        for address in report.bypassed:
            ue = self._names.get(address, address)
            self._evidence.append(f"speech took the default bearer, because {ue}'s dedicated one has no filter for it")
        if report.unseen:
            self._evidence.append(f"{report.unseen} packets passed the core unseen, so their bearer is not known")
        return report.readings

    async def disturbances(self, start: float, end: float) -> list[str]:
        return self._evidence

    async def readings(self, ue: str) -> dict[str, Scalar]:
        """The MME's view, which is all there is of a sealed handset: a UE has S1 exactly while it has RRC."""
        state = (await self._core.cm_states()).get(self._imsis[ue]) if ue in self._imsis else None
        return {"rrc_state": state} if state in ("connected", "idle") else {}

    async def held(self) -> dict[str, int]:
        """Not those that last from attach to detach."""
        lasting = 1 + self._static_rule
        return {"dedicated_bearers": sum(max(0, count - lasting) for count in await self._core.bearer_counts())}
