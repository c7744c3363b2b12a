"""The bench's clock is its event loop's."""

import asyncio
import heapq
import itertools
import selectors
from collections import deque
from collections.abc import Callable
from contextvars import Context
from pathlib import Path
from typing import Any

from testbed.bench.radio_clock import RadioLoop
from testbed.record.errors import BenchError


class VirtualLoop(asyncio.BaseEventLoop):
    """Jumps from one deadline to the next. It has no sockets or threads.

    Time is whole microseconds and equal deadlines fire in the order they were set, so what happens
    does not depend on when in a run it happens.
    """

    _ready: deque[asyncio.Handle]

    def __init__(self) -> None:
        super().__init__()
        self._seconds = 0.0
        self._deadlines: list[tuple[int, int, asyncio.TimerHandle]] = []
        self._order = itertools.count()

    def time(self) -> float:
        return self._seconds

    def call_at(  # type: ignore[override]
        self, when: float, callback: Callable[..., object], *args: Any, context: Context | None = None
    ) -> asyncio.TimerHandle:
        handle = asyncio.TimerHandle(when, callback, args, self, context)
        heapq.heappush(self._deadlines, (round(when * 1e6), next(self._order), handle))
        return handle

    def _run_once(self) -> None:
        ready = self._ready
        while not ready:
            if not self._deadlines:
                raise BenchError("everything on the virtual clock waits, and no timer is set")
            microseconds, _, timer = heapq.heappop(self._deadlines)
            if not timer.cancelled():
                self._seconds = max(self._seconds, microseconds / 1e6)
                ready.append(timer)
        while ready:
            handle = ready.popleft()
            if not handle.cancelled():
                handle._run()

    def _write_to_self(self) -> None:
        """There is no selector to wake."""


def new_loop(clock: str) -> asyncio.AbstractEventLoop:
    """`virtual`, `wall`, `radio`, or what `clock_name` gave in another process."""
    if clock == "virtual":
        return VirtualLoop()
    kind, _, page = clock.partition(":")
    if kind == "radio":
        return RadioLoop(Path(page) if page else None)
    # epoll rounds every wait up to a millisecond; select does not.
    return asyncio.SelectorEventLoop(selectors.SelectSelector())


def clock_name() -> str:
    """For `new_loop` in another process on this machine, which then reads the same time as the running loop."""
    loop = asyncio.get_running_loop()
    if isinstance(loop, RadioLoop):
        return f"radio:{loop.clock.path}"
    return "virtual" if isinstance(loop, VirtualLoop) else "wall"


async def sleep_until(when: float) -> None:
    await asyncio.sleep(when - asyncio.get_running_loop().time())
