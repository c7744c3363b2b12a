"""Settings as users give them, each remembered with where it was given."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from pydantic import ValidationError

from testbed.bench.settings import Settings, setting_names
from testbed.campaign.document import Document, Location, explain, suggestion
from testbed.record.errors import BadInput


class Choice(NamedTuple):
    value: Any
    origin: str
    """`file:line`, or the option."""


def _known(name: str, origin: str) -> str:
    if name not in setting_names():
        raise BadInput(f"{origin}: unknown setting {name!r}; {suggestion(name, setting_names())}")
    return name


def _flatten(values: Mapping[str, Any], location: Location, prefix: str) -> Iterator[tuple[str, Any, Location]]:
    for key, value in values.items():
        if isinstance(value, dict):
            yield from _flatten(value, (*location, key), f"{prefix}{key}.")
        else:
            yield prefix + key, value, (*location, key)


def read_choices(document: Document, values: Mapping[str, Any], location: Location) -> dict[str, Choice]:
    """Settings written with dots, nested, or both."""
    choices: dict[str, Choice] = {}
    for name, value, place in _flatten(values, location, ""):
        if name in choices:
            raise document.error(place, f"{name!r} is already set at {choices[name].origin}; remove one")
        choices[_known(name, document.where(place))] = Choice(value, document.where(place))
    return choices


def parse_assignments(assignments: list[str]) -> dict[str, Choice]:
    choices = {}
    for assignment in assignments:
        name, equals, value = (part.strip() for part in assignment.partition("="))
        origin = f"--set {assignment}"
        if not equals:
            raise BadInput(f"{origin}: expected KEY=VALUE, such as radio.msp_ms=160")
        choices[_known(name, origin)] = Choice(value, origin)
    return choices


def resolve(choices: Mapping[str, Choice]) -> Settings:
    try:
        return Settings.from_dotted({name: choice.value for name, choice in choices.items()})
    except ValidationError as errors:
        names = [".".join(map(str, error["loc"][:2])) for error in errors.errors()]
        problems = (f"{choices[n].origin}: {n}: {explain(e)}" for n, e in zip(names, errors.errors(), strict=True))
        raise BadInput("\n".join(problems)) from None
