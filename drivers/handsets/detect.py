"""Finding tones, a closing contact and the loop marker in a recording. Positions are in samples."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.signal import correlate

from .wiring import Tone

Samples = NDArray[np.float64]
"""Full scale is 1."""

_WINDOW_SECONDS = 0.005
_QUIETEST = 0.002  # -54 dBFS; below it, crosstalk from the next channel would count
_LEAST_PURITY = 0.5
_EDGE_SECONDS = 0.00025
_LEAST_EDGE = 0.03
_LEAST_LIKENESS = 0.6


def tone_onset(samples: Samples, rate: int, tone: Tone) -> int | None:
    """Where the first long enough tone reaches half its level. One that sounds from the start does not count."""
    window, level, sounding = _analyse(samples, rate, tone)
    changes = np.diff(sounding.astype(np.int8), append=0)
    length = round(tone.ms * rate / 1000)
    starts, ends = np.flatnonzero(changes > 0) + 1, np.flatnonzero(changes < 0) + 1
    for start, end in zip(starts.tolist(), ends[len(ends) - len(starts) :].tolist(), strict=True):
        # Noise takes up to a window off each end of what counts as sounding.
        if end - start >= length - window:
            steady = np.median(level[start : min(end, start + length)])
            first = max(0, start - window)
            roughly = int(first + np.argmax(level[first:end] >= steady / 2)) + window // 2
            return _best_fit(samples, roughly, window, tone.hz / rate)
    return None


def holds_tone(samples: Samples, rate: int, tone: Tone) -> bool:
    """Whether it sounds for longer than noise might by chance."""
    window, _, sounding = _analyse(samples, rate, tone)
    return int(sounding.sum()) > window


def first_edge(samples: Samples, rate: int) -> int | None:
    """Where a quiet line first moves: a step through a coupling capacitor, or the start of a tone."""
    lag = round(_EDGE_SECONDS * rate)
    moved = np.flatnonzero(np.abs(samples[lag:] - samples[:-lag]) > _LEAST_EDGE)
    return int(moved[0]) + lag if len(moved) else None


def marker_position(samples: Samples, marker: Samples) -> int | None:
    """Whatever the gain and polarity."""
    if len(samples) < len(marker):
        return None
    power = np.maximum(_moving_mean(samples**2, len(marker)), _QUIETEST**2)
    likeness = np.abs(correlate(samples, marker, "valid")) / (len(marker) * np.sqrt(power * np.mean(marker**2)))
    best = int(np.argmax(likeness))
    # At the very end, this may be only the flank of a peak that is still to come.
    return best if likeness[best] > _LEAST_LIKENESS and best < len(likeness) - len(marker) // 10 else None


def _analyse(samples: Samples, rate: int, tone: Tone) -> tuple[int, Samples, NDArray[np.bool_]]:
    """The window's length and, for each place where it can start, the tone's level and whether it dominates."""
    window = round(math.ceil(_WINDOW_SECONDS * tone.hz) * rate / tone.hz)  # whole periods, so the level has no ripple
    phase = 2 * np.pi * tone.hz / rate * np.arange(len(samples))
    level = 2 * np.hypot(_moving_mean(samples * np.cos(phase), window), _moving_mean(samples * np.sin(phase), window))
    power = _moving_mean(samples**2, window) - _moving_mean(samples, window) ** 2
    return window, level, (level > _QUIETEST) & (level**2 / 2 > _LEAST_PURITY * power)


def _best_fit(samples: Samples, roughly: int, window: int, cycles_per_sample: float) -> int:
    """Where silence followed by the tone explains the samples best. The level alone is a part of a period out."""
    first = max(0, roughly - window // 2)
    near = samples[first : roughly + window + window // 8]
    near = near - near[-window:].mean()
    carrier = np.exp(2j * np.pi * cycles_per_sample * np.arange(len(near)))
    tone = (2 * np.mean(near[-window:] / carrier[-window:]) * carrier).real
    return first + int(np.argmin(np.cumsum(near * tone - tone**2 / 2)))


def _moving_mean(values: Samples, window: int) -> Samples:
    sums = np.concatenate(([0.0], np.cumsum(values)))
    return np.asarray((sums[window:] - sums[:-window]) / window)
