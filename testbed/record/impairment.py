"""Harm done on purpose to chosen messages at a tap."""

from dataclasses import dataclass
from typing import Literal

from testbed.record.observation import Direction


@dataclass(frozen=True)
class Impairment:
    tap: str
    action: Literal["drop", "delay", "duplicate", "reorder"]
    """`reorder` holds a message until the next one of its kind has passed, or for `delay_ms` at most."""
    message: str | None = None
    """A title such as `Broadcast Setup`, `RTP` or `200 INVITE`. None means every datagram."""
    direction: Direction = "in"
    occurrences: tuple[int, ...] = ()
    """Which of those messages, counted from 1. Empty means all."""
    delay_ms: float = 100
