"""srsRAN's two file formats, and the raw overrides that users lay over what we render."""

import re
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import AfterValidator

Tree = dict[str, Any]
"""Groups are dicts, lists of groups are lists, and arrays are tuples."""
Ini = dict[str, str | float]
"""By `section.key`."""

_KEY = re.compile(r"[A-Za-z]\w*(\.\w+(\[\d\])?)+", re.ASCII)
# In an INI file, # starts a comment wherever it stands.
_VALUE = re.compile(r'[^\x00-\x1f\x7f#"\\]+')
_NUMBER = re.compile(r"-?\d+(\.\d+)?|0x[0-9A-Fa-f]+", re.ASCII)


class Raw(str):
    """Written to a libconfig file without quotes."""


def _check_overrides(overrides: dict[str, str]) -> dict[str, str]:
    for key, value in overrides.items():
        if not _KEY.fullmatch(key):
            raise ValueError(f"{key!r} must be an option's name with its section, such as expert.nof_phy_threads")
        if not _VALUE.fullmatch(value):
            raise ValueError(f'the value of {key} must be one line without #, " or \\')
    return overrides


Overrides = Annotated[dict[str, str], AfterValidator(_check_overrides)]


def ini_text(options: Mapping[str, str | float]) -> str:
    sections: dict[str, list[str]] = {}
    for name, value in options.items():
        section, _, key = name.rpartition(".")
        sections.setdefault(section, []).append(f"{key} = {str(value).lower() if isinstance(value, bool) else value}\n")
    return "\n".join(f"[{section}]\n{''.join(lines)}" for section, lines in sections.items())


def libconfig_text(tree: Tree, indent: str = "") -> str:
    return "".join(f"{indent}{key} = {_libconfig_value(value, indent)};\n" for key, value in tree.items())


def _libconfig_value(value: Any, indent: str) -> str:
    inner = indent + "  "
    match value:
        case dict():
            return f"{{\n{libconfig_text(value, inner)}{indent}}}"
        case list():
            return "(" + ",".join(f"\n{inner}{_libconfig_value(item, inner)}" for item in value) + f"\n{indent})"
        case tuple():
            return f"[{', '.join(map(str, value))}]"
        case bool():
            return str(value).lower()
        case Raw() | int() | float():
            return str(value)
    return f'"{value}"'


def override(tree: Tree, key: str, text: str) -> None:
    """Set a dotted key. A list's entry is named by its QCI if it has one, or else by its position from 0."""
    *groups, last = key.split(".")
    place: Any = tree
    for name in groups:
        if isinstance(place, list):
            entries = {str(entry.get("qci", position)): entry for position, entry in enumerate(place)}
            if name not in entries:
                raise ValueError(f"{key} names the entry {name}, and the list has {', '.join(entries) or 'none'}")
            place = entries[name]
        elif isinstance(place, dict):
            place = place.setdefault(name, {})
    if not isinstance(place, dict) or isinstance(place.get(last), dict | list | tuple):
        raise ValueError(f"{key} is not a single value")
    literal = _NUMBER.fullmatch(text) or text in ("true", "false")
    place[last] = Raw(text) if literal and type(place.get(last)) is not str else text
