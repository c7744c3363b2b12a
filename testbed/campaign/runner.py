"""The trial loop: every series of a plan, written to the result folder trial by trial."""

import asyncio
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from testbed.bench.bench import Bench
from testbed.bench.clock import new_loop
from testbed.campaign.plan import Plan, Series
from testbed.campaign.trials import prepare, run_trial
from testbed.measure.speech import SHIPPED_CLIPS, load_clip
from testbed.record.trial import TrialRecord
from testbed.results.folder import ResultFolder

Progress = Callable[[TrialRecord], None]
_SPOILED_ALWAYS_ALLOWED = 3


class _BenchFailed(Exception):
    """The record already says why."""


class Runner:
    def __init__(self, plan: Plan, out: Path, progress: Progress = lambda record: None) -> None:
        self._plan = plan
        self._clips = [load_clip(path) for path in plan.clips or SHIPPED_CLIPS]
        self._progress = progress
        self.folder = ResultFolder.create(out, plan.info)

    def run(self) -> dict[str, Any]:
        """Returns the summary. The outputs are written however the run ends."""
        stopped: str | None = "the run crashed"
        try:
            with (
                asyncio.Runner(loop_factory=lambda: new_loop(self._plan.info.clock)) as runner,
                self.folder.logging(),
            ):
                stopped = runner.run(self._run())
        finally:
            summary = self.folder.finish(stopped)
        return summary

    async def _run(self) -> str | None:
        """Returns why the run stopped early, if it did."""
        bench = Bench(self._plan.topology, self._plan.info.seed, self.folder.nodes)
        self.folder.set_clock(asyncio.get_running_loop().time())
        work = asyncio.ensure_future(self._all_series(bench))
        with _cancel_on_signals(work) as received:
            await asyncio.wait([work])
            await bench.down()
        if work.cancelled():
            return f"interrupted by {received[0]}"
        if isinstance(work.exception(), _BenchFailed):
            return str(work.exception())
        return work.result()

    async def _all_series(self, bench: Bench) -> None:
        for series in self._plan.series:
            if series.skip:
                self._store(bench, TrialRecord(series.procedure.name, series.point, 0, "skipped", reason=series.skip))
            else:
                await self._one_series(bench, series)

    async def _one_series(self, bench: Bench, series: Series) -> None:
        ready, spoiled = False, 0
        numbers = list(reversed(self._plan.numbers))
        most_spoiled = max(_SPOILED_ALWAYS_ALLOWED, 2 * series.settings.spoiled_share * len(numbers))
        while numbers and spoiled <= most_spoiled:
            if not ready:
                setup = await prepare(bench, series, self._clips)
                self._store(bench, setup)
                if setup.outcome != "pass":
                    return
                for name, driver in bench.drivers.items():
                    self.folder.note_versions(name, await driver.versions())
            record = await run_trial(bench, series, numbers[-1], self._clips)
            self._store(bench, record)
            if record.outcome == "skipped":
                return
            # After anything but a pass, nobody knows what state the system is in.
            ready = record.outcome == "pass"
            if record.spoiled:
                spoiled += 1
            else:
                numbers.pop()

    def _store(self, bench: Bench, record: TrialRecord) -> None:
        self.folder.add(record, bench.monitor.take())
        self._progress(record)
        if record.outcome == "error":
            raise _BenchFailed(record.reason)


@contextmanager
def _cancel_on_signals(task: asyncio.Future[None]) -> Iterator[list[str]]:
    """Further signals are ignored: they must not cut the clean-up short."""
    received: list[str] = []

    def handle(number: int, frame: object) -> None:
        received.append(signal.Signals(number).name)
        if len(received) == 1:
            task.get_loop().call_soon_threadsafe(task.cancel)

    previous = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
