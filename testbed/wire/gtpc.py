"""Reading GTPv2-C (TS 29.274), as far as it tells which bearers exist and which tunnels they use."""

import socket
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from testbed.record.errors import WireError

PORT = 2123

_CAUSE, _EBI, _ADDRESS_ALLOCATION, _BEARER_QOS, _F_TEID, _BEARER_CONTEXT = 2, 73, 79, 80, 87, 93
_ACCEPTING_CAUSES = range(16, 64)


class Kind(IntEnum):
    CREATE_SESSION_REQUEST = 32
    CREATE_SESSION_RESPONSE = 33
    MODIFY_BEARER_REQUEST = 34
    DELETE_SESSION_REQUEST = 36
    CREATE_BEARER_REQUEST = 95
    CREATE_BEARER_RESPONSE = 96
    DELETE_BEARER_REQUEST = 99
    DELETE_BEARER_RESPONSE = 100


class Interface(IntEnum):
    S1U_ENB = 0
    S1U_SGW = 1
    S11_MME = 10
    S11_SGW = 11


class Tunnel(NamedTuple):
    """The receiving end of a tunnel."""

    host: str
    teid: int


@dataclass(frozen=True)
class Elements:
    """The information elements of a message, or of one of its bearer contexts."""

    items: tuple[tuple[int, bytes], ...]

    def _all(self, kind: int, least: int) -> list[bytes]:
        return [data for found, data in self.items if found == kind and len(data) >= least]

    @property
    def cause(self) -> int | None:
        return next((data[0] for data in self._all(_CAUSE, 1)), None)

    @property
    def accepted(self) -> bool:
        return self.cause in _ACCEPTING_CAUSES

    @property
    def bearer_ids(self) -> list[int]:
        return [data[0] & 0x0F for data in self._all(_EBI, 1)]

    @property
    def qci(self) -> int | None:
        return next((data[1] for data in self._all(_BEARER_QOS, 2)), None)

    @property
    def ue_address(self) -> str | None:
        allocations = self._all(_ADDRESS_ALLOCATION, 5)
        return next((socket.inet_ntoa(data[-4:]) for data in allocations if data[0] & 7 in (1, 3)), None)

    @property
    def bearer_contexts(self) -> list["Elements"]:
        return [_parse_elements(data) for data in self._all(_BEARER_CONTEXT, 0)]

    def tunnel(self, interface: Interface) -> Tunnel | None:
        for data in self._all(_F_TEID, 9):
            if data[0] & 0x80 and data[0] & 0x3F == interface:
                return Tunnel(socket.inet_ntoa(data[5:9]), int.from_bytes(data[1:5]))
        return None


class Gtpc(NamedTuple):
    kind: int
    teid: int
    sequence: int
    elements: Elements


def _parse_elements(data: bytes) -> Elements:
    items = []
    at = 0
    while at < len(data):
        end = at + 4 + int.from_bytes(data[at + 1 : at + 3])
        if end > len(data):
            raise WireError(f"GTPv2 element {data[at]} is cut short")
        items.append((data[at], data[at + 4 : end]))
        at = end
    return Elements(tuple(items))


def parse_gtpc(data: bytes) -> Gtpc:
    if len(data) < 8 or data[0] >> 5 != 2:
        raise WireError("not a GTPv2 message")
    body = 12 if data[0] & 0x08 else 8
    end = 4 + int.from_bytes(data[2:4])
    if not body <= end <= len(data):
        raise WireError("GTPv2 message is cut short")
    teid, sequence = int.from_bytes(data[4 : body - 4]), int.from_bytes(data[body - 4 : body - 1])
    return Gtpc(data[1], teid, sequence, _parse_elements(data[body:end]))
