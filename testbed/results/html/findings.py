"""The report's findings: for each question that a sweep asks, the answer in words, a table and plots."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from markupsafe import Markup

from testbed.record.trial import Scalar
from testbed.results import ranking
from testbed.results.html import charts
from testbed.results.ranking import CONFIGURATION, Effect, Result
from testbed.results.wording import KPI_TITLES, ms

_MOST_PLOTS = 3


class SweepPlot(NamedTuple):
    words: list[str]
    legend: list[str]
    plots: list[Markup]


@dataclass(frozen=True)
class Finding:
    title: str
    procedure: str
    description: str
    words: dict[str, list[str]]
    """By KPI. Those that were the same in every trial are left out."""
    effects: list[dict[str, Effect]]
    """For each pair of points, by KPI."""
    sweeps: list[SweepPlot]
    has_resources: bool
    """Only the cell model counts resource blocks."""


def findings(results: Sequence[Result]) -> list[Finding]:
    """One for each configuration that sweeps something. Those that do not are compared with each other."""
    sizes = Counter((r.row["procedure"], r.row["name"], r.point.get(CONFIGURATION)) for r in results)
    groups: dict[tuple[str, Scalar], dict[str, list[Result]]] = {}
    for result in results:
        procedure, kpi, name = result.row["procedure"], result.row["name"], result.point.get(CONFIGURATION)
        is_alone = sizes[procedure, kpi, name] == 1
        own = replace(result, names_configuration=is_alone)
        groups.setdefault((procedure, None if is_alone else name), {}).setdefault(kpi, []).append(own)
    found = (_finding(procedure, name, by_kpi) for (procedure, name), by_kpi in groups.items())
    return [finding for finding in found if finding.words]


def _finding(procedure: str, name: Scalar, by_kpi: dict[str, list[Result]]) -> Finding:
    telling = {kpi: own for kpi, own in by_kpi.items() if len(own) > 1 and not ranking.is_flat(own)}
    effects: dict[tuple[str, str], dict[str, Effect]] = {}
    for kpi, results in telling.items():
        for effect in ranking.effects(results):
            effects.setdefault((effect.base.label, effect.new.label), {})[kpi] = effect
    # Sweeps are plotted by the KPI that the listener feels, if there is one.
    plotted = telling.get("mouth_to_ear") or next(iter(telling.values()), [])
    first = next(iter(by_kpi.values()))[0]
    return Finding(
        title=str(name or procedure),
        procedure=procedure,
        description=first.tally.info.description if name else "",
        words={kpi: words for kpi, own in telling.items() if (words := ranking.ranking_in_words(ranking.rank(own)))},
        effects=list(effects.values()),
        sweeps=list(_sweep_plots(plotted))[:_MOST_PLOTS],
        has_resources=any(result.resources for result in plotted),
    )


def _sweep_plots(results: Sequence[Result]) -> Iterator[SweepPlot]:
    for sweep in ranking.sweeps(results):
        row, curves = results[0].row, list(sweep.curves.values())[: charts.COLOURS]
        times = [[_time_mark(result, sweep.setting) for result in curve] for curve in curves]
        title = f"{KPI_TITLES[row['name']]}, 95th percentile, ms"
        plots = [charts.curves(times, sweep.setting, title, row["limits"].get("p95_ms"))]
        blocks = [
            [charts.Mark(ranking.position(r, sweep.setting), r.resources, note=r.label) for r in curve if r.resources]
            for curve in curves
        ]
        if any(blocks):
            plots.append(charts.curves(blocks, sweep.setting, "Downlink resource blocks that a trial's speech took"))
        yield SweepPlot(ranking.crossover_in_words(sweep), list(sweep.curves)[: charts.COLOURS], plots)


def _time_mark(result: Result, setting: str) -> charts.Mark:
    note = f"{result.label}: {ms(result.row['p95_ms'])} ms"
    return charts.Mark(ranking.position(result, setting), result.row["p95_ms"], result.row["p95_interval_ms"], note)
