"""Keeping keys and passwords out of what programs print."""

import re

_KEY = re.compile(r"[0-9A-Fa-f]{32}")
HIDDEN = "(secret)"


class Redactor:
    def __init__(self) -> None:
        # A large bench has thousands of keys, so those are looked up and not searched for.
        self._keys: set[str] = set()
        self._others: set[str] = set()
        self._pattern: re.Pattern[str] | None = None

    def add(self, secret: str) -> str:
        if _KEY.fullmatch(secret):
            self._keys.add(secret.lower())
        elif secret and secret not in self._others:
            self._others.add(secret)
            self._pattern = None
        return secret

    def __call__(self, text: str) -> str:
        text = _KEY.sub(lambda match: HIDDEN if match[0].lower() in self._keys else match[0], text)
        if self._others and not self._pattern:
            self._pattern = re.compile("|".join(map(re.escape, sorted(self._others, key=len, reverse=True))))
        return self._pattern.sub(HIDDEN, text) if self._pattern else text
