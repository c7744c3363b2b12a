"""`report.html`: one file that needs no network and no script."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from markupsafe import Markup

from testbed.record.trial import KPIS, Scalar, TrialRecord
from testbed.results import ranking
from testbed.results.folder import ResultFolder
from testbed.results.html import charts
from testbed.results.html.ladder import ladder_svg
from testbed.results.html.page import render
from testbed.results.ladder import build_ladder
from testbed.results.ranking import Result
from testbed.results.run import RunInfo, point_label
from testbed.results.summary import SEVERITY, Row
from testbed.results.tally import Tally
from testbed.results.wording import KPI_TITLES, kpi_problems, ms

_MOST_PROBLEM_LADDERS = 20
_MOST_PLOTS = 6
# Points that agree in these exchange the same messages, so one ladder stands for them all.
_SHAPING = ("delivery", "session", "mbms.activation", "mbms.setup")


class Line(NamedTuple):
    place: int | None
    result: Result
    colour: int
    strip: Markup


@dataclass(frozen=True)
class Section:
    """One KPI of one procedure, at every point."""

    kpi: str
    procedure: str
    limits: Mapping[str, float]
    words: list[str]
    lines: list[Line]
    axis: Markup
    plots: list[Markup]
    effects: list[ranking.Effect]
    is_flat: bool


class SweepPlot(NamedTuple):
    title: str
    words: list[str]
    legend: list[str]
    plots: list[Markup]


class Drawing(NamedTuple):
    anchor: str
    record: TrialRecord
    svg: Markup
    hidden_lanes: list[str]
    capture: str


def report_html(
    folder: ResultFolder, tallies: Sequence[Tally], summary: dict[str, Any], comparison: dict[str, Any] | None
) -> str:
    info, groups = folder.info, _by_kpi(tallies, summary)
    drawings = dict(_drawings(folder, tallies, summary["procedures"]))
    rows = list(enumerate(summary["procedures"]))
    problems = [(index, row) for index, row in rows if row["verdict"] != "pass"]
    common, varying = _settings(info)
    return render(
        "report.html.j2",
        info=info,
        summary=summary,
        comparison=comparison,
        counts=Counter(row["verdict"] for row in summary["procedures"] + summary["kpis"]),
        problems=sorted(problems, key=lambda item: SEVERITY.index(item[1]["verdict"])),
        kpi_problems=sorted(kpi_problems(summary), key=lambda row: SEVERITY.index(row["verdict"])),
        sections=[_section(results, info) for results in groups if any(len(result.sample) for result in results)],
        sweeps=[plot for results in _leading(groups) for plot in _sweep_plots(results, info)][:_MOST_PLOTS],
        procedures=rows,
        drawings=drawings,
        common=common,
        varying=varying,
    )


def _by_kpi(tallies: Sequence[Tally], summary: dict[str, Any]) -> list[list[Result]]:
    by_series = {(tally.info.procedure, point_label(tally.info.point)): tally for tally in tallies}
    groups: dict[tuple[str, str], list[Result]] = {}
    for row in summary["kpis"]:
        tally = by_series[row["procedure"], point_label(row["point"])]
        groups.setdefault((row["name"], row["procedure"]), []).append(Result(row, tally))
    return [groups[key] for key in sorted(groups, key=lambda key: KPIS.index(key[0]))]


def _leading(groups: Sequence[list[Result]]) -> list[list[Result]]:
    """For each procedure, the KPI that a sweep is plotted by: the one that the listener feels, if it has it."""
    chosen: dict[str, list[Result]] = {}
    for results in groups:
        row = results[0].row
        if row["procedure"] not in chosen or row["name"] == "mouth_to_ear":
            chosen[row["procedure"]] = results
    return list(chosen.values())


def _section(results: Sequence[Result], info: RunInfo) -> Section:
    kpi, samples = results[0].row["name"], [result.sample for result in results]
    limits = info.limits.get(kpi, {})
    scale = charts.value_scale(samples, limits, 6, charts.STRIP_WIDTH - 6)
    is_flat = len({float(value) for sample in samples if len(sample) for value in sample.ordered[[0, -1]]}) == 1
    has_colours = len(results) <= charts.COLOURS
    colours = {id(result): index if has_colours else 0 for index, result in enumerate(results)}
    ranked = ranking.rank(results)
    lines = [
        Line(place, r, colours[id(r)], charts.strip(r.sample, scale, limits, colours[id(r)])) for place, r in ranked
    ]
    has_plots = has_colours and not is_flat and max(map(len, samples)) > 1
    return Section(
        kpi=kpi,
        procedure=results[0].row["procedure"],
        limits=limits,
        words=[] if is_flat else ranking.ranking_in_words(ranked),
        lines=lines,
        axis=charts.strip_axis(scale),
        plots=[charts.cumulative(samples, limits), charts.by_trial(samples)] if has_plots else [],
        effects=[] if is_flat or len(results) < 3 else ranking.effects(results),
        is_flat=is_flat,
    )


def _sweep_plots(results: Sequence[Result], info: RunInfo) -> Iterator[SweepPlot]:
    kpi, procedure = results[0].row["name"], results[0].row["procedure"]
    for sweep in ranking.sweeps(results):
        curves = list(sweep.curves.values())[: charts.COLOURS]
        times = [[_time_mark(result, sweep.setting) for result in curve] for curve in curves]
        plots = [charts.curves(times, sweep.setting, "95th percentile, ms", info.limits.get(kpi, {}).get("p95_ms"))]
        blocks = [
            [charts.Mark(ranking.position(r, sweep.setting), r.resources, note=r.label) for r in curve if r.resources]
            for curve in curves
        ]
        if any(blocks):
            plots.append(charts.curves(blocks, sweep.setting, "downlink resource blocks for a burst's speech", None))
        title = f"{KPI_TITLES[kpi]} of {procedure} by {sweep.setting}"
        yield SweepPlot(title, ranking.crossover_in_words(sweep), list(sweep.curves)[: charts.COLOURS], plots)


def _time_mark(result: Result, setting: str) -> charts.Mark:
    note = f"{result.label}: {ms(result.row['p95_ms'])} ms"
    return charts.Mark(ranking.position(result, setting), result.row["p95_ms"], result.row["p95_interval_ms"], note)


def _drawings(folder: ResultFolder, tallies: Sequence[Tally], rows: Sequence[Row]) -> Iterator[tuple[int, Drawing]]:
    """By the series' index: the trial to blame where there is one, and one good trial of each shape."""
    shapes: set[tuple[Scalar, ...]] = set()
    problems = 0
    for index, (tally, row) in enumerate(zip(tallies, rows, strict=True)):
        shape = (tally.info.procedure, *map(tally.info.settings.get, _SHAPING))
        blamed = next((r for r in tally.first.values() if r.failed_step and r.number == row["failed_trial"]), None)
        record = blamed or tally.first.get("pass") or tally.first.get("skipped")
        if not record or (problems >= _MOST_PROBLEM_LADDERS if blamed else shape in shapes):
            continue
        ladder = build_ladder(folder.observations(record))
        if not ladder.rungs:
            continue
        if blamed:
            problems += 1
        else:
            shapes.add(shape)
        svg = ladder_svg(ladder, record.steps, record.start)
        capture = folder.capture_path(record.procedure, record.point).name
        yield index, Drawing(f"ladder-{index}", record, svg, ladder.hidden_lanes, capture)


def _settings(info: RunInfo) -> tuple[dict[str, Scalar], list[str]]:
    """The settings that all series share, and the names of those that differ."""
    names = {name: None for series in info.series for name in series.settings}
    varying = [name for name in names if len({series.settings.get(name) for series in info.series}) > 1]
    return {name: info.series[0].settings[name] for name in names if name not in varying}, varying
