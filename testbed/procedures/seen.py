"""A message as a procedure sees it at a tap."""

from dataclasses import dataclass
from typing import TypeVar

from testbed.record.observation import BROADCAST, Address, Observation
from testbed.wire.control import Control
from testbed.wire.decode import Decoded
from testbed.wire.diameter import Diameter
from testbed.wire.rtp import Rtp
from testbed.wire.sip import SipMessage

T = TypeVar("T")


@dataclass(frozen=True)
class Seen:
    observation: Observation
    decoded: Decoded

    @property
    def title(self) -> str:
        return self.decoded.title

    @property
    def time(self) -> float:
        return self.observation.time

    @property
    def by_broadcast(self) -> bool:
        return self.observation.bearer == BROADCAST

    @property
    def destination(self) -> Address:
        """On MB2-U and M1, the multicast address inside."""
        return self.decoded.tunnelled_to or self.observation.destination

    @property
    def sip(self) -> SipMessage:
        return self._as(SipMessage)

    @property
    def control(self) -> Control:
        return self._as(Control)

    @property
    def rtp(self) -> Rtp:
        return self._as(Rtp)

    @property
    def diameter(self) -> Diameter:
        return self._as(Diameter)

    def _as(self, kind: type[T]) -> T:
        if not isinstance(self.decoded.message, kind):
            raise TypeError(f"{self.title} is not a {kind.__name__}")
        return self.decoded.message


def tally(seen: list[Seen]) -> str:
    """Such as `Floor Request x3, RTP x40`."""
    titles = [item.title for item in seen]
    counts = {title: titles.count(title) for title in dict.fromkeys(titles)}
    return ", ".join(title if n == 1 else f"{title} x{n}" for title, n in counts.items()) or "nothing"
