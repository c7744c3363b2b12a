"""Settings as users give them, each remembered with where it was given."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from pydantic import ValidationError

from testbed.bench.settings import Settings, setting_names
from testbed.campaign.document import Document, explain, known_name
from testbed.campaign.plain_yaml import Location
from testbed.record.errors import BadInput


class Choice(NamedTuple):
    value: Any
    origin: str
    """`file:line`, or the option."""


def _flatten(values: Mapping[str, Any], location: Location, prefix: str) -> Iterator[tuple[str, Any, Location]]:
    for key, value in values.items():
        if isinstance(value, dict):
            yield from _flatten(value, (*location, key), f"{prefix}{key}.")
        elif value is not None or not any(name.startswith(f"{prefix}{key}.".lower()) for name in setting_names()):
            yield prefix + key, value, (*location, key)


def read_choices(document: Document, values: Mapping[str, Any], location: Location) -> dict[str, Choice]:
    """Settings written with dots, nested, or both."""
    choices: dict[str, Choice] = {}
    for written, value, place in _flatten(values, location, ""):
        name = known_name("setting", written, setting_names(), document.where(place))
        if name in choices:
            raise document.error(place, f"{name!r} is already set at {choices[name].origin}; remove one")
        choices[name] = Choice(value, document.where(place))
    return choices


def parse_assignments(assignments: list[str]) -> dict[str, Choice]:
    choices = {}
    for assignment in assignments:
        name, equals, value = (part.strip() for part in assignment.partition("="))
        origin = f"--set {assignment}"
        if not equals:
            raise BadInput(f"{origin}: expected KEY=VALUE, such as radio.msp_ms=160")
        choices[known_name("setting", name, setting_names(), origin)] = Choice(value, origin)
    return choices


def resolve(choices: Mapping[str, Choice]) -> Settings:
    try:
        return Settings.from_dotted({name: choice.value for name, choice in choices.items()})
    except ValidationError as errors:
        raise BadInput("\n".join(_problem(error, choices) for error in errors.errors())) from None


def _problem(error: Any, choices: Mapping[str, Choice]) -> str:
    name = ".".join(map(str, error["loc"][:2]))
    # A rule about several settings is blamed on the last one given.
    blamed = name if name in choices else [given for given in choices if given.startswith(name)][-1]
    return f"{choices[blamed].origin}: {blamed}: {explain(error)}"
