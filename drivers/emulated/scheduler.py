"""One direction of the shared channel: each subframe's resource blocks go to the queue in order of QCI priority."""

import asyncio
import heapq
import itertools
import random
from collections.abc import Callable
from dataclasses import dataclass

from .timebase import Timebase

PRIORITY = {69: 0.5, 65: 0.7, 5: 1, 1: 2, 66: 2, 70: 5.5, 9: 9}
"""TS 23.203 table 6.1.7. Lower wins."""

_WARM_UP_SUBFRAMES = 2000  # so that a trial meets the background's queue in its steady state
_LONGEST_BACKLOG_SUBFRAMES = 1000


@dataclass(slots=True)
class Job:
    prbs: int
    deadline: float
    """The subframe after which it is discarded unsent."""
    sent: Callable[[int], None] | None
    """Takes the subframe. None for background traffic."""


class Scheduler:
    def __init__(self, timebase: Timebase, capacity: tuple[int, ...]) -> None:
        """`capacity` gives the resource blocks in each subframe of a radio frame."""
        self._timebase = timebase
        self._capacity = capacity
        self._order = itertools.count()
        self._coming: list[tuple[int, int, float, Job]] = []
        self._queue: list[tuple[float, int, int, Job]] = []
        self._jobs = 0
        self._subframe = self._load_began = 0
        self._timer: tuple[int, asyncio.TimerHandle] | None = None
        self._bursts = random.Random()
        self._burst_prbs = self._burst_gap = 0.0
        self._next_burst = float("inf")

    def set_load(self, load: float, burst_prbs: float, seed: int, subframe: int) -> None:
        """Background traffic on QCI 9: bursts of exponential size at Poisson times."""
        self._queue = [entry for entry in self._queue if entry[3].sent]
        heapq.heapify(self._queue)
        self._next_burst = float("inf")
        if load:
            self._bursts.seed(seed)
            self._burst_prbs = burst_prbs
            self._burst_gap = burst_prbs / (load * sum(self._capacity) / len(self._capacity))
            self._subframe = self._load_began = subframe - _WARM_UP_SUBFRAMES
            self._next_burst = self._bursts.expovariate(1 / self._burst_gap)

    def submit(self, ready: int, qci: int, job: Job) -> None:
        heapq.heappush(self._coming, (ready, next(self._order), PRIORITY[qci], job))
        self._jobs += 1
        self._wake_at(ready)

    def close(self) -> None:
        if self._timer:
            self._timer[1].cancel()
            self._timer = None

    def _wake_at(self, subframe: int) -> None:
        if self._timer is None or subframe < self._timer[0]:
            self.close()
            self._timer = subframe, self._timebase.at(subframe, self._tick)

    def _tick(self) -> None:
        assert self._timer
        due, self._timer = self._timer[0], None
        loaded = self._next_burst != float("inf")
        for subframe in range(self._subframe if loaded else max(self._subframe, due), due + 1):
            self._serve(subframe, loaded)
        self._subframe = max(self._subframe, due + 1)
        if self._jobs > len(self._coming):
            self._wake_at(self._subframe)
        elif self._coming:
            self._wake_at(max(self._subframe, self._coming[0][0]))

    def _serve(self, subframe: int, loaded: bool) -> None:
        queue, coming = self._queue, self._coming
        while loaded and self._next_burst <= subframe - self._load_began:
            size = round(self._bursts.expovariate(1 / self._burst_prbs))
            burst = Job(size, subframe + _LONGEST_BACKLOG_SUBFRAMES, None)
            heapq.heappush(queue, (PRIORITY[9], subframe, -1 - next(self._order), burst))
            self._next_burst += self._bursts.expovariate(1 / self._burst_gap)
        while coming and coming[0][0] <= subframe:
            ready, order, priority, job = heapq.heappop(coming)
            heapq.heappush(queue, (priority, ready, order, job))
        free = self._capacity[(subframe - self._timebase.origin) % len(self._capacity)]
        while queue and free:
            job = queue[0][3]
            if subframe <= job.deadline:
                used = min(free, job.prbs)
                free, job.prbs = free - used, job.prbs - used
                if job.prbs:
                    return
            heapq.heappop(queue)
            if job.sent:
                self._jobs -= 1
                if not job.prbs:
                    job.sent(subframe)
