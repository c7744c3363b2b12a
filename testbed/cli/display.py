"""What a run shows in the terminal."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from testbed.record.trial import TrialRecord
from testbed.results.run import RunInfo, point_label

_COLOURS = {"pass": "green", "fail": "red", "error": "red", "skipped": "yellow", "inconclusive": "yellow"}


@contextmanager
def progress_bar(info: RunInfo) -> Iterator[Callable[[TrialRecord], None]]:
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(),
    )
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("starting", total=info.trials * len(info.series))

        def advance(record: TrialRecord) -> None:
            label = f"{record.procedure} {point_label(record.point)}"
            bar.update(task, description=label, advance=record.number > 0 and not record.spoiled)

        yield advance


def print_summary(summary: dict[str, Any], folder: Path) -> None:
    console = Console(markup=False, highlight=False, soft_wrap=True)
    console.width = max(console.width, 200)
    table = Table("procedure", "point", "KPI", "n", "missed", "p50 ms", "p95 ms", "p99 ms", "verdict", box=None)
    for row in summary["kpis"]:
        values = ("-" if row[key] is None else f"{row[key]:.1f}" for key in ("p50_ms", "p95_ms", "p99_ms"))
        names = row["procedure"], point_label(row["point"]), row["name"]
        table.add_row(
            *names, str(row["n"]), str(row["missed"]), *values, Text(row["verdict"], _COLOURS[row["verdict"]])
        )
    console.print(table)
    for row in summary["procedures"]:
        if row["verdict"] != "pass":
            console.print(
                f"{row['verdict']}: {row['name']} {point_label(row['point'])}: {row['failed_step']}: {row['reason']}"
            )
    console.print(
        f"verdict: {summary['verdict']} (radio: {summary['bench']['radio']})",
        style=_COLOURS[summary["verdict"]],
    )
    console.print(f"results: {folder}")
