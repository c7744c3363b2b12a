"""A client's pre-established sessions, and the calls that share them."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from urllib.parse import quote

from testbed.mcptt.client.handset import Handset
from testbed.mcptt.client.session import Session
from testbed.record.errors import WireError
from testbed.wire import bodies, mcptt_sip
from testbed.wire import session_control as fields
from testbed.wire.bodies import McpttInfo
from testbed.wire.control import Control, Kind
from testbed.wire.multipart import Part
from testbed.wire.rtp import Rtp
from testbed.wire.sip import Header, SipMessage, parse_uri

_CONNECT_SECONDS = 15.0  # the server may wait for acknowledgements, or for a bearer


class SharedLine:
    """One call on a pre-established session. It has the shape of a `Session`."""

    can_hold = False

    def __init__(self, session: "PreEstablished", group: str) -> None:
        self.media = session.media
        self.group = group
        self.source: int | None = None
        """The SSRC that marks this call's packets, known from its Connect."""
        self.call_id: str | None = None
        self.established = self.closed = False
        self.on_bye: Callable[[str], None] = lambda reason: None
        self.on_modified: Callable[[], None] = lambda: None
        self.on_rtp: Callable[[Rtp], None] = lambda packet: None
        self.on_control: Callable[[Control], None] = lambda message: None
        self.connected = asyncio.Event()
        self._session = session
        session.lines.append(self)

    def bind(self, on_rtp: Callable[[Rtp], None], on_control: Callable[[Control], None]) -> None:
        self.on_rtp, self.on_control = on_rtp, on_control

    async def originate(self, target: str, wants_floor: bool, progress: Callable[[SipMessage], None]) -> int:
        session = self._session
        info = McpttInfo(session_type="prearranged", request_uri=self.group).part()
        target += ";mc_implicit_request" * wants_floor
        entry = f"{target}?Content-Type={quote(info.type, safe='')}&body={quote(info.content, safe='')}"
        listed = bodies.resource_list([entry])._replace(headers=(("Content-ID", "<call@list>"),))
        headers = [("Refer-To", "<cid:call@list>"), ("Require", "multiple-refer"), *session.privacy]
        status = (await session.refer(headers, [listed])).status
        if status < 300:
            with suppress(TimeoutError):
                await asyncio.wait_for(self.connected.wait(), _CONNECT_SECONDS)
            status = 408 if self.source is None or self.closed else status
        self.established = status < 300
        if not self.established:
            self.close()
        return status

    def cancel(self) -> None:
        """A REFER cannot be withdrawn. The call is left once it has been set up."""

    def send_control(self, message: Control) -> None:
        self.media.send_control(Control(message.kind, self.source or 0, message.fields, message.wants_ack))

    async def set_active(self, active: bool) -> bool:
        return await self._session.set_active(active)

    async def hang_up(self, reason: str) -> None:
        if not self.closed:
            self.close()
            refer_to = f"<{self.group};callid={self.call_id};method=BYE>"
            await self._session.refer([("Refer-To", refer_to), mcptt_sip.reason(reason)], [])

    def close(self) -> None:
        if not self.closed:
            self.closed = True
            self._session.lines.remove(self)
            self._session.answers.pop(self.source or 0, None)
            self.connected.set()


class PreEstablished(Session):
    def __init__(self, handset: Handset, on_call: Callable[["PreEstablished", Control], object]) -> None:
        dialog = handset.agent.dialog(mcptt_sip.server_uri(handset.config.domain), handset.account.contact)
        super().__init__(handset, dialog, handset.config.format)
        self.lines: list[SharedLine] = []
        self.answers: dict[int, fields.Reason | None] = {}
        """By source, what we said to each Connect, for its repeats. None while the user has yet to answer."""
        self._on_call = on_call
        self.bind(self._speech, self._control)

    async def open(self) -> int:
        self.media.gather(controlling=True, stale_default=self._handset.behaviour.stale_candidate)
        status = await self.originate(self.dialog.target, False, lambda response: None)
        if self.established and not await self._settle():
            await self.hang_up("leave")
            return 408
        return status

    async def modify(self) -> bool:
        """Move to new ports."""
        self.media.gather(controlling=True, stale_default=self._handset.behaviour.stale_candidate, new_ports=True)
        return await self.set_active(True) and await self._settle()

    async def refer(self, headers: list[Header], parts: list[Part]) -> SipMessage:
        dialog = self.dialog
        target = f"{dialog.call_id};local-tag={dialog.local_tag};remote-tag={dialog.remote_tag}"
        common = [("Target-Dialog", target), ("Refer-Sub", "false"), ("Supported", "norefersub")]
        server = mcptt_sip.server_uri(self._handset.config.domain)
        refer = self._handset.agent.dialog(dialog.target, dialog.contact, to=server)
        return await refer.request("REFER", [*common, *headers], parts)

    def acknowledge(self, source: int, reason: fields.Reason) -> None:
        self.answers[source] = reason
        self.media.send_control(Control.of(Kind.ACKNOWLEDGE, source, fields.REASON_CODE(reason)))

    def line_for(self, connect: Control) -> SharedLine:
        """The line of a call that we have started, if one waits for this Connect, or else a new one."""
        group = connect[fields.GROUP] or ""
        waiting = (line for line in self.lines if line.source is None and line.group == group)
        line = next(waiting, None) or SharedLine(self, group)
        line.source, line.call_id = connect.ssrc, call_id_in(connect)
        line.connected.set()
        return line

    def close(self) -> None:
        super().close()
        for line in list(self.lines):
            line.close()
            line.on_bye("leave")

    async def _settle(self) -> bool:
        """Run the ICE checks, and tell the server of the chosen pair if it is not the one that we offered."""
        return await self.media.check() and (not self.media.adopt_nominated() or await self.set_active(True))

    def _line(self, source: int) -> SharedLine | None:
        return next((line for line in self.lines if line.source == source), None)

    def _speech(self, packet: Rtp) -> None:
        if line := self._line(packet.ssrc):
            line.on_rtp(packet)

    def _control(self, message: Control) -> None:
        line = self._line(message.ssrc)
        if message.kind is Kind.CONNECT:
            self._connect(message)
        elif message.kind is Kind.DISCONNECT:
            self.acknowledge(message.ssrc, fields.Reason.ACCEPTED)
            del self.answers[message.ssrc]
            if line:
                line.close()
                line.on_bye("release")
        elif line:
            line.on_control(message)

    def _connect(self, message: Control) -> None:
        if message.ssrc in self.answers:
            if (reason := self.answers[message.ssrc]) is not None:
                self.acknowledge(message.ssrc, reason)
        elif message[fields.INVITING_USER] is not None:
            call_id_in(message)
            self.answers[message.ssrc] = None
            self._on_call(self, message)
        elif any(line.source is None and line.group == message[fields.GROUP] for line in self.lines):
            self.line_for(message)
            self.acknowledge(message.ssrc, fields.Reason.ACCEPTED)


def call_id_in(connect: Control) -> str:
    call_id = parse_uri(connect[fields.SESSION_IDENTITY] or "").parameters.get("callid")
    if not call_id:
        raise WireError("Connect names no call")
    return call_id
