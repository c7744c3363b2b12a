"""Talking and listening, which every procedure with a call uses to prove it."""

import asyncio
from dataclasses import dataclass
from typing import TYPE_CHECKING

from testbed.bench.clock import sleep_until
from testbed.procedures.common import together
from testbed.procedures.equipment import Ue
from testbed.procedures.trial import Failure, Trial
from testbed.record.audio import FRAME_SECONDS, Recording

if TYPE_CHECKING:
    from testbed.measure.hearing import Hearing
    from testbed.measure.speech import Clip

ROUND_TRIP_SECONDS = 0.02
"""For news from a remote node to reach us. Acting this long after a stamp meets the same radio phase on every bench."""


@dataclass(frozen=True)
class Grant:
    ms: float
    """From the press to the permit."""
    queued: bool


async def take_floor(t: Trial, ue: Ue, group: str | None = None, within: float | None = None) -> Grant:
    """Press PTT and wait for the permit to talk."""
    since = t.now
    await ue.ptt.press(group)
    return await permit(t, ue, since, within)


async def permit(t: Trial, ue: Ue, since: float, within: float | None = None) -> Grant:
    """Wait for the permit that answers a press made at or after `since`."""
    answer = await t.indication(ue, "permit", "denied", "join-refused", since=since, within=within)
    if answer.name != "permit":
        cause = answer.detail.get("cause") or answer.detail.get("status")
        raise Failure(f"{ue} to be permitted to talk", f"{answer.name} with cause {cause}" if cause else "no answer")
    pressed = await t.indication(ue, "pressed", since=since)
    return Grant(1000 * round(answer.time - pressed.time, 6), bool(answer.detail.get("queued")))


async def give_floor_back(t: Trial, ue: Ue) -> None:
    since = t.now
    await ue.ptt.release()
    await t.indication(ue, "release-done", since=since)


async def start_recording(listeners: list[Ue]) -> None:
    await together(ue.speaker.record() for ue in listeners)


async def stop_recording(listeners: list[Ue], patience: float = 0.0) -> dict[Ue, Recording]:
    return dict(zip(listeners, await together(ue.speaker.recording(patience) for ue in listeners), strict=True))


def judge(t: Trial, clip: "Clip", spoken_at: float, recordings: dict[Ue, Recording]) -> dict[Ue, "Hearing"]:
    from testbed.measure.hearing import hear  # numpy is slow to import, and `list` and `validate` need none

    t.recordings += [(ue.name, recording) for ue, recording in recordings.items()]
    return {ue: hear(clip, spoken_at, recording, t.settings.heard_share) for ue, recording in recordings.items()}


async def say_and_release(t: Trial, talker: Ue, listeners: list[Ue], clip: "Clip") -> dict[Ue, "Hearing"]:
    """The talker has the floor and the listeners are recording. Returns what each of them heard."""
    # The permit comes in step with the radio's cycles. A person's first word does not.
    permits = t.indications(talker, "permit", since=t.record.start)
    await sleep_until((permits[-1].time if permits else t.now) + ROUND_TRIP_SECONDS + t.rng.uniform(0, FRAME_SECONDS))
    spoken_at = await talker.microphone.speak(clip.pcm)
    releasing = asyncio.ensure_future(give_floor_back(t, talker))
    try:
        recordings = await stop_recording(listeners, t.patience / 2)
        await releasing
    finally:
        releasing.cancel()
    return judge(t, clip, spoken_at, recordings)


def require_heard(hearings: dict[Ue, "Hearing"]) -> None:
    for ue, hearing in hearings.items():
        if hearing.problem:
            raise Failure(f"{ue} to hear the talker", hearing.problem)
        if hearing.frames_twice:
            raise Failure(f"{ue} to play each frame once", f"{hearing.frames_twice} frames played twice")


async def talk(t: Trial, talker: Ue, listeners: list[Ue], group: str | None = None) -> dict[Ue, "Hearing"]:
    """One whole talk burst that every one of the listeners must hear."""
    await start_recording(listeners)
    await take_floor(t, talker, group)
    hearings = await say_and_release(t, talker, listeners, t.clips[0])
    require_heard(hearings)
    return hearings


def rotated(t: Trial, listeners: list[Ue]) -> Ue:
    """The listener whose values stand for this trial: each of those that decode takes its turn."""
    sample = listeners[: t.settings.decoded_listeners]
    return sample[t.number % len(sample)]


def measure_hearing(t: Trial, hearings: dict[Ue, "Hearing"]) -> None:
    """Store the KPIs of this trial's listener, with the worst listener's beside them."""
    listener = rotated(t, list(hearings))
    own = hearings[listener]
    losses = [hearing.frames_lost for hearing in hearings.values() if hearing.frames_lost is not None]
    t.note(listener=listener.name, frames_lost=own.frames_lost, worst_frames_lost=max(losses, default=None))
    t.note(frames_by_broadcast=own.frames_by_broadcast)
    if all(hearing.heard for hearing in hearings.values()):
        for kpi in ("mouth_to_ear", "front_clipping"):
            values = {ue: ms for ue, hearing in hearings.items() if (ms := getattr(hearing, f"{kpi}_ms")) is not None}
            t.measure(kpi, values[listener], max(values.values()))
