"""One call as a client has it: by a unicast session, on an MBMS subchannel, or both."""

import asyncio
from collections.abc import Callable
from typing import Any

from testbed.mcptt.client.channel import Channel
from testbed.mcptt.client.floor import FloorParticipant, State
from testbed.mcptt.client.handset import Handset
from testbed.mcptt.client.playout import Playout
from testbed.mcptt.client.session import Session
from testbed.mcptt.media.format import Format
from testbed.mcptt.media.session import sdp_of
from testbed.mcptt.sip.agent import Refusal
from testbed.record.errors import WireError
from testbed.record.observation import Address
from testbed.wire import floor, mcptt_sip
from testbed.wire.bodies import McpttInfo, Progress
from testbed.wire.control import Control, Kind
from testbed.wire.rtp import Rtp
from testbed.wire.sip import SipMessage


class Call:
    def __init__(
        self, handset: Handset, group: str, id: str | None, format: Format, ended: Callable[["Call"], None]
    ) -> None:
        self.group = group
        self.id = id
        """None until the server has answered the INVITE that starts it."""
        self.format = format
        self.priority = 1
        self.may_request = True
        self.pressed = self.over = False
        self.session: Session | None = None
        self.channel: Channel | None = None
        self.playout = Playout(handset, format)
        self.floor = FloorParticipant(handset.runtime, handset.config.floor, self._send_control, self._floor_changed)
        self._handset = handset
        self._runtime = handset.runtime
        self._ended = ended
        self._ssrc = self.floor.ssrc
        self._sequence = self._runtime.rng.getrandbits(15)
        self._timestamp = 0
        self._last_frame = float("-inf")
        self._kept_on_unicast = False
        self._steering: asyncio.Task[None] | None = None

    def indicate(self, name: str, **detail: Any) -> None:
        self._runtime.indicate(name, group=self.group, call=self.id, **detail)

    def press(self) -> None:
        if not self.may_request:
            self.indicate("denied", cause=floor.DenyCause.RECEIVE_ONLY.value)
            return
        self.pressed = True
        if self._has_unicast and not self._steering:
            self.floor.press()
        else:
            self.steer()

    def release(self) -> None:
        self.pressed = False
        if self.floor.state is State.NO_PERMISSION:
            self.indicate("release-done")
        self.floor.release()

    def send_speech(self, payload: bytes, began: float) -> bool:
        if self.session is None or self.floor.state is not State.HAS_PERMISSION:
            return False
        starts = began - self._last_frame > 0.03
        if starts:
            self._timestamp = round(began * self.format.rate)
        self._last_frame = began
        self._sequence = (self._sequence + 1) & 0xFFFF
        self._timestamp = (self._timestamp + self.format.frame_samples) & 0xFFFFFFFF
        self.session.media.send_rtp(
            Rtp(self.format.payload_type, self._sequence, self._timestamp, self._ssrc, payload, starts)
        )
        return True

    async def invite(self, wants_floor: bool = False) -> int:
        """Start the call, or join it if it has an id. Returns the final status."""
        handset = self._handset
        target = f"{self.group};callid={self.id}" if self.id else self.group
        dialog = handset.agent.dialog(target, handset.account.contact, to=self.group)
        session = self.attach(Session(handset, dialog, self.format))
        headers = [*mcptt_sip.ACCEPT_CONTACT, ("P-Preferred-Service", mcptt_sip.SERVICE)]
        headers += [("Privacy", "id")] * handset.behaviour.hidden
        info = McpttInfo(
            session_type="prearranged", request_uri=self.group, client_id=f"urn:example:{handset.config.user}"
        )
        response = await dialog.request("INVITE", headers, [session.offer(wants_floor), info.part()], self._progress)
        if not response.ok:
            session.close()
            self.session = None
            return response.status
        try:
            session.media.accept(sdp_of(response))
            self.id = self.id or mcptt_sip.call_id_of(response) or dialog.call_id
        except (Refusal, WireError):
            self.session = None
            await session.hang_up("leave")
            return 488
        session.established = True
        if self.over:
            await session.hang_up("leave")
        elif wants_floor and "mc_granted" in session.media.peer_options:
            self.floor.granted()
            if not self.pressed:
                self.floor.release()
        elif self.pressed:
            self.floor.press()
        return response.status

    def attach(self, session: Session) -> Session:
        self.session = session
        session.media.on_rtp = lambda packet: self._speech(packet, False)
        session.media.on_control = self._control
        session.on_bye = self.end
        session.on_modified = self._modified
        return session

    def tune(self, media: Address, control: Address | None) -> Channel:
        self.untune()
        self.channel = Channel(self._handset, media, control, lambda packet: self._speech(packet, True), self._control)
        self.steer()
        return self.channel

    def untune(self) -> None:
        if self.channel:
            self.channel.close()
            self.channel = None

    def bearer_changed(self) -> None:
        self._kept_on_unicast &= self._handset.bearer.listening
        self.steer()

    def steer(self) -> None:
        """See to it that the call has an active unicast session exactly when it needs one."""
        if not self._steering and self._wrong_path():
            self._steering = self._runtime.spawn(self._steer())

    async def leave(self, reason: str) -> None:
        session = self.session
        if session and session.established:
            self.session = None
        self.end(reason)
        if session and session.established:
            await session.hang_up(reason)

    def end(self, reason: str) -> None:
        if self.over:
            return
        self.over = True
        self.floor.close()
        self.untune()
        self.playout.catch_up()
        if self.session and self.session.established:
            self._runtime.spawn(self.session.hang_up("leave"))
        elif self.session:
            self.session.dialog.cancel()
        self.indicate("call-ended", reason=reason)
        self._handset.talk_ended.set()
        self._ended(self)

    @property
    def _has_unicast(self) -> bool:
        return self.session is not None and self.session.established and self.session.media.active

    def _wrong_path(self) -> bool:
        if self.over or (self.session and not self.session.established):
            return False
        by_broadcast = self.channel is not None and self._handset.bearer.listening
        needs_unicast = self.pressed or self.floor.state is not State.NO_PERMISSION or not by_broadcast
        if self._has_unicast:
            return not needs_unicast and self._handset.behaviour.prefers_broadcast and not self._kept_on_unicast
        return needs_unicast

    async def _steer(self) -> None:
        try:
            while self._wrong_path():
                if self.session is None:
                    if (status := await self.invite()) >= 300:
                        self.indicate("join-refused", status=status)
                        self.end("refused")
                elif not await self.session.set_active(not self._has_unicast):
                    self.end("refused")
        finally:
            self._steering = None
        if self.pressed and not self.over:
            self.floor.press()

    def _modified(self) -> None:
        # The server knows why it wants us on unicast, so stay there until the bearer has come and gone.
        self._kept_on_unicast = self._has_unicast
        self.steer()

    def _progress(self, response: SipMessage) -> None:
        if response.status == 183 and (progress := Progress.of(response)):
            self.indicate("progress", invited=progress.invited, acknowledged=progress.acknowledged)

    def _speech(self, packet: Rtp, broadcast: bool) -> None:
        if self._ssrc not in (packet.ssrc, packet.csrc):
            self.floor.speech_arrived()
            self.playout.push(packet, broadcast)

    def _control(self, message: Control) -> None:
        if message.kind is not Kind.CONVERSATION_ENDED:
            self.floor.received(message)
        elif self.channel and not self.channel.from_setup:
            self.untune()
            self.steer()

    def _send_control(self, message: Control) -> None:
        if self.session:
            self.session.media.send_control(message)

    def _floor_changed(self, name: str, detail: dict[str, Any]) -> None:
        self.indicate(name, **detail)
        if name in ("denied", "revoked"):
            self.pressed = False
        if name in ("denied", "release-done"):
            self.steer()
        elif name == "floor-idle":
            self._handset.talk_ended.set()
