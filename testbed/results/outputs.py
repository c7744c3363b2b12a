"""Every file that is derived from the record of a run."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from testbed.record.errors import BadInput
from testbed.results.folder import ResultFolder
from testbed.results.html.report import report_html
from testbed.results.junit import junit_xml
from testbed.results.nist import write_nist
from testbed.results.summary import summarise
from testbed.results.table import write_trials
from testbed.results.tally import tally_trials

_COMPARISON = "comparison.json"


@contextmanager
def replacing(path: Path) -> Iterator[TextIO]:
    """A file that takes the place of `path` only once it is whole."""
    partial = path.parent / f".{path.name}.partial"
    try:
        with partial.open("w", encoding="utf-8", newline="") as file:
            yield file
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_outputs(folder: ResultFolder, comparison: dict[str, Any] | None = None) -> dict[str, Any]:
    """Returns the summary. The smallest files come first, so that a nearly full disk still gets the verdict."""
    tallies = tally_trials(folder.info, folder.records())
    summary = summarise(folder.info, tallies)
    _write_json(folder.path / "summary.json", summary)
    if comparison:
        _write_json(folder.path / _COMPARISON, comparison)
    else:
        (folder.path / _COMPARISON).unlink(missing_ok=True)
    with replacing(folder.path / "junit.xml") as file:
        file.write(junit_xml(summary, comparison))
    with replacing(folder.path / "report.html") as file:
        file.write(report_html(folder, tallies, summary, comparison))
    with replacing(folder.path / "trials.csv") as file:
        write_trials(file, folder.info, tallies, folder.records())
    write_nist(folder)
    return summary


def stored_comparison(folder: ResultFolder) -> dict[str, Any] | None:
    """What `run --baseline` found, if the run had one."""
    path = folder.path / _COMPARISON
    try:
        comparison: dict[str, Any] | None = json.loads(path.read_bytes()) if path.exists() else None
    except ValueError as error:
        raise BadInput(f"{path} is damaged: {error}; remove it to get a report without the baseline") from None
    return comparison


def _write_json(path: Path, data: dict[str, Any]) -> None:
    with replacing(path) as file:
        file.write(json.dumps(data, indent=2, allow_nan=False) + "\n")
