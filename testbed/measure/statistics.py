"""Percentiles by nearest rank, and how sure they are. A missed trial is an infinite value."""

import math
from collections.abc import Sequence
from itertools import accumulate

CONFIDENCE = 0.95


def percentile(ordered: Sequence[float], percent: float) -> float | None:
    """None if there are no trials, or if it falls on a missed one."""
    return _ranked(ordered, math.ceil(len(ordered) * percent / 100 - 1e-9))


def _ranked(ordered: Sequence[float], rank: int) -> float | None:
    return ordered[rank - 1] if 1 <= rank <= len(ordered) and math.isfinite(ordered[rank - 1]) else None


def _binomial_cdf(n: int, p: float) -> list[float]:
    def mass(k: int) -> float:
        ways = math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)
        return math.exp(ways + k * math.log(p) + (n - k) * math.log1p(-p))

    return list(accumulate(map(mass, range(n + 1))))


def interval(ordered: Sequence[float], percent: float) -> tuple[float | None, float | None]:
    """From order statistics. An end is None where the trials do not bound it."""
    cdf, tail = _binomial_cdf(len(ordered), percent / 100), (1 - CONFIDENCE) / 2
    return _ranked(ordered, sum(c <= tail for c in cdf)), _ranked(ordered, 1 + sum(c < 1 - tail for c in cdf))


def is_surely_under(ordered: Sequence[float], percent: float, limit: float) -> bool:
    """Whether so few trials are over the limit that the true percentile is very likely under it."""
    over = sum(value > limit for value in ordered)
    return _binomial_cdf(len(ordered), 1 - percent / 100)[over] <= 1 - CONFIDENCE
