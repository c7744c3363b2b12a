"""What the terminal shows: progress on standard error, results on standard output."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn
from rich.table import Column
from rich.text import Text

from testbed.record.trial import TrialRecord
from testbed.results.folder import ResultFolder
from testbed.results.run import RunInfo, series_label
from testbed.results.wording import (
    RADIO_MEANINGS,
    failure_lines,
    kpi_problems,
    limits_text,
    ms,
    printable,
    span,
)

_COLOURS = {
    **dict.fromkeys(("pass", "unchanged", "improved"), "green"),
    **dict.fromkeys(("fail", "error", "regressed"), "bold red"),
    **dict.fromkeys(("skipped", "inconclusive", "new"), "yellow"),
}
_SETTLING_SECONDS = 1.0  # the trials of a resumed run come all at once, and say nothing about its pace
_LOG_SECONDS = 5, 60  # a log gets a line at each tenth of the run, but never sooner or later than these
_MOST_DOUBTS = 6


class Pace:
    """How far a run is, and how long the rest will take."""

    def __init__(self, info: RunInfo, clock: Callable[[], float] = time.monotonic) -> None:
        self._left = {series_label(s.procedure, s.point): info.trials_of(s) for s in info.series}
        self.total, self.done = sum(self._left.values()), 0
        self._clock = clock
        self._first: float | None = None
        self._since, self._timed = clock(), 0

    def advance(self, record: TrialRecord) -> None:
        now, key = self._clock(), series_label(record.procedure, record.point)
        ends_series = record.outcome == "skipped" or (record.number == 0 and record.outcome != "pass")
        count = self._left[key] if ends_series else min(self._left[key], record.number > 0 and not record.spoiled)
        self._left[key] -= count
        self.done += count
        self._first = now if self._first is None else self._first
        if now - self._first < _SETTLING_SECONDS:
            self._since = now
        elif not ends_series:
            self._timed += count

    @property
    def time_left(self) -> str:
        if not self._timed:
            return ""
        seconds = (self._clock() - self._since) / self._timed * (self.total - self.done)
        return f"{timedelta(seconds=round(seconds))} left"


@contextmanager
def progress_bar(info: RunInfo) -> Iterator[Callable[[TrialRecord], None]]:
    """A bar on a terminal, and a line now and then in a log."""
    pace, console = Pace(info), Console(stderr=True)
    if not console.is_terminal or console.is_dumb_terminal:
        print(printable(f"running {info.campaign} on {info.topology}: {pace.total} trials"), file=sys.stderr)
        yield _log_lines(pace)
        return
    label = TextColumn("{task.description}", markup=False, table_column=Column(no_wrap=True, ratio=1))
    columns = BarColumn(20), MofNCompleteColumn(), TextColumn("{task.fields[left]}"), label
    with Progress(*columns, console=console, transient=True, expand=True, refresh_per_second=2) as bar:
        task = bar.add_task("starting the bench", total=pace.total, left="")

        def advance(record: TrialRecord) -> None:
            pace.advance(record)
            description = printable(series_label(record.procedure, record.point))
            bar.update(task, completed=pace.done, description=description, left=pace.time_left)

        yield advance


def _log_lines(pace: Pace) -> Callable[[TrialRecord], None]:
    told_at, told = time.monotonic(), 0

    def advance(record: TrialRecord) -> None:
        nonlocal told_at, told
        pace.advance(record)
        if time.monotonic() - told_at >= _LOG_SECONDS[10 * (pace.done - told) < pace.total] and pace.time_left:
            told_at, told = time.monotonic(), pace.done
            label = printable(series_label(record.procedure, record.point))
            print(f"{pace.done}/{pace.total} trials, {pace.time_left}: {label}", file=sys.stderr, flush=True)

    return advance


def print_kept(folder: ResultFolder) -> None:
    if kept := sum(record.number > 0 and not record.spoiled for record in folder.records()):
        print(printable(f"resuming {folder.path}; trials kept: {kept}"), file=sys.stderr)


def print_summary(summary: dict[str, Any], folder: Path) -> None:
    kpis: dict[str, list[list[str]]] = {}
    for row in summary["kpis"]:
        figures = [str(row["n"]), str(row["missed"]), *(ms(row[f"p{percent}_ms"]) for percent in (50, 95, 99))]
        cells = [row["name"], *figures, limits_text(row["limits"]) or "-", row["verdict"]]
        kpis.setdefault(series_label(row["procedure"], row["point"]), []).extend([cells] if row["n"] else [])
    groups = []
    for row in summary["procedures"]:
        label = series_label(row["name"], row["point"])
        spoiled = f" ({row['spoiled']} spoiled and repeated)" if row["spoiled"] else ""
        groups.append((label + spoiled, row["verdict"], kpis.get(label, [])))
    _print_table(["KPI", "n", "missed", "p50 ms", "p95 ms", "p99 ms", "limit ms", "verdict"], groups)
    _say()
    for row in (row for row in summary["procedures"] if row["verdict"] != "pass"):
        _say(row["verdict"], series_label(row["name"], row["point"]))
        for name, words in failure_lines(row):
            _say("", f"  {name}: " + words.replace("\n", "\n    "))
    _print_kpi_problems(kpi_problems(summary))
    for note in [*summary["notes"], *([f"stopped early: {summary['stopped']}"] if summary["stopped"] else [])]:
        _say("note", note)
    radio = summary["bench"]["radio"]
    _say("radio", f"{radio}. {RADIO_MEANINGS.get(radio, '')}")
    _say("verdict", summary["verdict"])
    _say("report", str(folder / "report.html"))


def _print_kpi_problems(rows: Sequence[dict[str, Any]]) -> None:
    by_reason: dict[tuple[str, str, str | None], list[dict[str, Any]]] = {}
    for row in rows:
        by_reason.setdefault((row["verdict"], row["reason"], row["note"]), []).append(row)
    for (verdict, reason, note), alike in by_reason.items():
        first = f"{alike[0]['name']} in {series_label(alike[0]['procedure'], alike[0]['point'])}"
        _say(verdict, f"{first}{f' and {len(alike) - 1} more' if alike[1:] else ''}: {reason}")
        if note:
            _say("", f"  {note}")


def print_comparison(comparison: dict[str, Any]) -> None:
    kpis: dict[str, list[list[str]]] = {}
    for row in comparison["kpis"]:
        for name in (name for name in ("p50", "p95") if row[name]):
            own = row[name]
            figures = ms(own["base_ms"]), ms(own["new_ms"]), ms(own["change_ms"], "+"), span(own["interval_ms"], "+")
            cells = [f"{row['name']} {name}", *figures, own["verdict"]]
            kpis.setdefault(series_label(row["procedure"], row["point"]), []).append(cells)
    labelled = ((series_label(row["name"], row["point"]), row["verdict"]) for row in comparison["procedures"])
    groups = [(label, "" if own == "unchanged" else own, kpis.get(label, [])) for label, own in labelled]
    _print_table(["KPI", "base ms", "new ms", "change", "95 % interval", "verdict"], groups)
    _say()
    told = [
        row for row in comparison["procedures"] + comparison["kpis"] if row["reasons"] and row["base"] and row["new"]
    ]
    doubts = [row for row in told if row["verdict"] in ("unchanged", "inconclusive")]
    for row in [row for row in told if row not in doubts] + doubts[:_MOST_DOUBTS]:
        label = series_label(
            f"{row['name']} in {row['procedure']}" if "procedure" in row else row["name"], row["point"]
        )
        _say("note" if row["verdict"] == "unchanged" else row["verdict"], f"{label}: {'; '.join(row['reasons'])}")
    if doubts[_MOST_DOUBTS:]:
        _say("note", f"{len(doubts) - _MOST_DOUBTS} more doubts are in the JSON")
    for row in (row for row in comparison["procedures"] if not row["new"]):
        _say("regressed", f"{series_label(row['name'], row['point'])} {row['reasons'][0]}")
    for item in comparison["differences"]:
        _say("differs", f"{item['what']}: {item['base']} -> {item['new']}")
    for side in ("base", "new"):
        runs = comparison[side]
        more, radios = f" and {len(runs) - 1} more" if runs[1:] else "", ", ".join({run["radio"]: None for run in runs})
        _say("", f"{side}: {runs[0]['path']}{more} (radio: {radios})")
    _say("comparison", comparison["verdict"])


def _print_table(heads: Sequence[str], groups: Sequence[tuple[str, str, Sequence[Sequence[str]]]]) -> None:
    """Each series has a line of its own above its rows, so that the table fits 80 columns however long its name."""
    rows = [row for _, _, own in groups for row in own]
    widths = [max(map(len, column)) for column in zip(heads, *rows, strict=True)]

    def aligned(cells: Sequence[str]) -> str:
        middle = (cell.rjust(width) for cell, width in zip(cells[1:-1], widths[1:], strict=False))
        return "  ".join(["", cells[0].ljust(widths[0]), *middle, ""])

    if rows:
        _print(Text(aligned(heads) + heads[-1], "dim"))
    for label, verdict, own in groups:
        _print(Text.assemble((printable(label), "bold"), ": " if verdict else "", _coloured(verdict)))
        for row in own:
            _print(Text.assemble(aligned(row), _coloured(row[-1])))


def _coloured(words: str) -> tuple[str, str]:
    return printable(words), _COLOURS.get(words, "")


def _say(topic: str = "", words: str = "") -> None:
    _print(Text.assemble(_coloured(topic), ": " if topic else "", _coloured(words)))


def _print(line: Text) -> None:
    # A name that the terminal's encoding lacks must not cost the verdict.
    encoding = sys.stdout.encoding or "utf-8"
    line.plain = line.plain.encode(encoding, "replace").decode(encoding)
    Console(soft_wrap=True).print(line)
