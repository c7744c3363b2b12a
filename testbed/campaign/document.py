"""Reading a YAML file so that every value stays text and every mistake can be given its line."""

import difflib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeVar, get_args

import yaml
from pydantic import BaseModel, ValidationError

from testbed.record.errors import BadInput

M = TypeVar("M", bound=BaseModel)
Location = tuple[str | int, ...]

_NULLS = ("", "~", "null", "Null", "NULL")
_SECRET_KEYS = ("k", "op", "opc", "password", "token")


def suggestion(word: str, known: Iterable[str]) -> str:
    names = sorted(known)
    # A key may be misspelt, or be right but for its section.
    close = [name for name in names if name.rpartition(".")[2] == word] or difflib.get_close_matches(
        word.lower(), names, 1
    )
    if close:
        return f"did you mean {close[0]!r}?"
    return "the choices are " + ", ".join(names) if 0 < len(names) <= 20 else "`testbed list` shows the choices"


def explain(error: Any) -> str:
    """One of pydantic's errors, in the user's terms."""
    message: str = error["msg"].removeprefix("Value error, ").replace("Input should", "must")
    message = message.partition(", unable to")[0].replace("a valid dictionary", "a mapping of keys to values")
    given = error["input"]
    if not isinstance(given, str) or any(part in _SECRET_KEYS for part in error["loc"]):
        return message
    if error["type"] == "literal_error":
        choices = error["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        return f"{given!r} is not a choice; {suggestion(given, choices)}"
    return f"{message}, not {given[:60]!r}"


class Document:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._lines: dict[Location, int] = {}
        try:
            root = yaml.compose(path.read_bytes(), yaml.SafeLoader)
        except OSError as error:
            raise BadInput(f"{path}: {error.strerror}") from None
        except yaml.MarkedYAMLError as error:
            line = error.problem_mark.line + 1 if error.problem_mark else 1
            raise BadInput(f"{path}:{line}: not valid YAML: {error.problem}") from None
        except yaml.YAMLError as error:
            raise BadInput(f"{path}: not a text file: {error}") from None
        if not isinstance(root, yaml.MappingNode):
            raise BadInput(f"{path}:1: expected keys and values, starting with `format: 1`")
        self.data: dict[str, Any] = self._plain(root, ())

    def where(self, location: Location) -> str:
        """`file:line` of a key, or of the nearest thing around it."""
        while location and location not in self._lines:
            location = location[:-1]
        return f"{self.path}:{self._lines.get(location, 1)}"

    def error(self, location: Location, message: str) -> BadInput:
        return BadInput(f"{self.where(location)}: {message}")

    def validate(self, model: type[M], data: Any = None, at: Location = (), also_known: Iterable[str] = ()) -> M:
        """The whole file, or `data` that stands `at` some place in it."""
        try:
            return model.model_validate(self.data if data is None else data)
        except ValidationError as errors:
            problems = []
            # A misspelt key also shows as a missing one, so it comes first.
            for error in sorted(errors.errors(), key=lambda error: error["type"] != "extra_forbidden"):
                location = tuple(part for part in error["loc"] if part != "[key]")
                name = ".".join(str(part) for part in location if isinstance(part, str))
                if error["type"] == "extra_forbidden":
                    known = [*_keys_at(model, location[:-1]), *also_known]
                    message = f"unknown key {location[-1]!r}; {suggestion(str(location[-1]), known)}"
                elif error["type"] == "missing":
                    message = f"the key {name!r} is missing"
                else:
                    message = f"{name}: {explain(error)}" if name else explain(error)
                problems.append(f"{self.where(at + location)}: {message}")
            raise BadInput("\n".join(problems[:10])) from None

    def _plain(self, node: yaml.Node, location: Location) -> Any:
        self._lines.setdefault(location, node.start_mark.line + 1)
        if isinstance(node, yaml.SequenceNode):
            return [self._plain(item, (*location, index)) for index, item in enumerate(node.value)]
        if isinstance(node, yaml.ScalarNode):
            return None if node.style is None and node.value in _NULLS else node.value
        mapping: dict[str, Any] = {}
        for key, value in node.value:
            line = key.start_mark.line + 1
            if not isinstance(key, yaml.ScalarNode):
                raise BadInput(f"{self.path}:{line}: a key must be plain text")
            here = (*location, key.value)
            if key.value in mapping:
                raise BadInput(
                    f"{self.path}:{line}: {key.value!r} is already set on line {self._lines[here]}; remove one"
                )
            self._lines[here] = line
            mapping[key.value] = self._plain(value, here)
        return mapping


def _keys_at(model: Any, location: Location) -> list[str]:
    for part in location:
        if part in model.model_fields:
            model = _model_in(model.model_fields[part].annotation) or model
    return list(model.model_fields)


def _model_in(annotation: Any) -> Any:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, get_args(annotation))), None)
