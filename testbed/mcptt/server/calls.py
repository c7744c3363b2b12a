"""Call control: an INVITE to a group starts a call or joins one."""

import asyncio
from collections.abc import Callable

from testbed.mcptt.media.format import Format
from testbed.mcptt.media.session import choose_format, sdp_of
from testbed.mcptt.runtime import Timer
from testbed.mcptt.server.broadcast import RELEASE_COUNT, RELEASE_INTERVAL
from testbed.mcptt.server.call import Call
from testbed.mcptt.server.directory import Group, User
from testbed.mcptt.server.services import Services
from testbed.mcptt.server.session import Session
from testbed.mcptt.sip.agent import Incoming, Refusal
from testbed.wire import mcptt_sip
from testbed.wire.bodies import McpttInfo
from testbed.wire.sip import parse_uri


class Calls:
    def __init__(self, services: Services) -> None:
        self.running: dict[str, Call] = {}
        self.changed: Callable[[Group], None] = lambda group: None
        """Told when a group's permanent call starts or ends."""
        self._services = services
        self._bearer_idle = Timer(services.runtime, self._deactivate_bearer)

    def of_group(self, group: Group) -> list[Call]:
        return [call for call in self.running.values() if call.group is group]

    def start(self, group: Group, format: Format, caller: User | None, hidden: bool = False) -> Call:
        call = Call(self._services, group, format, caller, hidden, self._ended)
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
        named = McpttInfo.of(request).request_uri if target.identity == services.agent.identity else None
        group, running = self.find(user, named or target.identity, target.parameters.get("callid"))
        offer = sdp_of(request)
        format = choose_format(offer, running.format.carries_same if running else lambda format: True)
        dialog = incoming.dialog("")
        hidden = (request.get("Privacy") or "").lower() == "id"
        call = running or self.start(group, format, user, hidden)
        dialog.contact = call.contact
        session = Session(services, user, dialog, format)
        session.media.accept(offer)

        def abandon() -> None:
            session.close()
            if not running:
                call.release("release")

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
        if mbms and mbms.config.on_demand and not self.running:
            self._bearer_idle.start(RELEASE_INTERVAL * RELEASE_COUNT + mbms.config.period)

    def _deactivate_bearer(self) -> None:
        assert self._services.mbms
        self._services.runtime.spawn(self._services.mbms.deactivate())
