"""Ending a run early, from a signal or another thread, without cutting its clean-up short."""

import asyncio
import signal
import threading
from collections.abc import Coroutine, Iterator
from contextlib import contextmanager, suppress
from typing import Any


class Stopped(Exception):
    """The run ends early, for the reason given."""


class Stopper:
    def __init__(self) -> None:
        self.reason: str | None = None
        self.signalled = False
        self._task: asyncio.Task[None] | None = None

    def stop(self, reason: str) -> None:
        """Only the first call has an effect."""
        if self.reason is None:
            self.reason, task = reason, self._task
            if task:
                with suppress(RuntimeError):  # its loop has just closed
                    task.get_loop().call_soon_threadsafe(task.cancel)

    def check(self) -> None:
        if self.reason:
            raise Stopped(self.reason)

    async def run(self, work: Coroutine[Any, Any, None]) -> None:
        """Raises Stopped once `work` has been cancelled and has wound up."""
        task = self._task = asyncio.ensure_future(work)
        if self.reason:
            task.cancel()
        await asyncio.wait([task])
        self._task = None
        if task.cancelled():
            raise Stopped(self.reason or "a procedure or driver cancelled the run")
        task.result()

    @contextmanager
    def on_signals(self, may_suspend: bool = False) -> Iterator[None]:
        """Ctrl-Z stops the run too, since suspending this process would leave a transmitter on with nobody watching."""

        def handle(number: int, frame: object) -> None:
            self.signalled = True
            self.stop(f"interrupted by {signal.Signals(number).name}")

        numbers = [signal.SIGINT, signal.SIGTERM]
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as under nohup
            numbers.append(signal.SIGHUP)
        if not may_suspend:
            numbers.append(signal.SIGTSTP)
        is_main = threading.current_thread() is threading.main_thread()
        previous = {number: signal.signal(number, handle) for number in numbers if is_main}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)
