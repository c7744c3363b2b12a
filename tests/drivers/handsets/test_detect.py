import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from testbed_drivers.handsets.detect import first_edge, marker_position, tone_onset
from testbed_drivers.handsets.wiring import Tone

from tests.measure.channels import CLIPS

RATE = 48000


def beep(at_ms, ms, hz, level=0.2, phase=0.0, rate=RATE, noise=0.0005):
    seconds = np.arange(rate * 6 // 10) / rate - at_ms / 1000
    tone = level * np.sin(2 * np.pi * hz * seconds + phase) * ((seconds >= 0) & (seconds < ms / 1000))
    return tone + np.random.default_rng(1).normal(0, noise, len(tone))


@given(
    hz=st.floats(300, 3400),
    mistuned=st.floats(-30, 30),
    at_ms=st.floats(20, 300),
    level=st.floats(0.01, 0.9),
    phase=st.floats(0, 6.3),
    snr_db=st.floats(15, 60),
    rate=st.sampled_from([16000, 44100, 48000]),
)
def test_a_tone_is_timed_within_a_millisecond(hz, mistuned, at_ms, level, phase, snr_db, rate):
    samples = beep(at_ms, 60, hz + mistuned, level, phase, rate, level / 2**0.5 * 10 ** (-snr_db / 20)) + 0.02
    assert 1000 * tone_onset(samples, rate, Tone(hz=hz)) / rate == pytest.approx(at_ms, abs=1 if hz < 600 else 0.5)


def test_a_key_click_at_the_same_pitch_is_passed_over():
    samples = beep(30, 20, 900) + beep(200, 60, 900)
    assert tone_onset(samples, RATE, Tone(hz=900)) == pytest.approx(200 * 48, abs=24)


@pytest.mark.parametrize(
    "samples",
    [
        beep(50, 200, 1100),
        beep(-10, 200, 900),
        beep(0, 0, 900, noise=0.3),
        beep(50, 200, 900, 0.001, noise=0),
        np.zeros(9),
    ],
    ids=["another pitch", "already sounding", "loud noise", "crosstalk", "too few samples"],
)
def test_what_is_not_the_tone(samples):
    assert tone_onset(samples, RATE, Tone(hz=900)) is None


def test_speech_is_not_taken_for_the_tone():
    for clip in CLIPS:
        assert tone_onset(clip.samples.astype(float), 16000, Tone(hz=900)) is None


def test_a_contact_shows_as_a_step_or_a_tone_but_hum_and_drift_do_not():
    background = beep(0, 600, 50, 0.1) + np.linspace(0.3, 0, RATE * 6 // 10)
    assert first_edge(background, RATE) is None
    assert first_edge(background - 0.1 * (np.arange(len(background)) >= 4800), RATE) == 4800
    assert first_edge(background + beep(100, 300, 1000), RATE) == pytest.approx(4800, abs=5)


@given(at=st.integers(0, 5000), gain=st.sampled_from([-2, -0.1, 0.1, 1]))
def test_the_marker_is_found_to_the_sample_and_no_other_is(at, gain):
    marker, other = np.random.default_rng(2).normal(0, 0.1, (2, 320))
    samples = np.random.default_rng(3).normal(0, 0.001, 6000)
    samples[at : at + 320] += gain * marker
    assert marker_position(samples, marker) == at
    assert marker_position(samples, other) is None
