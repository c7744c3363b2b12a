"""Evidence that a process on the wall clock was held up, from a timer that has no other job."""

import asyncio
import time
from collections import deque
from collections.abc import Callable

_TICK_SECONDS = 0.01
_LEAST_LIMIT = 0.001
_OVERLOAD_TICKS = 10


class Lateness:
    def __init__(self, who: str, analyses: bool = False) -> None:
        """A process that `analyses` speech is busy for a while after each measurement, which harms nothing.

        There, its own work counts only once the timer is late again and again.
        """
        self._who = who
        self._analyses = analyses
        self._loop = asyncio.get_running_loop()
        self._stalls: deque[tuple[float, float, float]] = deque(maxlen=10_000)
        self._in_a_row = 0
        self._arm()

    def evidence(self, start: float, end: float, limit_ms: float) -> list[str]:
        self._handle.cancel()
        self._tick()  # it may be overdue right now
        worst = 1000 * max((counted for due, over, counted in self._stalls if due < end and over > start), default=0)
        return [f"a timer of {self._who} was {worst:.0f} ms late"] if worst > limit_ms else []

    def stop(self) -> None:
        self._handle.cancel()

    def _arm(self) -> None:
        self._due = self._loop.time() + _TICK_SECONDS
        self._worked = time.thread_time()
        self._handle = self._loop.call_at(self._due, self._tick)

    def _tick(self) -> None:
        late = self._loop.time() - self._due
        self._in_a_row = self._in_a_row + 1 if late > _TICK_SECONDS else 0
        excused = time.thread_time() - self._worked if self._analyses and self._in_a_row < _OVERLOAD_TICKS else 0
        if late - excused > _LEAST_LIMIT:
            self._stalls.append((self._due, self._due + late, late - excused))
        self._arm()


class OwnLateness(Lateness):
    """The orchestrator's, as the ability Disturbances, for when it runs parts itself."""

    def __init__(self, limit_ms: Callable[[], float]) -> None:
        super().__init__("the bench", analyses=True)
        self._limit_ms = limit_ms

    async def disturbances(self, start: float, end: float) -> list[str]:
        return self.evidence(start, end, self._limit_ms())
