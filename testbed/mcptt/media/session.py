"""One end of a unicast media session: a speech port, a control port, and the SDP that pairs them with the peer's."""

import asyncio
from collections.abc import Callable

from testbed.mcptt.media.format import Format, formats_of
from testbed.mcptt.net import Network
from testbed.mcptt.runtime import Runtime
from testbed.mcptt.sip.agent import Dialog, Refusal
from testbed.record.errors import WireError
from testbed.record.observation import Address
from testbed.wire.control import Control, parse_controls
from testbed.wire.multipart import SDP, Part, content_of
from testbed.wire.rtp import Rtp, parse_rtp
from testbed.wire.rx import Flow
from testbed.wire.sdp import Media, Sdp, parse_sdp
from testbed.wire.sip import SipMessage

_GLARE_TRIES = 4


def sdp_of(message: SipMessage) -> Sdp:
    content = content_of(message, SDP)
    if content is None:
        raise Refusal(488)
    return parse_sdp(content)


def choose_format(sdp: Sdp, acceptable: Callable[[Format], bool]) -> Format:
    offered = formats_of(sdp.audio) if sdp.audio and sdp.audio.port else []
    chosen = next((format for format in offered if acceptable(format)), None)
    if chosen is None:
        raise Refusal(488)
    return chosen


class MediaSession:
    def __init__(self, runtime: Runtime, network: Network, ports: range, format: Format) -> None:
        self.format = format
        self.active = True
        self.peer_audio: Address | None = None
        self.peer_control: Address | None = None
        self.peer_options: dict[str, str] = {}
        """The peer's floor control parameters, such as `mc_queueing`."""
        self.on_rtp: Callable[[Rtp], None] = lambda packet: None
        self.on_control: Callable[[Control], None] = lambda message: None
        self.audio = network.open_any(ports, self._audio_received)
        self.control = network.open_any(ports, self._control_received)
        self._id = runtime.rng.randrange(10**8, 10**9)
        self._version = 0
        self._renegotiating = asyncio.Lock()
        self._has_control = True

    def describe(self, options: list[str], active: bool | None = None) -> Part:
        """Our offer or answer."""
        direction = "sendrecv" if (self.active if active is None else active) else "inactive"
        audio = (*self.format.attributes(), "ptime:20", direction)
        media = [Media("audio", *self.audio.local, "RTP/AVP", (str(self.format.payload_type),), audio)]
        if self._has_control:
            fmtp = [f"fmtp:MCPTT {';'.join(options)}"] if options else []
            media.append(Media("application", *self.control.local, "udp", ("MCPTT",), (*fmtp, direction)))
        self._version += 1
        return Part(SDP, Sdp(self.audio.local[0], tuple(media), self._id, self._version).to_text().encode())

    def accept(self, sdp: Sdp) -> None:
        """Take the peer's offer or answer. Raises Refusal, and changes nothing, if it lacks our format."""
        self.format = choose_format(sdp, self.format.carries_same)
        audio, floor = sdp.audio, sdp.floor
        assert audio
        self.active = audio.direction != "inactive"
        self.peer_audio = audio.address
        self.peer_control = floor.address if floor and floor.port else None
        self.peer_options = floor.parameters("MCPTT") if floor else {}
        self._has_control = floor is not None

    async def renegotiate(self, dialog: Dialog, offer: Callable[[], Part], backoff: float) -> bool:
        """Send a re-INVITE and take its answer. False if the peer refuses.

        When both ends send one at once, each waits its `backoff`, so the two must differ.
        """
        async with self._renegotiating:
            for _ in range(_GLARE_TRIES):
                response = await dialog.request("INVITE", parts=[offer()])
                if response.status != 491:
                    break
                await asyncio.sleep(backoff)
            try:
                if response.ok:
                    self.accept(sdp_of(response))
            except (Refusal, WireError):
                return False
            return response.ok

    def flows(self) -> list[Flow]:
        """What a dedicated bearer must carry, seen from the server."""
        pairs = (self.audio.local, self.peer_audio), (self.control.local, self.peer_control)
        return [Flow(local, peer) for local, peer in pairs if peer]

    def send_rtp(self, packet: Rtp) -> None:
        if self.active and self.peer_audio:
            if packet.payload_type != self.format.payload_type:
                packet = packet._replace(payload_type=self.format.payload_type)
            self.audio.send(packet.to_bytes(), self.peer_audio)

    def send_control(self, message: Control) -> None:
        if self.active and self.peer_control:
            self.control.send(message.to_bytes(), self.peer_control)

    def close(self) -> None:
        self.audio.close()
        self.control.close()

    def _audio_received(self, data: bytes, source: Address) -> None:
        _check_source(source, self.peer_audio)
        packet = parse_rtp(data)
        if packet.payload_type != self.format.payload_type:
            raise WireError(f"payload type {packet.payload_type} was not negotiated")
        self.on_rtp(packet)

    def _control_received(self, data: bytes, source: Address) -> None:
        _check_source(source, self.peer_control)
        for message in parse_controls(data):
            self.on_control(message)


def _check_source(source: Address, peer: Address | None) -> None:
    # Media may overtake the answer that names the peer.
    if peer and source[0] != peer[0]:
        raise WireError(f"{source[0]} is not the peer of this session")
