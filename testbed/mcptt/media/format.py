"""Speech formats, and how SDP names them."""

from dataclasses import dataclass
from typing import Literal

from testbed.wire.sdp import Media

CodecName = Literal["amr-wb", "pcmu"]


@dataclass(frozen=True)
class Format:
    codec: CodecName = "amr-wb"
    payload_type: int = 96
    octet_align: bool = True

    @property
    def rate(self) -> int:
        return 16000 if self.codec == "amr-wb" else 8000

    @property
    def frame_samples(self) -> int:
        return self.rate // 50

    def carries_same(self, other: "Format") -> bool:
        """Whether payloads can pass between the two unchanged."""
        return (self.codec, self.octet_align) == (other.codec, other.octet_align)

    def attributes(self) -> tuple[str, ...]:
        rtpmap = f"rtpmap:{self.payload_type} {self.codec.upper()}/{self.rate}"
        if self.codec == "amr-wb" and self.octet_align:
            return rtpmap, f"fmtp:{self.payload_type} octet-align=1"
        return (rtpmap,)


PCMU = Format("pcmu", 0)


def formats_of(audio: Media) -> list[Format]:
    """Those that we know, in the peer's order of preference."""
    found = []
    for number in audio.formats:
        name = (audio.of_format("rtpmap", number) or "").upper()
        if number == "0":
            found.append(PCMU)
        elif name.startswith("AMR-WB/16000") and number in map(str, range(96, 128)):
            found.append(Format("amr-wb", int(number), audio.parameters(number).get("octet-align") == "1"))
    return found
