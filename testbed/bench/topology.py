"""What equipment exists: a topology file after validation."""

from collections.abc import Iterator
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network
from itertools import islice
from typing import Annotated, Any

from pydantic import ConfigDict, Field, SecretStr, model_validator

from testbed.bench.fields import Domain, Imsi, Ipv4, Key, Mcc, Mnc, Model, Name, one_of
from testbed.bench.settings import MOST_LISTENERS

FORMAT = 1


class Plmn(Model):
    mcc: Mcc = "001"
    mnc: Mnc = "01"


class NodeSpec(Model):
    """Any other key is an option of the node's driver."""

    model_config = ConfigDict(extra="allow")

    driver: str
    address: Ipv4 | None = None
    under_test: bool = False
    """If it dies, the verdict is `fail` and not `error`."""


class UeSpec(NodeSpec):
    """One UE, or with `count` a pool whose names, IMSIs and addresses count up."""

    name: Name = "ue"
    count: Annotated[int, Field(ge=1, le=MOST_LISTENERS + 1)] | None = None
    subnet: IPv4Network | None = None
    imsi: Imsi | None = None
    k: Key | None = None
    op: Key | None = None
    opc: Key | None = None
    password: SecretStr | None = None
    token: SecretStr | None = None
    modem: NodeSpec | None = None
    """The node that attaches to the cell and carries this UE's client."""

    @model_validator(mode="after")
    def _check(self) -> "UeSpec":
        if self.op and self.opc:
            raise ValueError("give op or opc, not both")
        if self.count and self.address:
            raise ValueError("a pool takes a subnet, not an address")
        if self.subnet and (self.count or 1) > self.subnet.num_addresses - 3:
            raise ValueError(f"{self.subnet} is too small for {self.count or 1} UEs and a gateway")
        return self


@dataclass(frozen=True)
class Node:
    name: str
    spec: NodeSpec
    path: tuple[str | int, ...]
    """Where it stands in the topology file."""
    address: str | None = None
    imsi: str | None = None
    ue: UeSpec | None = None
    """For a UE and for its modem: the subscriber's keys."""
    via: str | None = None
    """The node that gives it its place on the network, if not the bench's network node."""


class Topology(Model):
    format: Annotated[int, one_of(FORMAT)]
    description: str = ""
    domain: Domain = "example.org"
    plmn: Plmn = Field(default_factory=Plmn)
    groups: Annotated[list[Name], Field(min_length=1)] = ["fire", "police"]
    """Every UE is a member of these."""
    closed_groups: list[Name] = ["command"]
    """No UE is a member of these."""
    settings: dict[str, Any] = {}
    nodes: dict[Name, NodeSpec]
    ues: Annotated[list[UeSpec], Field(min_length=1)]

    @property
    def ue_count(self) -> int:
        return sum(spec.count or 1 for spec in self.ues)

    def core_nodes(self) -> list[Node]:
        return [Node(name, spec, ("nodes", name), spec.address) for name, spec in self.nodes.items()]

    def ue_nodes(self, count: int) -> list[Node]:
        """The first UEs, each after its modem if it has one."""
        return [node for nodes in islice(self._each_ue(), count) for node in nodes]

    def _each_ue(self) -> Iterator[list[Node]]:
        for index, spec in enumerate(self.ues):
            for offset in range(spec.count or 1):
                name = f"{spec.name}{offset + 1}" if spec.count else spec.name
                # The subnet's first address is left for its gateway.
                address = str(IPv4Address(spec.subnet[2 + offset])) if spec.subnet else spec.address
                imsi = f"{int(spec.imsi) + offset:015d}" if spec.imsi else None
                if spec.modem:
                    modem = Node(f"{name}-modem", spec.modem, ("ues", index, "modem"), address, imsi, spec)
                    yield [modem, Node(name, spec, ("ues", index), address, imsi, spec, modem.name)]
                else:
                    yield [Node(name, spec, ("ues", index), address, imsi, spec)]
