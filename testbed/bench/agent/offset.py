"""Another machine's clock, as seen through exchanges of time stamps.

An exchange bounds the offset whatever the delays each way were, so the uncertainty is a bound and not a guess.
"""

from collections import deque
from typing import Any, NamedTuple

from testbed.record.audio import Recording
from testbed.record.observation import Event, Observation

_MOST_DRIFT = 500e-6
"""What NTP may slew by. Two samples that need more than this to agree have a step between them."""
_LIKELY_DRIFT = 50e-6


class Sample(NamedTuple):
    time: float
    """On our clock."""
    offset: float
    """Theirs less ours."""
    error: float

    @classmethod
    def of(cls, sent: float, arrived: float, left: float, returned: float) -> "Sample":
        most, least = arrived - sent, left - returned
        return cls((sent + returned) / 2, (most + least) / 2, abs(most - least) / 2)

    def agrees_with(self, other: "Sample") -> bool:
        return abs(self.offset - other.offset) <= self.error + other.error + _MOST_DRIFT * abs(self.time - other.time)


class HostClock:
    """Conversions change only at `settle`, so within a trial they keep order and spacing."""

    def __init__(self, shared: bool) -> None:
        """A `shared` clock is our own."""
        self.shared = shared
        self.drift = 0.0
        self.uncertainty = 0.0
        """Of every conversion from `settle` to `verify`, in seconds."""
        self.settled = False
        self._base = Sample(0, 0, 0)
        self._first: Sample | None = None
        self._samples: deque[Sample] = deque(maxlen=32)

    def add(self, sample: Sample) -> None:
        if not self.shared:
            if not all(sample.agrees_with(earlier) for earlier in self._samples):
                self._samples.clear()
                self._first = None
            self._samples.append(sample)

    def settle(self, now: float) -> None:
        if self._samples:
            best = self._base = self._best(now)
            first = self._first = self._first or best
            # A slope counts once it is more than the two samples' errors could explain.
            moved = best.offset - first.offset
            self.drift = moved / (best.time - first.time) if abs(moved) > 2 * (best.error + first.error) else 0.0
            self.uncertainty = best.error
            self.settled = True

    def verify(self, since: float) -> None:
        """Widen the uncertainty by how far the samples taken `since` are from what was assumed."""
        if fresh := [sample for sample in self._samples if sample.time >= since]:
            best = min(fresh, key=lambda sample: sample.error)
            self.uncertainty = max(self.uncertainty, abs(best.offset - self.offset(best.time)) + best.error)

    def offset(self, now: float) -> float:
        return self._base.offset + self.drift * (now - self._base.time)

    def theirs(self, time: float) -> float:
        return time + self.offset(time)

    def ours(self, time: float) -> float:
        return (time - self._base.offset + self.drift * self._base.time) / (1 + self.drift)

    def localise(self, value: Any) -> Any:
        """With the times in any record that has them put on our clock."""
        if self.shared:
            return value
        if isinstance(value, Observation | Event):
            return value._replace(time=self.ours(value.time))
        if isinstance(value, Recording):
            frames = value.frames and tuple(frame._replace(time=self.ours(frame.time)) for frame in value.frames)
            return value._replace(start=self.ours(value.start), frames=frames)
        return [self.localise(item) for item in value] if isinstance(value, list) else value

    def _best(self, now: float) -> Sample:
        return min(self._samples, key=lambda sample: sample.error + _LIKELY_DRIFT * (now - sample.time))
