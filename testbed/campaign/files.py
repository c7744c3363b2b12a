"""Campaign and topology files: finding them, their keys, and checking a topology against its drivers."""

from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from testbed.bench.driver import installed_drivers, load_driver
from testbed.bench.fields import Millis, Model, one_of
from testbed.bench.topology import NodeSpec, Topology
from testbed.campaign.document import Document, Location, suggestion
from testbed.record.errors import BadInput

FORMAT = 1
MOST_TRIALS = 1_000_000

Kind = Literal["campaign", "topology"]
_PACKAGES = {"campaign": "testbed_campaigns", "topology": "testbed_topologies"}


class Limit(Model):
    p50_ms: Millis | None = None
    p90_ms: Millis | None = None
    p95_ms: Millis | None = None
    p99_ms: Millis | None = None


class Campaign(Model):
    format: Annotated[int, one_of(FORMAT)]
    description: str = ""
    topology: str = "emulated"
    procedures: Annotated[list[str], Field(min_length=1)]
    trials: Annotated[int, Field(ge=1, le=MOST_TRIALS)] = 1
    seed: Annotated[int, Field(ge=0)] = 1
    clips: list[str] = []
    settings: dict[str, Any] = {}
    sweep: dict[str, Any] = {}
    limits: dict[str, Limit] = {}


def shipped(kind: Kind) -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(str(files(_PACKAGES[kind]))).glob("*.yaml"))}


def locate(kind: Kind, name: str, beside: Path = Path()) -> Path:
    """A path, taken from `beside` if it is relative, or the name of a shipped file."""
    path = beside / Path(name).expanduser()
    if path.is_file():
        return path
    if name in shipped(kind):
        return shipped(kind)[name]
    nearby = [str(p.relative_to(beside)) for p in beside.glob("*.y*ml")]
    raise BadInput(f"{name!r} is neither a file nor a shipped {kind}; {suggestion(name, [*shipped(kind), *nearby])}")


def read_topology(document: Document) -> Topology:
    topology = document.validate(Topology)
    specs: list[tuple[Location, NodeSpec]] = [(("nodes", name), spec) for name, spec in topology.nodes.items()]
    for index, ue in enumerate(topology.ues):
        specs.append((("ues", index), ue))
        if ue.modem:
            specs.append((("ues", index, "modem"), ue.modem))
    for location, spec in specs:
        if spec.driver not in installed_drivers():
            message = f"unknown driver {spec.driver!r}; {suggestion(spec.driver, installed_drivers())}"
            raise document.error((*location, "driver"), message)
        document.validate(load_driver(spec.driver).Options, spec.model_extra or {}, location, type(spec).model_fields)
    return topology
