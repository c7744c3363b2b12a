"""Encoders and decoders behind one interface, and G.711 µ-law for machines without AMR-WB."""

from typing import Protocol

import numpy as np

from testbed.mcptt.media.amr_wb import AmrWbDecoder, AmrWbEncoder
from testbed.mcptt.media.format import Format

_BIAS, _CLIP = 0x84, 32635
_CODES = ~np.arange(256) & 0xFF
_LEVELS = ((((_CODES & 0x0F) << 3) + _BIAS << (_CODES >> 4 & 7)) - _BIAS) * np.where(_CODES & 0x80, -1, 1)
# Keeps 0 to 3.6 kHz of 16 kHz speech, and delays it by 1 ms.
_LOW_PASS = np.sinc(0.45 * np.arange(-16, 17)) * np.hamming(33) * 0.45


class Encoder(Protocol):
    def encode(self, pcm: bytes) -> bytes:
        """The RTP payload for 20 ms of 16 kHz speech."""


class Decoder(Protocol):
    def decode(self, payload: bytes | None) -> bytes:
        """Samples at the format's rate. None stands for one lost frame."""


class PcmuEncoder:
    def __init__(self) -> None:
        self._history = np.zeros(len(_LOW_PASS) - 1)

    def encode(self, pcm: bytes) -> bytes:
        wide = np.concatenate([self._history, np.frombuffer(pcm, np.int16)])
        self._history = wide[-len(self._history) :]
        samples = np.convolve(wide, _LOW_PASS, "valid")[::2]
        magnitude = np.minimum(np.abs(samples), _CLIP).astype(int) + _BIAS
        exponent = np.log2(magnitude).astype(int) - 7
        codes = (samples < 0) << 7 | exponent << 4 | magnitude >> (exponent + 3) & 0x0F
        return bytes((~codes).astype(np.uint8))


class PcmuDecoder:
    def decode(self, payload: bytes | None) -> bytes:
        if payload is None:
            return bytes(320)
        return bytes(_LEVELS[np.frombuffer(payload, np.uint8)].astype(np.int16))


def new_encoder(format: Format, amr_wb_mode: int) -> Encoder:
    return AmrWbEncoder(amr_wb_mode, format.octet_align) if format.codec == "amr-wb" else PcmuEncoder()


def new_decoder(format: Format) -> Decoder:
    return AmrWbDecoder(format.octet_align) if format.codec == "amr-wb" else PcmuDecoder()
