"""A client's unicast session: its SIP dialog and media ports."""

from collections.abc import Callable

from testbed.mcptt.client.handset import Handset
from testbed.mcptt.media.format import Format
from testbed.mcptt.media.session import MediaSession, sdp_of
from testbed.mcptt.sip.agent import Dialog, Incoming
from testbed.wire import mcptt_sip
from testbed.wire.multipart import Part

_PORTS = range(38000, 39000, 2)
_OPTIONS = ["mc_queueing", "mc_priority=255"]  # the server lowers it to what the user may have


class Session:
    def __init__(self, handset: Handset, dialog: Dialog, format: Format) -> None:
        self.dialog = dialog
        self.media = MediaSession(handset.runtime, handset.network, _PORTS, format)
        self.established = self.closed = False
        self.on_bye: Callable[[str], None] = lambda reason: None
        self.on_modified: Callable[[], None] = lambda: None
        self._contact = handset.account.contact
        dialog.serve({"BYE": self._on_bye, "INVITE": self._on_reinvite})

    def offer(self, wants_floor: bool = False, active: bool | None = None) -> Part:
        return self.media.describe(_OPTIONS + ["mc_granted", "mc_implicit_request"] * wants_floor, active)

    def accept(self, incoming: Incoming) -> None:
        offered = self.media.peer_options
        options = [f"{name}={offered[name]}".rstrip("=") for name in ("mc_queueing", "mc_priority") if name in offered]
        incoming.respond(200, [("Contact", self._contact)], [self.media.describe(options)])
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
