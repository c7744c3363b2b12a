"""What the orchestrator and an agent say to each other: one JSON object a line.

Values that JSON lacks are tagged: bytes, tuples, sets, dictionaries, and the frozen records of the testbed.
Bytes follow the object, as pieces of base64 after tabs: other threads can run between pieces, so timers stay
on time while speech is coded.
"""

import json
import pkgutil
from base64 import b64decode, b64encode
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import cache, partial
from typing import Any

FORMAT = 1
_PIECE = 48_000
_PLAIN = frozenset({str, int, float, bool, type(None)})
_COLLECTIONS: dict[str, type] = {"tuple": tuple, "set": set, "frozenset": frozenset}


def encode(message: dict[str, Any]) -> bytes:
    pieces: list[bytes] = []
    text = json.dumps(_tagged(message, pieces), separators=(",", ":"))
    return b"\t".join([text.encode(), *pieces]) + b"\n"


def decode(line: bytes) -> dict[str, Any]:
    """Raises ValueError."""
    text, *pieces = line.rstrip(b"\n").split(b"\t")
    try:
        message = json.loads(text, object_hook=partial(_untagged, pieces))
    except (TypeError, KeyError, AttributeError, ImportError, RecursionError) as error:
        raise ValueError(f"not a message: {error!r}") from None
    if not isinstance(message, dict):
        raise ValueError("not a message")
    return message


def _tagged(value: Any, pieces: list[bytes]) -> Any:
    kind = type(value)
    if kind in _PLAIN:
        return value
    if kind is list:
        return [_tagged(item, pieces) for item in value]
    if isinstance(value, bytes | bytearray):
        first = len(pieces)
        pieces += [b64encode(value[start : start + _PIECE]) for start in range(0, len(value), _PIECE)]
        return {"$": "bytes", "is": [first, len(pieces)]}
    if kind in (tuple, set, frozenset):
        return {"$": kind.__name__, "is": [_tagged(item, pieces) for item in value]}
    if isinstance(value, Mapping):
        if "$" not in value and all(type(key) is str for key in value):
            return {key: _tagged(item, pieces) for key, item in value.items()}
        return {"$": "dict", "is": [[_tagged(key, pieces), _tagged(item, pieces)] for key, item in value.items()]}
    if isinstance(value, Enum):
        content = {"value": value.value}
    elif isinstance(value, tuple):
        content = value._asdict()  # type: ignore[attr-defined]
    elif is_dataclass(value):
        content = {field.name: getattr(value, field.name) for field in fields(value) if field.init}
    elif hasattr(value, "item"):  # one of numpy's numbers
        return value.item()
    else:
        raise TypeError(f"a {kind.__name__} cannot be sent to or from an agent")
    return {"$": f"{kind.__module__}:{kind.__qualname__}", "is": _tagged(content, pieces)}


def _untagged(pieces: list[bytes], value: dict[str, Any]) -> Any:
    if "$" not in value:
        return value
    tag, content = value["$"], value["is"]
    if tag == "bytes":
        return b"".join([b64decode(piece) for piece in pieces[slice(*content)]])
    if tag == "dict":
        return dict(content)
    return _COLLECTIONS[tag](content) if tag in _COLLECTIONS else _record(tag)(**content)


@cache
def _record(name: str) -> Any:
    kind = pkgutil.resolve_name(name)
    if not (isinstance(kind, type) and (is_dataclass(kind) or issubclass(kind, tuple | Enum))):
        raise ValueError(f"{name} is not a record")
    return kind


class Lines:
    """Whole lines out of a stream of bytes. Empty ones, which are heartbeats, are left out."""

    def __init__(self) -> None:
        self._pieces: list[bytes] = []

    def feed(self, data: bytes) -> list[bytes]:
        self._pieces.append(data)
        if b"\n" not in data:
            return []
        *lines, rest = b"".join(self._pieces).split(b"\n")
        self._pieces = [rest]
        return [line for line in lines if line]
