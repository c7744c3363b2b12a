"""What a run set out to do, as `run.json` keeps it. With the trials, it is the whole record."""

from dataclasses import asdict, dataclass, field
from typing import Any

from testbed.record.trial import Point, Scalar

FORMAT = 1


@dataclass(frozen=True)
class SeriesInfo:
    procedure: str
    point: Point
    kpis: tuple[str, ...]
    settings: dict[str, Scalar]
    """The values in force."""


@dataclass
class RunInfo:
    campaign: str
    topology: str
    radio: str
    clock: str
    seed: int
    trials: int
    limits: dict[str, dict[str, float]]
    series: list[SeriesInfo]
    started: str | None = None
    """ISO 8601, with the offset from UTC."""
    stopped: str | None = None
    """Why the run ended early."""
    versions: dict[str, dict[str, str]] = field(default_factory=dict)
    """By node, and under `testbed` our own."""

    def to_json(self) -> dict[str, Any]:
        return {"format": FORMAT, **asdict(self)}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "RunInfo":
        series = [SeriesInfo(**{**item, "kpis": tuple(item["kpis"])}) for item in data["series"]]
        return cls(**{**{key: value for key, value in data.items() if key != "format"}, "series": series})


def point_label(point: Point) -> str:
    return ", ".join(f"{name}={value}" for name, value in point.items())
