"""Call control: an INVITE to a group, or a REFER on a pre-established session, starts a call or joins one."""

import asyncio
from collections.abc import Callable

from testbed.mcptt.media.format import Format
from testbed.mcptt.media.session import choose_format, sdp_of
from testbed.mcptt.runtime import Timer
from testbed.mcptt.server.broadcast import RELEASE_COUNT, RELEASE_INTERVAL
from testbed.mcptt.server.call import Call
from testbed.mcptt.server.directory import Group, User
from testbed.mcptt.server.pre_established import PreEstablishedSessions, SharedLine
from testbed.mcptt.server.services import Services
from testbed.mcptt.server.session import Session
from testbed.mcptt.sip.agent import Incoming, Refusal
from testbed.wire import mcptt_sip
from testbed.wire.bodies import McpttInfo, resources_of
from testbed.wire.control import Control, Kind
from testbed.wire.sip import SipMessage, parse_uri, split_address


class Calls:
    def __init__(self, services: Services) -> None:
        self.running: dict[str, Call] = {}
        self.changed: Callable[[Group], None] = lambda group: None
        """Told when a group's permanent call starts or ends."""
        self.pre_established = PreEstablishedSessions(services)
        self._services = services
        self._bearer_idle = Timer(services.runtime, self._deactivate_bearer)

    def of_group(self, group: Group) -> list[Call]:
        return [call for call in self.running.values() if call.group is group]

    def start(self, group: Group, format: Format, caller: User | None, hidden: bool = False) -> Call:
        call = Call(self._services, self.pre_established, group, format, caller, hidden, self._ended)
        self.running[call.id] = call
        self._bearer_idle.stop()
        if call.permanent:
            self.changed(group)
        return call

    def find(self, user: User, group_uri: str, call_id: str | None) -> tuple[Group, Call | None]:
        """The group that a user asks for, and the call to join. No call means that one is to be started."""
        directory = self._services.directory
        group = directory.group_of(user, group_uri)
        if user.uri not in group.affiliated:
            raise directory.refusal(403, mcptt_sip.NOT_AFFILIATED)
        calls = [call for call in self.of_group(group) if call_id in (None, call.id)]
        if call_id and not calls:
            raise Refusal(404)
        return group, calls[0] if calls and (call_id or not group.policy.concurrent) else None

    async def on_invite(self, incoming: Incoming) -> None:
        services, request = self._services, incoming.request
        user = services.directory.sender(request)
        target = parse_uri(request.uri)
        # The drafts address the group; the published standard addresses the server and names the group inside.
        named = McpttInfo.of(request).request_uri if target.identity == services.agent.identity else target.identity
        if named is None:
            await self.pre_established.on_invite(incoming, user)
            return
        group, running = self.find(user, named, target.parameters.get("callid"))
        offer = sdp_of(request)
        format = choose_format(offer, running.format.carries_same if running else lambda format: True)
        dialog = incoming.dialog("")
        hidden = _is_hidden(request)
        call = running or self.start(group, format, user, hidden)
        dialog.contact = call.contact
        session = Session(services, user, dialog, format)

        def abandon() -> None:
            session.close()
            if not running:
                call.release("release")

        session.media.accept(offer)
        incoming.transaction.cancelled = abandon
        headers = [("Contact", call.contact)]
        waits = [session.update_bearer()]
        if not running:
            waits.append(call.call_members(lambda progress: incoming.respond(183, headers, [progress.part()])))
        await asyncio.gather(*waits)
        if call.released or session.closed:
            abandon()
            raise Refusal(404 if running else 480)
        wants_floor = {"mc_implicit_request", "mc_granted"} <= session.media.peer_options.keys()
        session.accept(incoming, call.join(session, wants_floor, hidden))
        call.review()

    async def on_refer(self, incoming: Incoming) -> None:
        """Start, join or leave a call on a pre-established session."""
        request = incoming.request
        user = self._services.directory.sender(request)
        session = self.pre_established.targeted_by(user, request)
        refer_to = split_address(request.need("Refer-To"))[0]
        target = parse_uri(next(iter(resources_of(request)), "") if refer_to.startswith("cid:") else refer_to)
        call_id, no_subscription = target.parameters.get("callid"), [("Refer-Sub", "false")]
        earlier = [line for line in session.lines.values() if line.invitation.call_id == call_id]
        if target.parameters.get("method") == "BYE":
            incoming.respond(200, no_subscription)
            for line in earlier:
                line.end(mcptt_sip.reason_of(request))
            return
        group, running = self.find(user, target.identity, call_id)
        if running and not running.format.carries_same(session.media.format):
            raise Refusal(488)
        incoming.respond(200, no_subscription)
        call = running or self.start(group, session.media.format, user, _is_hidden(request))
        if stale := session.lines.get(call.invitation.ssrc):
            stale.end("leave")
        line = SharedLine(self._services, session, call.invitation)
        await asyncio.gather(session.update_bearer(), *([] if running else [call.call_members(lambda progress: None)]))
        if call.released or line.closed:
            line.hang_up("release")
            if not running:
                call.release("release")
            return
        line.connect()
        call.join(line, hidden=_is_hidden(request))
        if "mc_implicit_request" in target.parameters:
            session.media.on_control(Control.of(Kind.FLOOR_REQUEST, call.invitation.ssrc))
        call.review()

    def review(self) -> None:
        mbms = self._services.mbms
        for call in list(self.running.values()):
            if mbms and not mbms.bearer:
                call.bearer_lost()
            call.review()

    def _ended(self, call: Call) -> None:
        del self.running[call.id]
        if call.permanent:
            self.changed(call.group)
        mbms = self._services.mbms
        if mbms and mbms.started_for_calls and not self.running:
            self._bearer_idle.start(RELEASE_INTERVAL * RELEASE_COUNT + mbms.config.period)

    def _deactivate_bearer(self) -> None:
        mbms = self._services.mbms
        if mbms and mbms.started_for_calls:
            self._services.runtime.spawn(mbms.deactivate())


def _is_hidden(request: SipMessage) -> bool:
    return (request.get("Privacy") or "").lower() == "id"
