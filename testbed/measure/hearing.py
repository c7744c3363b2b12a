"""What one listener heard of one talk burst."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from testbed.measure.delay import Estimate, Estimator, Segment
from testbed.measure.features import RATE, noise_floor, voice_band
from testbed.measure.speech import Clip, Samples, excerpt, from_pcm, levels
from testbed.record.audio import SPEECH_RATE, Recording

_BLOCK_MS = 10
_BLOCK = RATE * _BLOCK_MS // 1000
_SPEECH_LEVEL = 0.05
"""Blocks under this share of the loudest are pauses."""
_WEAK_LEVEL = 0.005
_PRESENT_LEVEL = 0.15
"""A block came out if it has this share of the level that the rest came out with."""
_MARGIN_MS = 200
"""How far outside the segments speech may still be there, too weak to be matched."""


@dataclass(frozen=True)
class Hearing:
    problem: str | None
    """Why it does not count as heard."""
    mouth_to_ear_ms: float | None = None
    front_clipping_ms: float | None = None
    frames_lost: int | None = None
    frames_twice: int | None = None
    frames_by_broadcast: int | None = None
    segments: tuple[Segment, ...] = ()
    """Each with its mouth-to-ear latency as its delay."""

    @property
    def heard(self) -> bool:
        return self.problem is None


def hear(clip: Clip, spoken_at: float, recording: Recording, least_share: float) -> Hearing:
    """Heard means that the estimator finds the clip, and that at least this share of it was played.

    The share is counted in frames where the listener lists them, and else judged from the level of the audio.
    """
    lost = twice = by_broadcast = None
    if recording.frames is not None:
        frames = [frame for frame in recording.frames if frame.time >= spoken_at]
        played = len({(frame.ssrc, frame.sequence) for frame in frames})
        lost, twice = max(0, clip.frames - played), len(frames) - played
        by_broadcast = sum(frame.broadcast for frame in frames)
        if not played or played < least_share * clip.frames - 1e-9:
            return Hearing(
                f"{played} of {clip.frames} speech frames were played", None, None, lost, twice, by_broadcast
            )
        if recording.pcm is None:
            return Hearing(None, None, None, lost, twice, by_broadcast)

    estimator = _estimator(clip.pcm)
    # From when the clip was spoken: whatever came out before is not this burst, even if it is the same clip.
    elapsed = round(spoken_at - recording.start, 6)  # or float noise would tie the result to the time of the run
    early = max(0, int(elapsed * recording.rate))
    voice = voice_band(from_pcm((recording.pcm or b"")[2 * early :]), recording.rate)
    estimate = estimator.estimate(voice)
    if estimate.delay_ms is None:
        return Hearing("the recording does not hold the speech", None, None, lost, twice, by_broadcast)

    share, clipping_ms = _presence(estimator.voice, voice, estimate)
    if recording.frames is None and share < least_share:
        return Hearing(f"{int(100 * share)} % of the speech came out")
    offset_ms = 1000 * (early / recording.rate - elapsed)
    return Hearing(
        None,
        round(estimate.delay_ms + offset_ms, 3),
        clipping_ms,
        lost,
        twice,
        by_broadcast,
        tuple(Segment(s.ref_start_ms, s.ref_end_ms, round(s.delay_ms + offset_ms, 3)) for s in estimate.segments),
    )


@lru_cache(maxsize=16)
def _estimator(pcm: bytes) -> Estimator:
    return Estimator(from_pcm(pcm), SPEECH_RATE)


def _presence(reference: Samples, voice: Samples, estimate: Estimate) -> tuple[float, float]:
    """The share of the speech that came out, and the time from its start to the first that did.

    Speech that the recording's noise would hide is not judged.
    """
    said = levels(reference, _BLOCK)
    out = np.zeros_like(said)
    for segment in estimate.segments:
        # Segments meet about where the delay steps, so near there a block may have either delay.
        first = max(0, int(segment.ref_start_ms - _MARGIN_MS) // _BLOCK_MS)
        last = min(len(said), int(segment.ref_end_ms + _MARGIN_MS) // _BLOCK_MS)
        part = excerpt(voice, first * _BLOCK + round(segment.delay_ms * RATE / 1000), (last - first) * _BLOCK)
        out[first:last] = np.maximum(out[first:last], levels(part, _BLOCK))
    noise = 2 * noise_floor(levels(voice, _BLOCK))
    speech = said > _SPEECH_LEVEL * said.max()
    audible = speech & (out > noise) & (out > _SPEECH_LEVEL * out.max())
    gains = np.sort(out[audible] / said[audible])
    expected = said * (gains[len(gains) // 2] if len(gains) else 0)
    present = out > np.maximum(_PRESENT_LEVEL * expected, noise)
    judged = speech & (present | (expected > 2 * noise))
    if not present[judged].any():
        return 0.0, 0.0
    # Sound that comes back in a weak consonant ends the clipping too.
    back = int((present & (said > _WEAK_LEVEL * said.max()))[judged.argmax() :].argmax())
    start = int(judged.argmax() + back - speech.argmax()) if back else 0
    return float(present[judged].mean()), float(start * _BLOCK_MS)
