"""Verdicts and KPIs from the record of a run: the content of `summary.json`."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from testbed.measure.statistics import interval, is_surely_under, percentile
from testbed.record.trial import TrialRecord, Verdict
from testbed.results.run import FORMAT, RunInfo, SeriesInfo, point_label

_SEVERITY: tuple[Verdict, ...] = ("error", "fail", "inconclusive", "skipped", "pass")
_DEFAULT_PERCENTILE = 95


@dataclass
class _Tally:
    """All that the summary needs of one series' trials."""

    info: SeriesInfo
    outcomes: Counter[str] = field(default_factory=Counter)
    first: dict[str, TrialRecord] = field(default_factory=dict)
    """The first trial with each outcome."""
    spoiled: int = 0
    spoiled_by: str | None = None
    values: dict[str, list[float]] = field(default_factory=dict)
    left_out: Counter[str] = field(default_factory=Counter)

    def add(self, record: TrialRecord) -> None:
        if record.spoiled and record.outcome != "error":
            self.spoiled += 1
            self.spoiled_by = self.spoiled_by or record.spoiled
            return
        self.first.setdefault(record.outcome, record)
        self.outcomes[record.outcome] += record.number > 0 and record.outcome not in ("error", "skipped")
        self.left_out.update(record.left_out.keys())
        for name, value in record.values.items():
            self.values.setdefault(name, []).append(math.inf if value.ms is None else value.ms)


def worst(verdicts: Iterable[Verdict]) -> Verdict:
    return min(verdicts, key=_SEVERITY.index, default="pass")


def summarise(info: RunInfo, records: Iterable[TrialRecord]) -> dict[str, Any]:
    tallies = {(series.procedure, point_label(series.point)): _Tally(series) for series in info.series}
    seconds = 0.0
    for record in records:
        tallies[record.procedure, point_label(record.point)].add(record)
        seconds += record.seconds
    procedures = [_procedure_row(info, tally) for tally in tallies.values()]
    kpis = [
        _kpi_row(info, tally, name, row["verdict"])
        for tally, row in zip(tallies.values(), procedures, strict=True)
        for name in tally.info.kpis
    ]
    return {
        "format": FORMAT,
        "verdict": worst(row["verdict"] for row in procedures + kpis),
        "campaign": info.campaign,
        "seed": info.seed,
        "started": info.started,
        "stopped": info.stopped,
        "bench_seconds": round(seconds, 3),
        "bench": {"topology": info.topology, "radio": info.radio, "clock": info.clock},
        "procedures": procedures,
        "kpis": kpis,
    }


def _percent(limit: str) -> int:
    return int(limit.removeprefix("p").removesuffix("_ms"))


def _procedure_row(info: RunInfo, tally: _Tally) -> dict[str, Any]:
    series, trials, missed = tally.info, tally.outcomes.total(), tally.outcomes["missed"]
    limited = (_percent(limit) for name in series.kpis for limit in info.limits.get(name, {}))
    allowed = trials * (100 - max(limited, default=_DEFAULT_PERCENTILE)) // 100
    verdict: Verdict = "pass"
    culprit, reason = None, None
    if culprit := tally.first.get("error"):
        verdict = "error"
    elif tally.spoiled > float(series.settings["spoiled_share"] or 0) * (trials + tally.spoiled):
        verdict, reason = (
            "error",
            f"{tally.spoiled} of {trials + tally.spoiled} trials were spoiled: {tally.spoiled_by}",
        )
    elif culprit := tally.first.get("fail"):
        verdict = "fail"
    elif missed > allowed:
        culprit = tally.first["missed"]
        verdict, reason = "fail", f"{missed} of {trials} trials were missed; first: {culprit.reason}"
    elif culprit := tally.first.get("skipped"):
        verdict = "skipped"
    elif trials < info.trials:
        verdict, reason = (
            "error",
            f"{trials} of {info.trials} trials ran: {info.stopped or 'the run did not finish'}",
        )
    step = culprit.failed_step if culprit else None
    return {
        "name": series.procedure,
        "point": series.point,
        "verdict": verdict,
        "failed_step": step.name if step else None,
        "expected": step.expected if step else None,
        "seen": step.seen if step else None,
        "failed_trial": culprit.number if culprit and step else None,
        "reason": reason or (culprit.reason if culprit else None),
        "trials": trials,
        "missed": missed,
        "spoiled": tally.spoiled,
        "codec": series.settings["codec"],
    }


def _kpi_row(info: RunInfo, tally: _Tally, name: str, series_verdict: Verdict) -> dict[str, Any]:
    ordered, limits = sorted(tally.values.get(name, [])), info.limits.get(name, {})
    verdicts = [_judge(ordered, _percent(limit), ms) for limit, ms in limits.items()]
    if series_verdict == "error" or not ordered:
        verdicts = ["inconclusive" if series_verdict == "pass" else series_verdict]
    elif not any(map(math.isfinite, ordered)):
        verdicts = ["fail"]
    row = {
        "name": name,
        "procedure": tally.info.procedure,
        "point": tally.info.point,
        "verdict": worst(verdicts),
        "n": len(ordered),
        "missed": ordered.count(math.inf),
        "spoiled": tally.spoiled,
        "left_out": tally.left_out[name],
        "limits": limits,
    }
    for percent in sorted({50, 95, 99, *map(_percent, limits)}):
        row[f"p{percent}_ms"] = percentile(ordered, percent)
        row[f"p{percent}_interval_ms"] = list(interval(ordered, percent))
    return row


def _judge(ordered: list[float], percent: int, limit: float) -> Verdict:
    value = percentile(ordered, percent)
    if value is None or value > limit:
        return "fail"
    return "pass" if is_surely_under(ordered, percent, limit) else "inconclusive"


def exit_status(verdict: Verdict, strict: bool) -> int:
    return {"error": 3, "fail": 1, "pass": 0}.get(verdict, int(strict))
