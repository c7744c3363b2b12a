"""Running one trial on a bench that is up, and turning whatever happens into its record."""

import asyncio
import hashlib
import json
from collections.abc import Sequence

from testbed.bench.abilities import Disturbances, Tapping, TrialControl
from testbed.bench.bench import Bench
from testbed.bench.clock import sleep_until
from testbed.campaign.plan import Series
from testbed.measure.speech import Clip
from testbed.procedures.equipment import require
from testbed.procedures.trial import Failure, Trial
from testbed.record.errors import BenchError, MissingAbility, NodeDied
from testbed.record.trial import Step, TrialRecord, Value

_LEAD_SECONDS = 0.02  # for remote equipment to hear that a trial is about to begin


def trial_seed(seed: int, series: Series, number: int) -> int:
    key = json.dumps([seed, series.point, series.procedure.name, number], sort_keys=True)
    return int.from_bytes(hashlib.sha256(key.encode()).digest()[:6])


async def prepare(bench: Bench, series: Series, clips: Sequence[Clip]) -> TrialRecord:
    """Restart what must be fresh and run the procedure's set-up. The record is trial 0."""
    record = TrialRecord(series.procedure.name, series.point, 0, start=asyncio.get_running_loop().time())

    async def work() -> None:
        for ability in series.procedure.needs:
            require(bench, ability)
        await series.procedure.prepare(Trial(bench, record, clips, trial_seed(bench.seed, series, 0)))

    try:
        bench.configure(series.settings)
        await bench.up()
        await bench.guard(work())
    except (Failure, MissingAbility, BenchError) as error:
        _conclude(bench, record, error)
    return record


async def run_trial(bench: Bench, series: Series, number: int, clips: Sequence[Clip]) -> TrialRecord:
    loop, procedure = asyncio.get_running_loop(), series.procedure
    seed = trial_seed(bench.seed, series, number)
    record = TrialRecord(procedure.name, series.point, number, start=loop.time())
    trial = Trial(bench, record, clips, seed)

    async def work() -> None:
        controls = bench.offering(TrialControl)
        at = loop.time() + (0 if bench.settings.clock == "virtual" else _LEAD_SECONDS)
        await asyncio.gather(*(control.begin_trial(seed, at) for control in controls))
        await sleep_until(at)
        try:
            await procedure.run(trial)
        except (Failure, MissingAbility) as error:
            _conclude(bench, record, error)
        await trial.end_impairments()
        for control in controls:
            record.readings.update(await control.end_trial())
        if record.outcome == "pass":
            await procedure.restore(trial)
        await asyncio.gather(*(tapping.flush() for tapping in bench.offering(Tapping)))
        found = await asyncio.gather(*(s.disturbances(at, loop.time()) for s in bench.offering(Disturbances)))
        record.spoiled = "; ".join(evidence for node in found for evidence in node) or None

    try:
        await bench.guard(work())
    except (Failure, MissingAbility, BenchError) as error:
        _conclude(bench, record, error)
    record.seconds = round(loop.time() - record.start, 6)
    if record.outcome == "pass" and (skipped := next((s for s in record.steps if s.outcome == "skipped"), None)):
        record.outcome, record.reason = "skipped", f"{skipped.name}: {skipped.seen}"
    if record.outcome in ("pass", "missed", "fail"):
        for kpi in procedure.kpis:
            if kpi not in record.left_out:
                record.values.setdefault(kpi, Value(None))
    return record


def _conclude(bench: Bench, record: TrialRecord, error: Exception) -> None:
    record.reason = str(error)
    if isinstance(error, MissingAbility):
        record.outcome = "skipped"
        return
    if isinstance(error, Failure):
        record.outcome, expected, seen = error.outcome, error.expected, error.seen
    else:
        died = bench.drivers.get(error.node) if isinstance(error, NodeDied) else None
        record.outcome = "fail" if died and died.node.spec.under_test else "error"
        expected, seen = "every node to keep running", str(error)
    step = record.failed_step
    if step is None or step.expected is None:
        # It happened outside any step, or cut one short from outside.
        now = asyncio.get_running_loop().time()
        record.steps = [s for s in record.steps if s.outcome != "error"]
        name = step.name if step else "run the procedure" if record.number else "start the bench"
        record.steps.append(Step(name, record.outcome, step.start if step else now, now, expected, seen))
