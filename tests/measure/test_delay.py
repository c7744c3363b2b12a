import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed.measure.delay import estimate_delay
from testbed.measure.speech import read_wav, resample
from tests.measure.channels import (
    AMR_WB_MS,
    CLIPS,
    PCMU_MS,
    RATE,
    amr_wb,
    codec2,
    delayed,
    muted,
    noisy,
    pcmu,
    silence,
    spoken,
    stepped,
)
from tests.support import shared_data

TOLERANCE_MS = 0.125
each_clip = pytest.mark.parametrize("speech", [c.samples for c in CLIPS], ids=[c.name for c in CLIPS])
JOINED = np.concatenate([clip.samples for clip in CLIPS])


def delays(reference, recording, rate=RATE):
    return [segment.delay_ms for segment in estimate_delay(reference, RATE, recording, rate).segments]


def near(*ms, within=TOLERANCE_MS):
    return pytest.approx(list(ms), abs=within)


@pytest.mark.parametrize("number", range(16))
def test_delay_cases(number):
    folder = shared_data("delay-cases")
    case = json.loads((folder / "truth.json").read_text())["cases"][number]
    estimate = estimate_delay(*read_wav(folder / case["reference"]), *read_wav(folder / case["degraded"]))
    assert estimate.match == case["match"]
    assert estimate.delay_ms == pytest.approx(case["delay_ms"], abs=TOLERANCE_MS)
    truth = case.get("segments", [case] if case["match"] else [])
    assert [s.delay_ms for s in estimate.segments] == near(*(s["delay_ms"] for s in truth))
    if "segments" in case:  # the step is in a pause, anywhere in which it is right
        assert estimate.segments[1].ref_start_ms == pytest.approx(truth[1]["ref_start_ms"], abs=400)


@pytest.mark.parametrize(("name", "nist_ms"), [("Rx2.wav", 98.625), ("Rx10.wav", 101.417)])
def test_real_analogue_radio(name, nist_ms):
    folder = shared_data("nist/recordings")
    estimate = estimate_delay(*read_wav(folder / "M3_Loud_Norm_DiffNeigh_VaryFill.wav"), *read_wav(folder / name))
    assert [s.delay_ms for s in estimate.segments] == near(nist_ms, within=3)


@given(
    clip=st.sampled_from(CLIPS),
    samples=st.integers(0, 3 * RATE),
    rate=st.sampled_from([8000, 11025, 16000, 22050, 44100, 48000]),
    gain=st.sampled_from([1, -1, 0.003]),
)
def test_any_delay_rate_and_gain(clip, samples, rate, gain):
    recording = resample(delayed(clip.samples, samples / 16), RATE, rate) * np.float32(gain)
    assert delays(clip.samples, recording, rate) == near(samples / 16, within=0.02)


@each_clip
def test_a_recording_that_is_early_has_a_negative_delay(speech):
    assert delays(speech, speech[1600:]) == near(-100)


@each_clip
@pytest.mark.parametrize("seed", range(3))
def test_codecs_loss_and_noise(speech, seed):
    ms = 40 + 77.75 * seed
    assert delays(speech, delayed(amr_wb(speech, 0.2, seed), ms)) == near(ms + AMR_WB_MS)
    assert delays(speech, noisy(delayed(amr_wb(speech, mode=4 * seed), ms), 0, seed)) == near(ms + AMR_WB_MS)
    assert delays(speech, delayed(pcmu(speech, 0.1, seed), ms, 8000), 8000) == near(ms + PCMU_MS)


@each_clip
@pytest.mark.parametrize("by_ms", [-60, 20, 87.5, 400])
def test_a_step_in_the_middle_of_speech(speech, by_ms):
    estimate = estimate_delay(speech, RATE, delayed(stepped(amr_wb(speech), 1200, by_ms), 100), RATE)
    assert [s.delay_ms for s in estimate.segments] == near(100 + AMR_WB_MS, 100 + AMR_WB_MS + by_ms)
    assert estimate.segments[0].ref_end_ms == estimate.segments[1].ref_start_ms == pytest.approx(1200, abs=150)
    assert estimate.delay_ms == estimate.segments[0].delay_ms


def test_two_bearer_switches_with_a_gap():
    recording = stepped(stepped(muted(pcmu(JOINED), 2900, 3300, 8000), 5100, -80, 8000), 3000, 80, 8000)
    assert delays(JOINED, delayed(recording, 99, 8000), 8000) == near(100, 180, 100)


@each_clip
def test_late_entry_leaves_the_start_out_of_the_segments(speech):
    (segment,) = estimate_delay(speech, RATE, delayed(muted(amr_wb(speech), 0, 1200), 50), RATE).segments
    assert [segment.delay_ms] == near(50 + AMR_WB_MS)
    assert 1160 <= segment.ref_start_ms <= 1400


def test_the_longest_segment_is_the_longest_that_was_heard():
    recording = stepped(muted(JOINED, 0, 5000), 5900, 40)
    assert estimate_delay(JOINED, RATE, recording, RATE).delay_ms == pytest.approx(40, abs=TOLERANCE_MS)


@pytest.mark.parametrize("number", range(len(CLIPS)))
def test_one_clip_among_others(number):
    assert delays(CLIPS[number].samples, amr_wb(JOINED)) == near(2000 * number + AMR_WB_MS)


def test_a_reference_that_repeats_itself():
    twice = np.tile(JOINED, 2)
    assert delays(twice, delayed(muted(twice, 0, 3000), 120)) == near(120)


def test_a_sound_card_that_drifts_gives_one_segment():
    times = np.arange(len(JOINED) * 3) * (1 - 100e-6)
    wide = resample(JOINED, RATE, 48000)
    drifted = np.interp(times, np.arange(len(wide)), wide).astype(np.float32)
    assert delays(JOINED, delayed(drifted, 100, 48000), 48000) == near(100.4, within=0.5)


@each_clip
@pytest.mark.parametrize("mode", ["3200", "1300", "700C"])
def test_a_vocoder_that_keeps_only_the_envelope(speech, mode):
    own = estimate_delay(speech, RATE, codec2(delayed(speech, 0), mode), 8000)
    assert own.method == "envelope"
    for added in (7, 133, 610):  # before the vocoder, so that its frames fall elsewhere each time
        assert delays(speech, codec2(delayed(speech, added), mode), 8000) == near(own.delay_ms + added, within=5)


def test_a_vocoder_whose_waveform_is_a_little_like_the_original_gives_one_segment(tmp_path):
    speech = spoken("We need more water on the roof.", "rms", tmp_path)
    assert [len(delays(speech, codec2(np.pad(speech, (16 * ms, 0)), "3200"), 8000)) for ms in (0, 7)] == [1, 1]


def test_a_step_after_a_vocoder():
    first, second = delays(JOINED, stepped(codec2(JOINED, "2400"), 4700, 60, 8000), 8000)
    assert second - first == pytest.approx(60, abs=5)


@each_clip
def test_no_match_for_silence_noise_tones_and_other_speech(speech):
    hum = np.sin(np.arange(40000) * (2 * np.pi * 400 / RATE)).astype(np.float32)
    noise = np.random.default_rng(1).standard_normal(40000).astype(np.float32)
    others = [clip.samples for clip in CLIPS if clip.samples is not speech]
    shaped_noise = noise[: len(speech)] * np.abs(speech)
    for recording in (silence(0), silence(1), silence(2500), noise, hum, speech[::-1], np.concatenate(others), *others):
        assert delays(speech, recording) == []
    assert delays(speech, shaped_noise) in ([], near(0, within=5))


def test_no_match_for_another_talker_with_the_same_words(tmp_path):
    voices = [spoken("Engine five, return to the station now.", v, tmp_path) for v in ("slt", "rms", "awb")]
    assert [delays(one, other) for one in voices for other in voices if one is not other] == [[]] * 6


def test_no_match_for_the_same_talker_with_some_of_the_same_words(tmp_path):
    one = spoken("Engine five, return to the station now.", "awb", tmp_path)
    assert delays(one, spoken("Engine nine, wait at the bridge for orders.", "awb", tmp_path)) == []


@settings(max_examples=30)
@given(sizes=st.tuples(st.integers(0, 4000), st.integers(0, 4000)), level=st.sampled_from([0, 1e-12, 1e-4, 1]))
def test_scraps_of_sound_never_raise_or_match(sizes, level):
    one, other = ((level * np.random.default_rng(n).standard_normal(size)).astype("f4") for n, size in enumerate(sizes))
    with np.errstate(divide="raise", invalid="raise"):
        assert delays(one, other) == []
