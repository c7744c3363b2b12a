"""The AMR-WB codec, from the system's libvo-amrwbenc and libopencore-amrwb."""

import ctypes
import weakref
from ctypes import c_char_p, c_int, c_void_p
from functools import cache

from testbed.wire.amr import LOST_FRAME, pack_frames, unpack_frames

PACKAGES = "libvo-amrwbenc0 libopencore-amrwb0"
_FRAME_OCTETS = 640
_LONGEST_FRAME = 61


@cache
def _libraries() -> tuple[ctypes.CDLL, ctypes.CDLL]:
    encoder, decoder = ctypes.CDLL("libvo-amrwbenc.so.0"), ctypes.CDLL("libopencore-amrwb.so.0")
    encoder.E_IF_init.restype = decoder.D_IF_init.restype = c_void_p
    encoder.E_IF_exit.argtypes = decoder.D_IF_exit.argtypes = [c_void_p]
    encoder.E_IF_encode.argtypes = [c_void_p, c_int, c_char_p, c_char_p, c_int]
    decoder.D_IF_decode.argtypes = [c_void_p, c_char_p, c_char_p, c_int]
    return encoder, decoder


def is_installed() -> bool:
    try:
        _libraries()
    except OSError:
        return False
    return True


class AmrWbEncoder:
    def __init__(self, mode: int, octet_align: bool) -> None:
        self._library = _libraries()[0]
        self._state = self._library.E_IF_init()
        weakref.finalize(self, self._library.E_IF_exit, self._state)
        self._mode = mode
        self._octet_align = octet_align
        self._speech = ctypes.create_string_buffer(_FRAME_OCTETS)
        self._frame = ctypes.create_string_buffer(_LONGEST_FRAME)

    def encode(self, pcm: bytes) -> bytes:
        self._speech.raw = pcm.ljust(_FRAME_OCTETS, b"\0")  # a copy, since the library may write to its input
        size = self._library.E_IF_encode(self._state, self._mode, self._speech, self._frame, 0)
        return pack_frames([self._frame.raw[:size]], self._octet_align)


class AmrWbDecoder:
    def __init__(self, octet_align: bool) -> None:
        self._library = _libraries()[1]
        self._state = self._library.D_IF_init()
        weakref.finalize(self, self._library.D_IF_exit, self._state)
        self._octet_align = octet_align
        self._pcm = ctypes.create_string_buffer(_FRAME_OCTETS)

    def decode(self, payload: bytes | None) -> bytes:
        pcm = b""
        for frame in [LOST_FRAME] if payload is None else unpack_frames(payload, self._octet_align):
            self._library.D_IF_decode(self._state, frame.ljust(_LONGEST_FRAME, b"\0"), self._pcm, 0)
            pcm += self._pcm.raw
        return pcm
