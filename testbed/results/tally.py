"""One pass over a run's trials, keeping only what its outputs need: eight bytes for each value."""

import math
from array import array
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from testbed.measure.statistics import Sample
from testbed.record.errors import BadInput
from testbed.record.trial import TrialRecord
from testbed.results.run import RunInfo, SeriesInfo, point_label


@dataclass
class Tally:
    """The trials of one procedure at one point."""

    info: SeriesInfo
    independent: bool
    outcomes: Counter[str] = field(default_factory=Counter)
    """Of the trials that count."""
    first: dict[str, TrialRecord] = field(default_factory=dict)
    """The first trial with each outcome, set-ups included."""
    spoiled: int = 0
    spoiled_by: str | None = None
    seconds: float = 0.0
    left_out: Counter[str] = field(default_factory=Counter)
    worst_ms: dict[str, float] = field(default_factory=dict)
    uncertainty_ms: dict[str, float] = field(default_factory=dict)
    readings: dict[str, None] = field(default_factory=dict)
    """The names of all readings, in the order of their first use."""
    _values: dict[str, "array[float]"] = field(default_factory=dict)
    _reading_sums: dict[str, float] = field(default_factory=dict)
    _reading_counts: Counter[str] = field(default_factory=Counter)

    def add(self, record: TrialRecord) -> None:
        self.seconds += record.seconds
        self.readings.update(dict.fromkeys(record.readings))
        if record.spoiled and record.outcome != "error":
            self.spoiled += 1
            self.spoiled_by = self.spoiled_by or record.spoiled
            return
        self.first.setdefault(record.outcome, record)
        if not counts(record):
            return
        self.outcomes[record.outcome] += 1
        self.left_out.update(record.left_out.keys())
        for name, value in record.values.items():
            self._values.setdefault(name, array("d")).append(math.inf if value.ms is None else value.ms)
            self.uncertainty_ms[name] = max(self.uncertainty_ms.get(name, 0), value.uncertainty_ms)
            if value.worst_ms is not None:
                self.worst_ms[name] = max(self.worst_ms.get(name, value.worst_ms), value.worst_ms)
        for name, reading in record.readings.items():
            if isinstance(reading, int | float) and not isinstance(reading, bool) and math.isfinite(reading):
                self._reading_sums[name] = self._reading_sums.get(name, 0) + reading
                self._reading_counts[name] += 1

    @property
    def trials(self) -> int:
        return self.outcomes.total() - self.outcomes["skipped"]

    def sample(self, kpi: str) -> Sample:
        return Sample(self._values.get(kpi, []), self.independent)

    def mean_readings(self) -> dict[str, float]:
        return {name: round(total / self._reading_counts[name], 3) for name, total in self._reading_sums.items()}


def counts(record: TrialRecord) -> bool:
    """Whether a trial's values go into the KPIs."""
    return record.number > 0 and record.outcome != "error" and not record.spoiled


def tally_trials(info: RunInfo, records: Iterable[TrialRecord]) -> list[Tally]:
    """One tally for each series of the run, in its order."""
    # On the virtual clock each trial starts from a defined state, with random streams of its own.
    tallies = {(s.procedure, point_label(s.point)): Tally(s, info.clock == "virtual") for s in info.series}
    for record in records:
        if (key := (record.procedure, point_label(record.point))) not in tallies:
            raise BadInput(f"trials.jsonl holds a trial of {' '.join(key)}, which the run.json beside it does not plan")
        tallies[key].add(record)
    return list(tallies.values())
