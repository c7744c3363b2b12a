"""What a node is given to run with, and everything it holds, so that stopping it leaves nothing behind."""

import asyncio
import logging
import random
from collections import Counter
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from testbed.mcptt.net import Network, Stack, Taps
from testbed.record.observation import Event

T = TypeVar("T")


class Timer:
    """A restartable timer. Restarting costs next to nothing, since every speech packet restarts some."""

    def __init__(self, runtime: "Runtime", expired: Callable[[], object]) -> None:
        self._loop = runtime.loop
        self._running = runtime.timers
        self._expired = expired
        self._handle: asyncio.TimerHandle | None = None
        self._armed_for = self._deadline = 0.0

    @property
    def running(self) -> bool:
        return self._handle is not None

    def start(self, seconds: float) -> None:
        self._deadline = self._loop.time() + seconds
        if self._handle is None or self._deadline < self._armed_for:
            self.stop()
            self._arm()

    def stop(self) -> None:
        if self._handle:
            self._handle.cancel()
            self._handle = None
            self._running.discard(self)

    def _arm(self) -> None:
        self._armed_for = self._deadline
        self._handle = self._loop.call_at(self._deadline, self._fire)
        self._running.add(self)

    def _fire(self) -> None:
        if self._deadline > self._armed_for:
            self._arm()
        else:
            self.stop()
            self._expired()


class Repeater:
    """Does something now and then at intervals, until it is stopped or has done it `count` times."""

    def __init__(self, runtime: "Runtime") -> None:
        self._runtime = runtime
        self._timer: Timer | None = None

    def start(
        self,
        action: Callable[[], object],
        seconds: float,
        count: int | None = None,
        exhausted: Callable[[], object] = lambda: None,
    ) -> None:
        done = 0

        def step() -> None:
            nonlocal done
            if done == count:
                exhausted()
            else:
                done += 1
                timer.start(seconds)
                action()

        self.stop()
        timer = self._timer = Timer(self._runtime, step)
        step()

    def stop(self) -> None:
        if self._timer:
            self._timer.stop()


class Runtime:
    def __init__(self, name: str, stack: Stack, rng: random.Random, taps: Taps, emit: Callable[[Event], None]) -> None:
        self.name = name
        self.stack = stack
        self.rng = rng
        self.taps = taps
        self.loop = asyncio.get_running_loop()
        self.log = logging.getLogger("testbed.node").getChild(name)
        self.counters: Counter[str] = taps.counters
        self.timers: set[Timer] = set()
        self._tasks: dict[asyncio.Task[Any], None] = {}
        self._emit = emit

    def network(self, tap: str | None, stack: Stack | None = None) -> Network:
        """Sockets whose traffic is observed at the named tap."""
        return Network(stack or self.stack, self.taps, tap)

    def indicate(self, name: str, **detail: Any) -> None:
        """Show the user something, stamped now."""
        self._emit(Event(self.name, self.loop.time(), name, detail))

    def token(self, octets: int = 8) -> str:
        return self.rng.randbytes(octets).hex()

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = self.loop.create_task(work)
        self._tasks[task] = None
        task.add_done_callback(self._finished)
        return task

    def _finished(self, task: asyncio.Task[Any]) -> None:
        del self._tasks[task]
        if not task.cancelled() and task.exception():
            self.loop.call_exception_handler({"message": f"in {self.name}", "exception": task.exception()})

    def usage(self) -> dict[str, int]:
        return {"timers": len(self.timers), "tasks": len(self._tasks), "sockets": len(self.taps.sockets)}

    async def close(self) -> None:
        while self._tasks:
            for task in self._tasks:
                task.cancel()
            await asyncio.wait(self._tasks)
        self.taps.close()
        for timer in list(self.timers):
            timer.stop()
