"""Verdicts and KPIs from the record of a run: the content of `summary.json`."""

from collections.abc import Iterable, Sequence
from typing import Any

from testbed.measure.statistics import Sample, trials_to_show
from testbed.record.trial import TrialRecord, Verdict
from testbed.results.run import FORMAT, RunInfo, SeriesInfo
from testbed.results.tally import Tally

Row = dict[str, Any]

SEVERITY: tuple[Verdict, ...] = ("error", "fail", "inconclusive", "skipped", "pass")
_DEFAULT_PERCENTILE = 95


def worst(verdicts: Iterable[Verdict]) -> Verdict:
    return min(verdicts, key=SEVERITY.index, default="pass")


def exit_status(verdict: Verdict, strict: bool) -> int:
    return {"error": 3, "fail": 1, "pass": 0}.get(verdict, int(strict))


def percent_of(limit: str) -> int:
    """95 from `p95_ms`."""
    return int(limit.removeprefix("p").removesuffix("_ms"))


def summarise(info: RunInfo, tallies: Sequence[Tally]) -> dict[str, Any]:
    procedures = [_procedure_row(info, tally) for tally in tallies]
    kpis = [
        _kpi_row(info, tally, name, row)
        for tally, row in zip(tallies, procedures, strict=True)
        for name in tally.info.kpis
    ]
    return {
        "format": FORMAT,
        "verdict": worst(row["verdict"] for row in procedures + kpis),
        "campaign": info.campaign,
        "seed": info.seed,
        "started": info.started,
        "stopped": info.stopped,
        "notes": info.notes,
        "warmup": info.warmup,
        "bench_seconds": round(sum(tally.seconds for tally in tallies), 3),
        "bench": {"topology": info.topology, "radio": info.radio, "clock": info.clock},
        "procedures": procedures,
        "kpis": kpis,
    }


def _judge_series(info: RunInfo, tally: Tally) -> tuple[Verdict, TrialRecord | None, str | None]:
    """The verdict, the trial that is to blame, and why."""
    trials, missed, spoiled = tally.trials, tally.outcomes["missed"], tally.spoiled
    limited = (percent_of(limit) for name in tally.info.kpis for limit in info.limits.get(name, {}))
    percent_allowed = 100 - max(limited, default=_DEFAULT_PERCENTILE)
    if culprit := tally.first.get("error"):
        return "error", culprit, culprit.reason
    if spoiled and spoiled / (trials + spoiled) > float(tally.info.settings["spoiled_share"] or 0):
        return "error", None, f"{spoiled} of {trials + spoiled} trials were spoiled: {tally.spoiled_by}"
    if culprit := tally.first.get("fail"):
        return "fail", culprit, culprit.reason
    if 100 * missed > percent_allowed * trials:
        culprit = tally.first["missed"]
        return "fail", culprit, f"{missed} of {trials} trials were missed, where at most {percent_allowed} % may be"
    if culprit := tally.first.get("skipped"):
        return "skipped", culprit, culprit.reason
    if trials >= (planned := info.trials_of(tally.info)):
        return "pass", None, None
    why = info.stopped or (f"{spoiled} were spoiled: {tally.spoiled_by}" if spoiled else "the run did not finish")
    reason = f"{trials} of {planned} trials ran: {why}"
    if info.out_of_time:
        return "pass" if trials else "inconclusive", None, reason
    return "error", None, reason


def _procedure_row(info: RunInfo, tally: Tally) -> Row:
    verdict, culprit, reason = _judge_series(info, tally)
    step = culprit.failed_step if culprit else None
    return {
        "name": tally.info.procedure,
        "point": tally.info.point,
        "verdict": verdict,
        "failed_step": step.name if step else None,
        "expected": step.expected if step else None,
        "seen": step.seen if step else None,
        "failed_trial": culprit.number if culprit and step else None,
        "reason": reason,
        "trials": tally.trials,
        "failed": tally.outcomes["fail"],
        "missed": tally.outcomes["missed"],
        "spoiled": tally.spoiled,
        "bench_seconds": round(tally.seconds, 3),
        "codec": tally.info.settings["codec"],
        "mean_readings": tally.mean_readings(),
    }


def _kpi_row(info: RunInfo, tally: Tally, name: str, series: Row) -> Row:
    sample, limits = tally.sample(name), info.limits.get(name, {})
    uncertainty = tally.uncertainty_ms.get(name, 0.0)
    verdict, reason = _judge_kpi(sample, limits, uncertainty, series)
    row: Row = {
        "name": name,
        "procedure": tally.info.procedure,
        "point": tally.info.point,
        "verdict": verdict,
        "reason": reason,
        "note": _scheduling_note(tally.info, name, limits) if verdict == "fail" else None,
        "n": len(sample),
        "missed": sample.missed,
        "spoiled": tally.spoiled,
        "left_out": tally.left_out[name],
        "limits": limits,
        "worst_listener_ms": tally.worst_ms.get(name),
        "uncertainty_ms": uncertainty,
    }
    for percent in sorted({50, 95, 99, *map(percent_of, limits)}):
        row[f"p{percent}_ms"] = sample.percentile(percent)
        row[f"p{percent}_interval_ms"] = list(sample.interval(percent))
    return row


def _judge_kpi(sample: Sample, limits: dict[str, float], uncertainty: float, series: Row) -> tuple[Verdict, str | None]:
    if series["verdict"] == "pass" and not len(sample):
        return "inconclusive", "every trial was left out, as queued or denied"
    if series["verdict"] == "error" or not len(sample):
        return series["verdict"], series["reason"]
    if sample.missed == len(sample):
        return "fail", f"all {len(sample)} trials were missed"
    if not limits and series["verdict"] == "fail" and sample.percentile(_DEFAULT_PERCENTILE) is None:
        return "fail", f"{sample.missed} of {len(sample)} trials were missed"
    judged = [_judge_limit(sample, percent_of(limit), ms, uncertainty) for limit, ms in limits.items()]
    verdict = worst(verdict for verdict, _ in judged)
    return verdict, "; ".join(why for own, why in judged if own == verdict and why) or None


def _judge_limit(sample: Sample, percent: int, limit: float, uncertainty: float) -> tuple[Verdict, str | None]:
    value = sample.percentile(percent)
    if value is None:
        return "fail", f"p{percent} falls on a missed trial: {sample.missed} of {len(sample)} were missed"
    if value > limit:
        return "fail", f"p{percent} is {value:g} ms, over the limit of {limit:g} ms"
    if sample.is_surely_under(percent, limit - uncertainty):
        return "pass", None
    if len(sample) < trials_to_show(percent):
        doubt = f"showing that takes at least {trials_to_show(percent)} trials"
    elif sample.is_surely_under(percent, limit):
        doubt = f"the hosts' clocks are uncertain by {uncertainty:g} ms"
    else:
        doubt = f"with {int((sample.values > limit).sum())} of {len(sample)} trials over it, more are needed to be sure"
    return "inconclusive", f"p{percent} is under the limit of {limit:g} ms, but {doubt}"


def _scheduling_note(series: SeriesInfo, kpi: str, limits: dict[str, float]) -> str | None:
    """Why no system could meet this limit by broadcast, if the MCH scheduling period rules it out."""
    period, buffer = series.settings.get("radio.msp_ms"), series.settings.get("jitter_buffer_ms")
    if kpi != "mouth_to_ear" or series.settings.get("delivery") != "broadcast" or not limits:
        return None
    limit = min(limits.values())
    if not isinstance(period, int | float) or not isinstance(buffer, int | float) or period + buffer < limit:
        return None
    return (
        f"This eNodeB sends broadcast in one burst every {period:g} ms (radio.msp_ms). A packet waits up to that long "
        f"and the jitter buffer must cover it, so broadcast cannot meet {limit:g} ms here."
    )
