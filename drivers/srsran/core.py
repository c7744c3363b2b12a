"""What srsenb and srsue need to know of the core network, whichever one the topology has."""

from abc import ABC, abstractmethod

from testbed.bench.bench import Bench
from testbed.bench.driver import Driver, Unsupported

S1AP_PORT = 36412
GTPU_PORT = 2152


class Epc(Driver, ABC):
    """Its endpoints include `s1-mme`, the MME. It provisions each UE at the address that the topology gives it."""

    role = "epc"
    lasting = True
    reports_bearers = True
    """Whether its PCRF, if it has one, tells the server that a dedicated bearer is up."""

    @property
    @abstractmethod
    def tac(self) -> int: ...

    @property
    @abstractmethod
    def apn(self) -> str: ...

    @property
    @abstractmethod
    def gateway(self) -> str | None:
        """An address beyond the UEs' bearers that answers a ping once the core has started."""

    @abstractmethod
    def qcis(self) -> set[int]:
        """Every QCI that it may ask the eNodeB for, with the bench's settings."""

    @abstractmethod
    async def wait_for_enb(self) -> None:
        """Return once an eNodeB has S1 up, or raise BenchError if it was refused. The caller limits the wait."""

    def attach_problem(self, imsi: str) -> str | None:
        """Why it refused this subscriber, in the user's terms, if it has."""
        return None


def epc_of(bench: Bench) -> Epc:
    for driver in bench.with_role(Epc.role):
        if isinstance(driver, Epc):
            return driver
    raise Unsupported("it needs a core network: add an srsepc, open5gs or external-epc node")
