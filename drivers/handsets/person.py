"""What a person does with a handset: listen to it, speak into it and work its PTT key."""

import asyncio
from collections.abc import Callable
from typing import Any

from testbed.record.audio import Recording
from testbed.record.errors import BenchError
from testbed.record.trial import Scalar

from .card import Card
from .detect import first_edge, holds_tone, tone_onset
from .relays import Switch
from .wiring import PttOptions, Tone

Show = Callable[[str, float, dict[str, Any]], None]

_SENSE_SECONDS = 1.0
_LEAD_SECONDS = 0.02
_TONE_OVER_SECONDS = 0.08  # longer than the pauses in a permit tone made of several beeps
_BOUNCE_SECONDS = 0.1


class Ear:
    def __init__(self, card: Card, channel: int) -> None:
        self._card = card
        self._channel = channel
        self._start: int | None = None

    async def record(self) -> None:
        self._start = self._card.captured

    async def recording(self, patience: float = 0.0) -> Recording:
        """Waits out all of `patience`: from outside, a pause in the speech looks like its end."""
        card = self._card
        start, self._start = card.captured if self._start is None else self._start, None
        await card.until(card.sample_at(asyncio.get_running_loop().time() + patience))
        return Recording(card.time_of(start), card.rate, card.read(self._channel, start, card.captured).tobytes(), None)


class Mouth:
    def __init__(self, card: Card, channel: int) -> None:
        self._card = card
        self._channel = channel

    async def speak(self, pcm: bytes) -> float:
        return self._card.time_of(await self._card.play(self._channel, pcm))


class Thumb:
    """Presses PTT, and listens for the handset's answer."""

    def __init__(
        self, switch: Switch, ptt: PttOptions, card: Card, speaker: int, tones: dict[str, Tone], show: Show
    ) -> None:
        """`tones` are by the event that each stands for."""
        self.timing: dict[str, Scalar] = {}
        self._switch = switch
        self._ptt = ptt
        self._card = card
        self._speaker = speaker
        self._tones = tones
        self._show = show
        self._loop = asyncio.get_running_loop()
        self._down = False
        self._opened = self._loop.time() - _BOUNCE_SECONDS
        self._listening: asyncio.Task[None] | None = None

    async def press(self, group: str | None = None) -> None:
        """The handset talks to the group that is selected on it."""
        if self._down:
            return
        card, sense = self._card, self._ptt.sense
        # So that the contact's last opening is not taken for this press.
        await card.until(card.sample_at(self._opened + _BOUNCE_SECONDS + _LEAD_SECONDS))
        before = card.captured
        if sense and first_edge(card.samples(sense, before - self._count(_LEAD_SECONDS), before), card.rate):
            raise BenchError(f"input {sense} of {card.description!r} shows PTT closing before it was pressed")
        self._down = True
        earliest, latest = await self._switch.set(self._ptt.output, True)
        if sense:
            sample: float = await self._sensed(sense, before)
            self.timing = {"press_timed_by": "card"}
        else:
            sample = card.sample_at((earliest + latest) / 2)
            self.timing = {"press_timed_by": "host", "press_uncertainty_ms": round(500 * (latest - earliest), 3)}
        # A card that misstates its latency must not put the press before the command that caused it.
        pressed = max(earliest, card.time_of(sample))
        self._show("pressed", pressed, {})
        self._listening = asyncio.ensure_future(self._await_answer(sample, pressed))

    async def release(self) -> None:
        await self.let_go()
        self._show("released", self._loop.time(), {})
        self._show("release-done", self._loop.time(), {})

    async def let_go(self) -> None:
        if self._listening:
            self._listening.cancel()
        if self._down:
            await self._switch.set(self._ptt.output, False)
            self._down, self._opened = False, self._loop.time()

    async def _sensed(self, channel: int, since: int) -> int:
        card = self._card
        start = since - self._count(_LEAD_SECONDS)
        while (edge := first_edge(card.samples(channel, start, card.captured), card.rate)) is None:
            if card.captured - since > self._count(_SENSE_SECONDS):
                raise BenchError(
                    f"input {channel} of {card.description!r} did not show PTT closing: "
                    "check the relay, the sense cable and its level"
                )
            await card.more()
        return start + edge

    async def _await_answer(self, press: float, pressed: float) -> None:
        card = self._card
        name, onset = await self._first_tone(press)
        # Handsets mute their microphone during the tone, so a person speaks only after it.
        over = self._count(_TONE_OVER_SECONDS)
        while holds_tone(
            card.samples(self._speaker, card.captured - over, card.captured), card.rate, self._tones[name]
        ):
            await card.more()
        detail = {"cause": "the deny tone"} if name == "denied" else {}
        self._show(name, pressed + (onset - press) / card.rate, detail)

    async def _first_tone(self, press: float) -> tuple[str, float]:
        card, lead = self._card, self._count(_LEAD_SECONDS)
        overlap = 2 * lead + self._count(max(tone.ms for tone in self._tones.values()) / 1000)
        start = round(press) - lead
        while True:
            await card.more()
            end = card.captured
            heard = card.samples(self._speaker, start, end)
            onsets = ((tone_onset(heard, card.rate, tone), name) for name, tone in self._tones.items())
            if found := [(start + at, name) for at, name in onsets if at is not None and start + at >= press]:
                onset, name = min(found)
                return name, onset
            start = max(start, end - overlap)

    def _count(self, seconds: float) -> int:
        return round(seconds * self._card.rate)
