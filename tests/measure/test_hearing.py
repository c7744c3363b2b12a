import numpy as np
import pytest

from testbed.measure.hearing import hear
from testbed.measure.speech import load_clip, read_wav, to_pcm
from testbed.record.audio import PlayedFrame, Recording
from tests.measure.channels import CLIPS, RATE, codec2, delayed, muted, noisy, silence, stepped
from tests.support import shared_data

CLIP = CLIPS[0]
each_clip = pytest.mark.parametrize("clip", CLIPS, ids=lambda clip: clip.name)


def frames(numbers):
    return tuple(PlayedFrame(10.1 + 0.02 * n, 7, n, n >= 60) for n in numbers)


def sealed(samples, rate=RATE):
    return Recording(10.0, rate, to_pcm(samples), None)


@pytest.mark.parametrize("start", [8.0, 9.98765, 10.0, 10.1])
def test_latency_counts_from_when_the_clip_was_spoken(start):
    samples = delayed(CLIP.samples, (10.1 - start) * 1000)
    hearing = hear(CLIP, 10.0, Recording(start, RATE, to_pcm(samples), frames(range(100))), 0.9)
    assert hearing.heard
    assert hearing.mouth_to_ear_ms == hearing.segments[0].delay_ms == pytest.approx(100, abs=0.04)
    assert (hearing.front_clipping_ms, hearing.frames_lost, hearing.frames_by_broadcast) == (0, 0, 40)


def test_the_result_does_not_depend_on_how_late_in_the_run_it_is():
    pcm = to_pcm(delayed(CLIP.samples, 150))
    assert (
        len({hear(CLIP, now + 0.047313, Recording(now, RATE, pcm, None), 0.9) for now in np.arange(20) * 77.123457})
        == 1
    )


def test_an_earlier_burst_of_the_same_clip_is_not_this_one():
    recording = sealed(np.concatenate([CLIP.samples, silence(1000)]))
    assert not hear(CLIP, 12.0, recording, 0.9).heard


@pytest.mark.parametrize(("played", "problem"), [(90, None), (89, "89 of 100 speech frames were played")])
def test_enough_frames_must_be_played(played, problem):
    hearing = hear(CLIP, 10.0, Recording(10.0, RATE, None, frames([*range(played), 3])), 0.9)
    assert (hearing.problem, hearing.frames_lost, hearing.frames_twice) == (problem, 100 - played, 1)
    assert hearing.mouth_to_ear_ms is None


def test_frames_of_other_speech_are_not_heard():
    hearing = hear(CLIP, 10.0, Recording(10.0, RATE, CLIPS[1].pcm, frames(range(100))), 0.9)
    assert (hearing.problem, hearing.mouth_to_ear_ms) == ("the recording does not hold the speech", None)


@each_clip
@pytest.mark.parametrize("snr_db", [90, 20])
def test_a_sealed_handset_is_judged_by_its_audio(clip, snr_db):
    def problem(samples):
        return hear(clip, 10.0, sealed(noisy(delayed(samples * np.float32(0.2), 200), snr_db)), 0.9).problem

    assert problem(clip.samples) is None
    assert problem(stepped(clip.samples, 1000, 120)) is None
    for start in (0, 700, 1300):
        assert problem(muted(clip.samples, start, start + 700)).endswith("% of the speech came out")


def test_a_sealed_handset_with_a_vocoder_is_heard():
    hearing = hear(CLIP, 10.0, sealed(codec2(delayed(CLIP.samples, 200), "2400"), 8000), 0.9)
    assert (hearing.problem, hearing.front_clipping_ms) == (None, 0)


def test_an_empty_recording_is_not_heard():
    assert not hear(CLIP, 10.0, sealed(silence(0)), 0.9).heard


@each_clip
def test_front_clipping_grows_with_what_is_cut(clip):
    cut = [
        hear(clip, 10.0, sealed(delayed(muted(clip.samples, 0, ms), 80)), 0).front_clipping_ms for ms in (0, 300, 1300)
    ]
    assert cut[0] == 0
    assert 100 <= cut[1] <= 350
    assert cut[2] - cut[1] == pytest.approx(1000, abs=80)


@pytest.mark.parametrize(("name", "ms"), [("09_amrwb_front_clip", 300), ("05_amrwb_loss5", 0)])
def test_front_clipping_on_the_delay_cases(name, ms):
    folder = shared_data("delay-cases")
    hearing = hear(load_clip(folder / "ref_F1_16k.wav"), 10.0, sealed(*read_wav(folder / f"{name}.wav")), 0.5)
    assert hearing.front_clipping_ms == pytest.approx(ms, abs=10)
