"""`testbed run --baseline`: the baseline is read before anything starts, and compared with once the run is over."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from testbed.record.errors import BadInput
from testbed.results.compare.comparison import compare
from testbed.results.compare.runs import Run, from_folder, load_runs
from testbed.results.folder import ResultFolder
from testbed.results.outputs import write_outputs


def load_baseline(paths: Sequence[Path], radio: str, out: Path | None = None) -> list[Run]:
    """`out` is the new run's folder, which may lie among the baseline's when it is resumed. Raises BadInput."""
    runs = load_runs(paths, [out] if out else [])
    if other := next((run for run in runs if run.radio != radio), None):
        raise BadInput(
            f"the radio labels differ: {other.path} is {other.radio} and this run is {radio}; "
            "to compare them all the same, run without --baseline and use `testbed compare --ignore-radio`"
        )
    return runs


def compare_with_baseline(baseline: Sequence[Run], folder: ResultFolder) -> dict[str, Any]:
    """Writes `comparison.json`, and the other outputs again with it in them."""
    comparison = compare(baseline, [from_folder(folder)])
    write_outputs(folder, comparison)
    return comparison
