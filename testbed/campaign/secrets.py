"""Keeping keys and passwords out of messages, logs, captures and the files in a result folder."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from pydantic import SecretStr

from testbed.record.observation import Observation

HIDDEN = "(secret)"

_SECRET_NAME = re.compile(r"(^|[_-])(ki?|opc?|key|pin|pass(word|wd|phrase)?|token|secret)s?$", re.IGNORECASE)
_LIKE_A_KEY = re.compile(r"[0-9a-f]{20,}|(?:[0-9a-f]{8} ){3}[0-9a-f]{8}", re.IGNORECASE)
_URL_PASSWORD = re.compile(r"(://[^/:@\s]{0,200}:)([^/\s]{1,200})(?=@)")
_IN_SIP = re.compile(
    rb"(inline:|a=key-mgmt:mikey |Bearer |mcptt-access-token[^<>]{0,200}>\s*(?:<[\w:]*mcpttString>\s*)?)([^\s<|]+)"
)
_SHORTEST = 6  # a shorter one would match innocent text, and so give itself away


def is_secret_name(key: str) -> bool:
    return bool(_SECRET_NAME.search(key))


def quoted(text: str) -> str:
    """A user's text for an error message, without anything that looks like a key that strayed into it."""
    shown = _LIKE_A_KEY.sub(HIDDEN, _URL_PASSWORD.sub(rf"\1{HIDDEN}", text[:1000]))
    # A line that is indented too far becomes part of the value above it.
    shown = re.sub(r"(?is)\b(password|token|secret)\b[\s:=].*", rf"\1 {HIDDEN}", shown)
    return repr(shown[:60])


def redacted(data: Any, name: str = "") -> Any:
    """Plain data that can be shared."""
    if isinstance(data, dict):
        return {key: redacted(item, name if is_secret_name(name) else str(key)) for key, item in data.items()}
    if isinstance(data, list | tuple | set | frozenset):
        return [redacted(item, name) for item in data]
    if isinstance(data, bool | None):
        return data
    if isinstance(data, SecretStr) or is_secret_name(name):
        return HIDDEN
    return data if isinstance(data, int | float) else _URL_PASSWORD.sub(rf"\1{HIDDEN}", str(data))


def secrets_in(data: Any, name: str = "") -> Iterator[str]:
    """Everything that `redacted` hides."""
    if isinstance(data, dict):
        for key, item in data.items():
            yield from secrets_in(item, name if is_secret_name(name) else str(key))
    elif isinstance(data, list | tuple):
        for item in data:
            yield from secrets_in(item, name)
    elif isinstance(data, SecretStr):
        yield data.get_secret_value()
    elif isinstance(data, str):
        yield from [data] if is_secret_name(name) else (found[2] for found in _URL_PASSWORD.finditer(data))


class Scrubber:
    """Takes known secrets out of text that others wrote, such as a program's log or an exception."""

    def __init__(self, secrets: Iterable[str]) -> None:
        known = {secret for secret in secrets if len(secret) >= _SHORTEST}
        # A subscriber list has thousands of keys, so those are found by their shape.
        self._keys = {secret.lower() for secret in known if re.fullmatch(r"[0-9a-fA-F]{32}", secret)}
        self._others = sorted((secret for secret in known if secret.lower() not in self._keys), key=len, reverse=True)

    def __bool__(self) -> bool:
        return bool(self._keys or self._others)

    def __call__(self, text: str) -> str:
        if self._keys:
            text = re.sub(r"[0-9a-fA-F]{32}", lambda key: HIDDEN if key[0].lower() in self._keys else key[0], text)
        for secret in self._others:
            text = text.replace(secret, HIDDEN)
        return text

    def file(self, path: Path) -> None:
        """Line by line, since a log may be larger than memory."""
        partial = path.with_name(f".{path.name}.partial")
        with path.open(encoding="utf-8", errors="surrogateescape", newline="") as file:
            if all(self(line) == line for line in file):
                return
            file.seek(0)
            with partial.open("w", encoding="utf-8", errors="surrogateescape", newline="") as clean:
                clean.writelines(map(self, file))
        partial.replace(path)


def without_keys(observations: list[Observation]) -> list[Observation]:
    """With SRTP keys and access tokens overwritten in place, so that every length stays right."""
    return [
        seen._replace(payload=_IN_SIP.sub(lambda found: found[1] + b"A" * len(found[2]), seen.payload))
        if b"\r\n" in seen.payload and _IN_SIP.search(seen.payload)
        else seen
        for seen in observations
    ]
