"""What the analysis of a capture finds. Times named `_s` count from its first packet."""

from dataclasses import dataclass, field
from typing import Literal

from testbed.record.observation import Address

Outcome = Literal["granted", "denied", "withdrawn", "unanswered", "open"]


def address_text(address: Address) -> str:
    host, port = address
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def milliseconds(seconds: float) -> float:
    return round(1000 * seconds, 3)


@dataclass
class Call:
    number: int
    group: str | None
    """None where the capture has floor control but not the signalling that set it up."""
    call_id: str | None
    start_s: float
    end_s: float
    """Of its last packet."""
    caller: str | None = None
    setup_ms: float | None = None
    """From the caller's INVITE to its 200, or from its REFER to Connect."""
    refused: int | None = None
    """The status, if the caller's INVITE failed."""
    participants: list[str] = field(default_factory=list)
    broadcast: bool = False
    talk_bursts: int = 0
    ladder: list[str] | None = None


@dataclass(frozen=True)
class Delivery:
    """The talker's speech packets, seen again on their way to a listener."""

    to: str
    tap: str
    broadcast: bool
    packets: int
    transit_ms: float
    """The median."""


@dataclass
class TalkBurst:
    """One request for the floor, and what came of it."""

    call: int
    talker: str
    tap: str
    """Where the request was first seen."""
    start_s: float
    outcome: Outcome = "open"
    queued: bool = False
    access_ms: float | None = None
    """From Floor Request to Floor Granted, both at that tap."""
    held_ms: float | None = None
    ended_by: str | None = None
    speech_packets: int = 0
    deliveries: list[Delivery] = field(default_factory=list)


@dataclass(frozen=True)
class Violation:
    time_s: float
    call: int
    rule: str
    detail: str


Finding = Call | TalkBurst | Violation
