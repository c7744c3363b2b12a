"""How much later speech comes out than it went in."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from testbed.measure import features
from testbed.measure.alignment import Alignment, Reference, Rules, Run, align
from testbed.measure.features import FRAME, RATE
from testbed.measure.speech import Samples

_MS = 1000 / RATE
_WEAK_EDGE_FRAMES = 10
"""So much speech at either end may go unmatched though it is there: a codec does not keep a hiss's waveform."""


class _Method(NamedTuple):
    name: str
    view: Callable[[Samples], features.Features]
    rules: Rules
    bars: tuple[tuple[float, float], ...]
    """Least likeness and least evidence. The less alike two signals are, the longer they must agree."""

    def matches(self, found: Alignment) -> bool:
        return any(found.likeness >= likeness and found.evidence >= evidence for likeness, evidence in self.bars)


# The bars lie between what degraded copies reach and what other speech reaches, even in the same voice.
_WAVEFORM = _Method(
    "waveform",
    features.waveform,
    Rules(chance=0.4, step_evidence=3, smallest_step=4 * RATE // 1000, may_invert=True),
    bars=((0.7, 6), (0.35, 12), (0.2, 30)),
)
_ENVELOPE = _Method(
    "envelope",
    features.envelopes,
    Rules(chance=0.3, step_evidence=6, smallest_step=12 * RATE // 1000, may_invert=False),
    bars=((0.8, 10), (0.62, 18), (0.5, 26), (0.4, 50)),
)
# A vocoder's waveform is somewhat like the original's at many lags, none of them the true one.
_SURELY_THE_WAVEFORM = 0.65
_AGREEMENT = 5 / _MS


@dataclass(frozen=True)
class Segment:
    """A span of the reference over which the delay is constant."""

    ref_start_ms: float
    ref_end_ms: float
    delay_ms: float


@dataclass(frozen=True)
class Estimate:
    segments: tuple[Segment, ...]
    """Empty when the recording does not hold the reference. Speech missing from either end is in no segment."""
    method: str | None = None
    """`waveform`, or `envelope`, which is coarser, where the waveform was not kept."""

    @property
    def match(self) -> bool:
        return bool(self.segments)

    @property
    def delay_ms(self) -> float | None:
        """Of the longest segment."""
        longest = max(self.segments, key=lambda s: s.ref_end_ms - s.ref_start_ms, default=None)
        return longest.delay_ms if longest else None


class Estimator:
    """Finds one reference in recordings. Keep it to use it again: it holds what it has worked out."""

    def __init__(self, reference: Samples, rate: int) -> None:
        self.voice = features.voice_band(reference, rate)
        self._length_ms = 1000 * len(reference) / rate
        self._waveform = Reference(_WAVEFORM.view(self.voice), _WAVEFORM.rules)

    @cached_property
    def _envelope(self) -> Reference:
        return Reference(_ENVELOPE.view(self.voice), _ENVELOPE.rules)

    def estimate(self, voice: Samples) -> Estimate:
        """`voice` is the recording's `voice_band`."""
        fine = align(self._waveform, _WAVEFORM.view(voice))
        if not (_WAVEFORM.matches(fine) and fine.likeness >= _SURELY_THE_WAVEFORM):
            coarse = align(self._envelope, _ENVELOPE.view(voice))
            if not (_WAVEFORM.matches(fine) and _is_kept(fine, coarse)):
                return self._estimate(_ENVELOPE, coarse)
        return self._estimate(_WAVEFORM, fine)

    def _estimate(self, method: _Method, found: Alignment) -> Estimate:
        if not method.matches(found):
            return Estimate(())
        steps = [(one.end + other.start) / 2 * FRAME * _MS for one, other in pairwise(found.runs)]
        start, end = self._extent(found.runs)
        spans = zip(pairwise([start, *steps, end]), found.runs, strict=True)
        # Adding zero turns -0.0 into 0.0.
        return Estimate(tuple(Segment(*span, round(run.lag * _MS, 3) + 0.0) for span, run in spans), method.name)

    def _extent(self, runs: list[Run]) -> tuple[float, float]:
        start, end, speech = runs[0].start, runs[-1].end, self._waveform.speech
        return (
            start * FRAME * _MS if np.count_nonzero(speech[:start]) > _WEAK_EDGE_FRAMES else 0.0,
            end * FRAME * _MS if np.count_nonzero(speech[end:]) > _WEAK_EDGE_FRAMES else round(self._length_ms, 3),
        )


def _is_kept(waveform: Alignment, envelope: Alignment) -> bool:
    """Lost frames and noise cost both views alike, where a vocoder costs the waveform most of its evidence."""
    agree = all(any(abs(run.lag - other.lag) < _AGREEMENT for other in envelope.runs) for run in waveform.runs)
    return waveform.evidence >= (0.36 if agree else 0.5) * envelope.evidence


def estimate_delay(reference: Samples, reference_rate: int, recording: Samples, rate: int) -> Estimate:
    """Both start at the same instant. A positive delay means that the recording is later."""
    return Estimator(reference, reference_rate).estimate(features.voice_band(recording, rate))
