"""A client's unicast session: its SIP dialog and media ports."""

from collections.abc import Callable

from testbed.mcptt.client.handset import Handset
from testbed.mcptt.media.format import Format
from testbed.mcptt.media.session import MediaSession, sdp_of
from testbed.mcptt.sip.agent import Dialog, Incoming, Refusal
from testbed.record.errors import WireError
from testbed.wire import mcptt_sip
from testbed.wire.bodies import McpttInfo
from testbed.wire.control import Control
from testbed.wire.multipart import Part
from testbed.wire.rtp import Rtp
from testbed.wire.sip import Header, SipMessage, parse_uri

_PORTS = range(38000, 39000, 2)
_OPTIONS = ["mc_queueing", "mc_priority=255"]  # the server lowers it to what the user may have


class Session:
    can_hold = True
    """It serves one call, so it may be made inactive for it."""

    def __init__(self, handset: Handset, dialog: Dialog, format: Format) -> None:
        self.dialog = dialog
        self.media = MediaSession(handset.runtime, handset.network, _PORTS, format)
        self.established = self.closed = False
        self.on_bye: Callable[[str], None] = lambda reason: None
        self.on_modified: Callable[[], None] = lambda: None
        self.call_id: str | None = None
        self._handset = handset
        dialog.serve({"BYE": self._on_bye, "INVITE": self._on_reinvite})

    @property
    def privacy(self) -> list[Header]:
        return [("Privacy", "id")] * self._handset.behaviour.hidden

    def offer(self, wants_floor: bool = False, active: bool | None = None) -> Part:
        return self.media.describe(_OPTIONS + ["mc_granted", "mc_implicit_request"] * wants_floor, active)

    def bind(self, on_rtp: Callable[[Rtp], None], on_control: Callable[[Control], None]) -> None:
        self.media.on_rtp, self.media.on_control = on_rtp, on_control

    async def originate(self, target: str, wants_floor: bool, progress: Callable[[SipMessage], None]) -> int:
        """Send the INVITE. Returns the final status; if that is a refusal, the session has been closed."""
        handset = self._handset
        headers = [*mcptt_sip.ACCEPT_CONTACT, ("P-Preferred-Service", mcptt_sip.SERVICE), *self.privacy]
        group = parse_uri(target).identity
        info = McpttInfo(session_type="prearranged", request_uri=group, client_id=handset.account.client_id)
        parts = [
            self.offer(wants_floor),
            *([] if group == mcptt_sip.server_uri(handset.config.domain) else [info.part()]),
        ]
        try:
            response = await self.dialog.request("INVITE", headers, parts, progress)
            if not response.ok:
                self.close()
                return response.status
            self.media.accept(sdp_of(response))
            self.call_id = mcptt_sip.call_id_of(response) or self.dialog.call_id
        except (Refusal, WireError):
            await self.hang_up("leave")
            return 488
        self.established = True
        return response.status

    def cancel(self) -> None:
        self.dialog.cancel()

    def send_control(self, message: Control) -> None:
        self.media.send_control(message)

    def accept(self, incoming: Incoming) -> None:
        offered = self.media.peer_options
        options = [f"{name}={offered[name]}".rstrip("=") for name in ("mc_queueing", "mc_priority") if name in offered]
        incoming.respond(200, [("Contact", self._handset.account.contact)], [self.media.describe(options)])
        self.established = True

    async def set_active(self, active: bool) -> bool:
        return await self.media.renegotiate(self.dialog, lambda: self.offer(active=active), backoff=0.2)

    async def hang_up(self, reason: str) -> None:
        if not self.closed:
            self.close()
            await self.dialog.request("BYE", [mcptt_sip.reason(reason)])

    def close(self) -> None:
        self.closed = True
        self.dialog.close()
        self.media.close()

    async def _on_bye(self, incoming: Incoming) -> None:
        self.close()
        incoming.respond(200)
        self.on_bye(mcptt_sip.reason_of(incoming.request))

    async def _on_reinvite(self, incoming: Incoming) -> None:
        self.media.accept(sdp_of(incoming.request))
        self.accept(incoming)
        self.on_modified()
        await self.media.check()
