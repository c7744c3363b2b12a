"""The driver of the `emulated` bench: every node runs in this process, around the cell model."""

from typing import Any

from testbed.bench.driver import Unsupported
from testbed.bench.settings import Settings, setting_names
from testbed.bench.site import Site
from testbed.bench.topology import Node
from testbed.record.observation import Address
from testbed.record.trial import Scalar
from testbed.wire import diameter
from testbed.wire.mb2 import M1_PORT

from ..reference import PartDriver

_WITH_NO_CELL = {"radio.model", "radio.backhaul_ms", "radio.qci", "radio.signalling_qci", "radio.dedicated_bearer"}
_NOT_MODELLED = {"radio.rlc_mode", "radio.mcs", "radio.mbms_mcs", "radio.attenuation_db"}


class ModelledCell(PartDriver):
    """What is common to every bench that has the cell model for its radio."""

    role = "network"
    applies = frozenset(name for name in setting_names() if name.startswith("radio.")) - _NOT_MODELLED | {"ue_state"}

    @property
    def radio_label(self) -> str:
        return "modelled"

    def endpoints(self) -> dict[str, Address]:
        return {"rx": self.at(diameter.PORT), "m1": self.at(M1_PORT)}

    def check(self, settings: Settings) -> None:
        super().check(settings)
        if settings.radio.model == "none":
            for name in sorted(ModelledCell.applies - _WITH_NO_CELL):
                if settings.get(name) != Settings().get(name):
                    raise Unsupported("with radio.model=none there is no cell to apply it to", name)

    def in_force(self, settings: Settings) -> dict[str, Scalar]:
        return {"radio.backhaul_ms": 0} if settings.radio.model == "none" else {}

    def config(self) -> dict[str, Any]:
        settings = self.bench.settings
        return {
            "domain": self.bench.topology.domain,
            "radio": settings.radio.model_dump(),
            "ues": {ue.name: ue.address for ue in self._ues()},
            "idle": settings.ue_state == "idle",
        }


class EmulatedCell(ModelledCell):
    """A seeded model of an LTE cell with eMBMS, and an IP network in memory."""

    factory = f"{__package__}.fabric:EmulatedRan"

    def check(self, settings: Settings) -> None:
        super().check(settings)
        if settings.clock == "radio":
            raise Unsupported("the emulated cell runs on the virtual or the wall clock", "clock")

    async def start(self) -> None:
        from .fabric import Fabric

        self._fabric = Fabric()
        self.offers = [self]  # its own part is placed like any other
        await super().start()
        self.offers.append(self)

    async def site(self, node: Node) -> Site:
        from testbed.bench.in_process import InProcessSite

        assert node.address
        return InProcessSite(self._fabric.stack(node.address), self.bench.monitor.observe, self.bench.monitor.indicate)
