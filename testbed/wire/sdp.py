"""SDP (RFC 8866), as far as MCPTT uses it."""

import ipaddress
import re
from dataclasses import dataclass

from testbed.record.errors import WireError
from testbed.record.observation import Address
from testbed.wire.ip import is_multicast
from testbed.wire.sip import join_lines

MAX_MEDIA_LINES = 32
_MEDIA = re.compile(r"(\S+) ([0-9]{1,5})(?:/[0-9]+)? (\S+) (.+)")
_DIRECTIONS = ("sendrecv", "sendonly", "recvonly", "inactive")


@dataclass(frozen=True)
class Media:
    kind: str
    host: str
    port: int
    protocol: str
    formats: tuple[str, ...]
    attributes: tuple[str, ...] = ()
    """Each without its `a=`. Those of the session follow the m-line's own."""

    @property
    def address(self) -> Address:
        return self.host, self.port

    @property
    def direction(self) -> str:
        return next((a for a in self.attributes if a in _DIRECTIONS), "sendrecv")

    def values(self, name: str) -> list[str]:
        return [a[len(name) + 1 :] for a in self.attributes if a.startswith(name + ":")]

    def of_format(self, name: str, format: str) -> str | None:
        """The value of an attribute such as rtpmap or fmtp for one format."""
        return next((v[len(format) :].strip() for v in self.values(name) if v.split()[:1] == [format]), None)

    def parameters(self, format: str) -> dict[str, str]:
        items = (item.strip() for item in re.split("[;:]", self.of_format("fmtp", format) or ""))
        return dict(item.partition("=")[::2] for item in items if item)


@dataclass(frozen=True)
class Sdp:
    origin: str
    media: tuple[Media, ...]
    session_id: int = 1
    version: int = 1

    @property
    def audio(self) -> Media | None:
        return next((m for m in self.media if m.kind == "audio"), None)

    @property
    def floor(self) -> Media | None:
        return next((m for m in self.media if m.kind == "application" and "MCPTT" in m.formats), None)

    def to_text(self) -> str:
        lines = ["v=0", f"o=- {self.session_id} {self.version} {_network_address(self.origin)}", "s=-"]
        lines += [*(_connection(media.host) for media in self.media[:1]), "t=0 0"]
        for media in self.media:
            lines.append(f"m={media.kind} {media.port} {media.protocol} {' '.join(media.formats)}")
            if media.kind == "audio":
                lines.append("i=speech")
            if media.host != self.media[0].host:
                lines.append(_connection(media.host))
            lines += [f"a={attribute}" for attribute in media.attributes]
        return join_lines(lines, "SDP")


def _network_address(host: str) -> str:
    return f"IN IP6 {host}" if ":" in host else f"IN IP4 {host}"


def _connection(host: str) -> str:
    time_to_live = "/1" if ":" not in host and is_multicast(host) else ""
    return f"c={_network_address(host)}{time_to_live}"


def _values(section: list[str], kind: str) -> list[str]:
    return [line[2:] for line in section if line.startswith(kind + "=")]


def parse_sdp(text: str | bytes) -> Sdp:
    if isinstance(text, bytes):
        text = text.decode(errors="replace")
    session, *sections = (re.findall(r"[^\r\n]+", part) for part in re.split(r"(?m)^(?=m=)", text))
    if len(sections) > MAX_MEDIA_LINES:
        raise WireError(f"SDP has more than {MAX_MEDIA_LINES} media lines")
    origin = next(iter(_values(session, "o")), "").split()
    if len(origin) != 6 or not all(re.fullmatch("[0-9]{1,20}", number) for number in origin[1:3]):
        raise WireError("SDP has no valid o= line")
    media = []
    for section in sections:
        match = _MEDIA.fullmatch(section[0][2:].strip())
        if not match or int(match[2]) > 65535:
            raise WireError(f"not an SDP media line: {section[0]!r}")
        try:
            host = str(ipaddress.ip_address(_values(section + session, "c")[0].split()[2].partition("/")[0]))
        except (IndexError, ValueError):
            raise WireError(f"SDP gives no IP address for {section[0]!r}") from None
        attributes = tuple(value.strip() for value in _values(section + session, "a"))
        media.append(Media(match[1], host, int(match[2]), match[3], tuple(match[4].split()), attributes))
    return Sdp(origin[5], tuple(media), int(origin[1]), int(origin[2]))
