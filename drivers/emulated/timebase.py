"""The cell's subframe clock and its randomness, both drawn afresh for each trial.

Chance is a function of the trial's seed and of what is asked, not of how often it was asked before.
So no packet changes another's luck, and a trial gives the same result wherever it stands in a run.
"""

import asyncio
from collections.abc import Callable

_MASK = (1 << 64) - 1
_LONGEST_CYCLE_US = 10_240_000


class Timebase:
    def __init__(self) -> None:
        self.loop = asyncio.get_running_loop()
        self.seed = 0
        self.origin = 0
        """The subframe at which every cycle is at phase zero."""
        self._offset_us = 0

    def restart(self, seed: int, at: float) -> None:
        """Put time `at` on a random phase of the radio's cycles."""
        self.seed = seed
        phase = int(self.chance(0, 0, 0) * _LONGEST_CYCLE_US)
        self.origin, self._offset_us = divmod(round(at * 1e6) - phase, 1000)

    def subframe(self, time: float) -> int:
        """The first that starts after `time`."""
        return (round(time * 1e6) - self._offset_us) // 1000 + 1

    def start_of(self, subframe: int) -> float:
        return (subframe * 1000 + self._offset_us) / 1e6

    def at(self, subframe: int, action: Callable[[], None]) -> asyncio.TimerHandle:
        return self.loop.call_at(self.start_of(subframe), action)

    def next_in_cycle(self, subframe: int, period: int, phase: int = 0) -> int:
        return subframe + (self.origin + phase - subframe) % period

    def chance(self, ue: int, purpose: int, slot: int) -> float:
        """Uniform in [0, 1), by SplitMix64's finaliser."""
        x = (self.seed + (ue << 40 | purpose << 32 | slot & 0xFFFFFFFF) * 0x9E3779B97F4A7C15) & _MASK
        x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 & _MASK
        x = (x ^ x >> 27) * 0x94D049BB133111EB & _MASK
        return ((x ^ x >> 31) >> 11) / (1 << 53)
