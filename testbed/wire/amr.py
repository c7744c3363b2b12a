"""AMR-WB frames in RTP payloads (RFC 4867), octet-aligned and bandwidth-efficient.

A frame is in storage format, as the codec makes it: one octet with type and quality, then padded bits.
"""

from collections.abc import Sequence

from testbed.record.errors import WireError

SPEECH_BITS = {0: 132, 1: 177, 2: 253, 3: 285, 4: 317, 5: 365, 6: 397, 7: 461, 8: 477, 9: 40, 14: 0, 15: 0}
LOST_FRAME = b"\x74"
MAX_FRAMES = 50
"""In one packet: a second of speech."""
_NO_MODE_REQUEST = 15
_LONE_FRAME_SIZES = {kind << 3 | 4: 2 + (bits + 7) // 8 for kind, bits in SPEECH_BITS.items()}
"""By its entry in the table of contents, the size of an octet-aligned payload with one good frame."""


def _layout(octet_align: bool) -> tuple[int, int]:
    """Padding bits after the mode request, and after each entry of the table of contents."""
    return (4, 2) if octet_align else (0, 0)


def pack_frames(frames: Sequence[bytes], octet_align: bool) -> bytes:
    if octet_align and len(frames) == 1:  # nearly every packet
        return bytes((_NO_MODE_REQUEST << 4, frames[0][0] & 0x7C)) + frames[0][1:]
    request_pad, entry_pad = _layout(octet_align)
    value, size = _NO_MODE_REQUEST << request_pad, 4 + request_pad
    for index, frame in enumerate(frames, 1):
        entry = (index < len(frames)) << 5 | frame[0] >> 2 & 0x1F
        value, size = (value << 6 | entry) << entry_pad, size + 6 + entry_pad
    for frame in frames:
        padded = 8 * (len(frame) - 1)
        bits = padded if octet_align else SPEECH_BITS[frame[0] >> 3 & 15]
        value, size = value << bits | int.from_bytes(frame[1:]) >> (padded - bits), size + bits
    return (value << -size % 8).to_bytes((size + 7) // 8)


def unpack_frames(payload: bytes, octet_align: bool) -> list[bytes]:
    if octet_align and len(payload) > 1 and _LONE_FRAME_SIZES.get(payload[1]) == len(payload):
        return [payload[1:]]
    request_pad, entry_pad = _layout(octet_align)
    value, left = int.from_bytes(payload), 8 * len(payload) - 4 - request_pad

    def take(bits: int) -> int:
        nonlocal left
        left -= bits
        if left < 0:
            raise WireError("AMR-WB payload is cut short")
        return value >> left & (1 << bits) - 1

    entries = [take(6 + entry_pad) >> entry_pad]
    while entries[-1] & 0x20:
        if len(entries) == MAX_FRAMES:
            raise WireError(f"AMR-WB payload has more than {MAX_FRAMES} frames")
        entries.append(take(6 + entry_pad) >> entry_pad)
    frames = []
    for entry in entries:
        bits = SPEECH_BITS.get(entry >> 1 & 15)
        if bits is None:
            raise WireError(f"AMR-WB frame type {entry >> 1 & 15} is reserved")
        pad = -bits % 8
        speech = take(bits + pad) if octet_align else take(bits) << pad
        frames.append(bytes([(entry & 0x1F) << 2]) + speech.to_bytes((bits + pad) // 8))
    return frames
