"""The client's microphone and speaker."""

import asyncio
from collections.abc import Callable

import numpy as np

from testbed.mcptt.media.codec import Encoder
from testbed.record.audio import FRAME_SECONDS, SPEECH_RATE, PlayedFrame, Recording

_FRAME_OCTETS = 2 * round(SPEECH_RATE * FRAME_SECONDS)


async def capture(pcm: bytes, start: float, encoder: Encoder, send: Callable[[bytes, float], bool]) -> None:
    """Feed speech that began at `start` to `send`, each frame once its last sample has been spoken.

    `send` takes the payload and the frame's start, and returns False to stop.
    """
    loop = asyncio.get_running_loop()
    done = loop.create_future()
    handle: asyncio.TimerHandle

    def next_frame(number: int) -> None:
        nonlocal handle
        frame = pcm[number * _FRAME_OCTETS : (number + 1) * _FRAME_OCTETS].ljust(_FRAME_OCTETS, b"\0")
        going_on = send(encoder.encode(frame), start + number * FRAME_SECONDS)
        if going_on and (number + 1) * _FRAME_OCTETS < len(pcm):
            handle = loop.call_at(start + (number + 2) * FRAME_SECONDS, next_frame, number + 1)
        elif not done.done():
            done.set_result(None)

    handle = loop.call_at(start + FRAME_SECONDS, next_frame, 0)
    try:
        await done
    finally:
        handle.cancel()


class Tape:
    """Everything that came out of the speaker since `start`. Calls that play at once are mixed."""

    def __init__(self, start: float, rate: int, keeps_audio: bool) -> None:
        self.start = start
        self.keeps_audio = keeps_audio
        self.frames: list[PlayedFrame] = []
        self._rate = rate
        self._runs: list[tuple[float, int, bytearray]] = []

    def add(self, time: float, rate: int, pcm: bytes) -> None:
        if self._runs:
            began, run_rate, run = self._runs[-1]
            if run_rate == rate and abs(began + len(run) / 2 / rate - time) < 1e-5:
                run += pcm
                return
        self._runs.append((time, rate, bytearray(pcm)))

    def cut(self, end: float) -> Recording:
        if not self.keeps_audio:
            return Recording(self.start, self._rate, None, tuple(self.frames))
        mix = np.zeros(round((end - self.start) * self._rate), np.int32)
        for began, rate, run in self._runs:
            samples = np.frombuffer(run, np.int16)
            if rate != self._rate:
                positions = np.arange(0, len(samples), rate / self._rate)
                samples = np.interp(positions, np.arange(len(samples)), samples).astype(np.int16)
            # Whole microseconds first, so that the sample chosen does not depend on how late in the run it is.
            window = mix[round(round(began - self.start, 6) * self._rate) :][: len(samples)]
            window += samples[: len(window)]
        pcm = np.clip(mix, -32768, 32767).astype(np.int16).tobytes()
        return Recording(self.start, self._rate, pcm, tuple(self.frames))
