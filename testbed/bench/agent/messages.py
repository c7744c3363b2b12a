"""What the orchestrator and an agent say to each other: one JSON object a line.

Values that JSON lacks are tagged: bytes, tuples, sets, dictionaries, and the frozen records of the testbed.
Bytes follow the object, as pieces of base64 after tabs, and a list of like records goes as its columns: both save
time that packets would otherwise wait.
"""

import json
import pkgutil
from base64 import b64decode, b64encode
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import cache, partial
from itertools import accumulate, pairwise
from typing import Any

FORMAT = 2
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
    except (TypeError, LookupError, AttributeError, ImportError, RecursionError) as error:
        raise ValueError(f"not a message: {error!r}") from None
    if not isinstance(message, dict):
        raise ValueError("not a message")
    return message


def _tagged(value: Any, pieces: list[bytes]) -> Any:
    kind = type(value)
    if kind in _PLAIN:
        return value
    if kind is list:
        return _tagged_list(value, pieces)
    if isinstance(value, bytes | bytearray):
        pieces.append(b64encode(value))
        return {"$": "bytes", "is": len(pieces) - 1}
    if kind in (tuple, set, frozenset):
        return {"$": kind.__name__, "is": _tagged_list(list(value), pieces)}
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
    return {"$": _name(kind), "is": _tagged(content, pieces)}


def _tagged_list(items: list[Any], pieces: list[bytes]) -> Any:
    kinds = set(map(type, items))
    if kinds <= _PLAIN:
        return items
    if kinds == {bytes}:
        return {"$": "slices", "is": [_tagged(b"".join(items), pieces), list(accumulate(map(len, items)))]}
    if len(kinds) == 1 and isinstance(items[0], tuple) and items[0] and len(set(map(len, items))) == 1:
        columns = [_tagged_list(list(column), pieces) for column in zip(*items, strict=True)]
        return {"$": "columns", "is": [_name(type(items[0])), *columns]}
    return [_tagged(item, pieces) for item in items]


def _name(kind: type) -> str:
    return f"{kind.__module__}:{kind.__qualname__}"


def _untagged(pieces: list[bytes], value: dict[str, Any]) -> Any:
    if "$" not in value:
        return value
    tag, content = value["$"], value["is"]
    if tag == "bytes":
        return b64decode(pieces[content])
    if tag == "slices":
        return [content[0][start:end] for start, end in pairwise([0, *content[1]])]
    if tag == "columns":
        kind, rows = _record(content[0]), zip(*content[1:], strict=True)
        return list(rows if kind is tuple else map(kind._make, rows))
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
