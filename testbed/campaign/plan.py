"""From a campaign, a topology and the command line to a plan that is known to be runnable."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from testbed.bench.bench import Bench
from testbed.bench.driver import Unsupported
from testbed.bench.settings import Settings, needs_a_driver
from testbed.bench.topology import Topology
from testbed.campaign.choices import Choice, parse_assignments, read_choices, resolve
from testbed.campaign.document import Document, suggestion
from testbed.campaign.files import Campaign, locate, read_topology
from testbed.procedures.catalogue import shipped_procedures
from testbed.procedures.procedure import Procedure
from testbed.record.errors import BadInput
from testbed.record.trial import KPIS, Point
from testbed.results.run import RunInfo, SeriesInfo

MOST_POINTS = 1000


@dataclass(frozen=True)
class Request:
    """What the user asked for: a campaign, and the options that override it."""

    campaign: str
    topology: str | None = None
    seed: int | None = None
    trials: int | None = None
    procedures: list[str] = field(default_factory=list)
    assignments: list[str] = field(default_factory=list)
    only_trial: int | None = None


@dataclass(frozen=True)
class Series:
    """The trials of one procedure at one point."""

    procedure: Procedure
    point: Point
    settings: Settings
    skip: str | None = None
    """Why this bench cannot run it."""


@dataclass(frozen=True)
class Plan:
    info: RunInfo
    """The plan as plain data, which is what the result folder keeps."""
    topology: Topology
    series: list[Series]
    numbers: range
    clips: list[Path]


def make_plan(request: Request) -> Plan:
    """Raises BadInput. Starts nothing."""
    campaign_file = Document(locate("campaign", request.campaign))
    campaign = campaign_file.validate(Campaign)
    topology_file = Document(_topology_path(request, campaign, campaign_file))
    topology = read_topology(topology_file)
    procedures = _procedures(request, campaign, campaign_file)
    defaults = read_choices(topology_file, topology.settings, ("settings",))
    fixed = read_choices(campaign_file, campaign.settings, ("settings",))
    overrides = parse_assignments(request.assignments)
    bench = Bench(topology)
    series, infos = [], []
    points: list[Point] = []
    for swept in _grid(campaign, campaign_file, fixed):
        asked = fixed | swept | overrides
        settings = resolve(defaults | asked)
        point = {name: settings.get(name) for name in swept}
        if point in points:
            continue
        points.append(point)
        _check(bench, settings, defaults, asked, topology_file)
        for procedure in procedures:
            series.append(_series(bench, procedure, point, settings))
            in_force = {k: v for k, v in bench.settings.dotted().items() if not needs_a_driver(k) or k in bench.applied}
            infos.append(SeriesInfo(procedure.name, point, procedure.kpis, in_force))
    trials = request.trials or campaign.trials
    info = RunInfo(
        campaign=campaign_file.path.stem,
        topology=topology_file.path.stem,
        radio=bench.radio_label,
        clock=bench.settings.clock,
        seed=campaign.seed if request.seed is None else request.seed,
        trials=1 if request.only_trial else trials,
        limits=_limits(campaign, campaign_file),
        series=infos,
    )
    first = request.only_trial or 1
    clips = [campaign_file.path.parent / Path(name).expanduser() for name in campaign.clips]
    return Plan(info, topology, series, range(first, first + info.trials), clips)


def _topology_path(request: Request, campaign: Campaign, document: Document) -> Path:
    if request.topology:
        return locate("topology", request.topology)
    try:
        return locate("topology", campaign.topology, document.path.parent)
    except BadInput as error:
        raise document.error(("topology",), str(error)) from None


def _procedures(request: Request, campaign: Campaign, document: Document) -> list[Procedure]:
    known = shipped_procedures()
    named = [(name, document.where(("procedures", index))) for index, name in enumerate(campaign.procedures)]
    chosen = [(name, f"--procedure {name}") for name in request.procedures]
    for name, origin in named + chosen:
        if name not in known:
            raise BadInput(f"{origin}: unknown procedure {name!r}; {suggestion(name, known)}")
    return [known[name] for name in dict(chosen or named)]


def _limits(campaign: Campaign, document: Document) -> dict[str, dict[str, float]]:
    for name in campaign.limits:
        if name not in KPIS:
            raise document.error(("limits", name), f"unknown KPI {name!r}; {suggestion(name, KPIS)}")
    return {name: limit.model_dump(exclude_none=True) for name, limit in campaign.limits.items()}


def _grid(campaign: Campaign, document: Document, fixed: Mapping[str, Choice]) -> list[dict[str, Choice]]:
    axes = read_choices(document, campaign.sweep, ("sweep",))
    for name, axis in axes.items():
        if not isinstance(axis.value, list) or not axis.value:
            raise BadInput(f"{axis.origin}: {name} needs a list of values to sweep, such as [a, b]")
        if name in fixed:
            raise BadInput(f"{axis.origin}: {name} is swept, and also set at {fixed[name].origin}; remove one")
        if name == "clock":
            raise BadInput(f"{axis.origin}: a run has one clock, so it cannot be swept")
    if (count := math.prod(len(axis.value) for axis in axes.values())) > MOST_POINTS:
        raise document.error(("sweep",), f"the sweep has {count} points, and the limit is {MOST_POINTS}")
    columns = ([Choice(value, axis.origin) for value in axis.value] for axis in axes.values())
    return [dict(zip(axes, row, strict=True)) for row in itertools.product(*columns)]


def _check(
    bench: Bench,
    settings: Settings,
    defaults: dict[str, Choice],
    asked: dict[str, Choice],
    topology: Document,
) -> None:
    name = topology.path.stem
    try:
        bench.configure(settings)
    except Unsupported as error:
        if error.setting is None:
            assert error.node
            raise topology.error(error.node.path, f"node {error.node.name}: {error}") from None
        choice = (defaults | asked).get(error.setting)
        value = f"{error.setting}={settings.get(error.setting)}"
        raise BadInput(f"{choice.origin if choice else topology.path}: {name} cannot run {value}: {error}") from None
    for setting, choice in asked.items():
        in_force = bench.settings.get(setting)
        if needs_a_driver(setting) and setting not in bench.applied:
            raise BadInput(f"{choice.origin}: nothing in the topology {name} can apply {setting}")
        if settings.get(setting) not in (in_force, "auto"):
            raise BadInput(f"{choice.origin}: on {name}, with these settings, {setting} can only be {in_force}")


def _series(bench: Bench, procedure: Procedure, point: Point, settings: Settings) -> Series:
    own = settings.changed({"listeners": max(settings.listeners, procedure.listeners), **procedure.settings})
    try:
        bench.configure(own)
    except Unsupported as error:
        bench.configure(settings)
        needed = f"{error.setting}={own.get(error.setting)}" if error.setting else "more of the bench"
        return Series(procedure, point, settings, f"it needs {needed}, but {error}")
    return Series(procedure, point, own)
