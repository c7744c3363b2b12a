"""One group call: who is in it, how they are called, and when it ends."""

import asyncio
from collections.abc import Callable
from dataclasses import replace

from testbed.mcptt.media.format import Format
from testbed.mcptt.media.srtp import Protector
from testbed.mcptt.runtime import Timer
from testbed.mcptt.server.broadcast import BroadcastSignalling, indicator_of
from testbed.mcptt.server.controlling import ControllingFunction
from testbed.mcptt.server.directory import Group, User
from testbed.mcptt.server.floor import Participant
from testbed.mcptt.server.line import Invitation, Line
from testbed.mcptt.server.mbms import Mbms
from testbed.mcptt.server.multicast import MulticastChannel
from testbed.mcptt.server.participating import Leg, ParticipatingFunction
from testbed.mcptt.server.pre_established import PreEstablishedSessions, SharedLine
from testbed.mcptt.server.services import Services
from testbed.mcptt.server.session import Session
from testbed.wire import mcptt_sip
from testbed.wire.bodies import Progress
from testbed.wire.sip import parse_uri


class Call:
    def __init__(
        self,
        services: Services,
        pre_established: PreEstablishedSessions,
        group: Group,
        format: Format,
        caller: User | None,
        hidden: bool,
        ended: Callable[["Call"], None],
    ) -> None:
        """A call with no caller is permanent."""
        runtime, config, mbms = services.runtime, services.config, services.mbms
        self.id = runtime.token(4)
        self.group = group
        self.policy = policy = group.policy
        self.format = format
        self.caller = caller
        self.released = False
        self.lines: dict[User, tuple[Line, Leg]] = {}
        self.contact = (
            f"<sip:{parse_uri(group.uri).user}@{services.agent.host};callid={self.id}>{mcptt_sip.FEATURE_TAGS};isfocus"
        )
        self._services = services
        self._pre_established = pre_established
        self._ended = ended
        self._invited: dict[User, Line] = {}
        self._broadcast: BroadcastSignalling | None = None
        self._established = False
        timers = replace(config.floor, t2=policy.talk_limit_s or config.floor.t2)
        self._controlling = controlling = ControllingFunction(
            runtime, services.controlling_link, format.rate, timers, indicator_of(policy), self._inactive
        )
        shown_caller = caller.uri if caller and not hidden else None
        self.invitation = Invitation(self.id, group.uri, shown_caller, policy.priority, controlling.ssrc)
        channel = None
        if mbms and policy.area in (None, mbms.config.area):
            channel = MulticastChannel(
                runtime, mbms, group.uri, controlling.ssrc, policy.conversation_s or mbms.config.tzz
            )
        self._participating = ParticipatingFunction(
            services.participating_link,
            controlling.socket.local,
            controlling.ssrc,
            channel,
            policy.switching == "session",
        )
        controlling.media_to = self._participating.socket.local
        self._duration = Timer(runtime, lambda: self.release("duration"))
        if policy.max_duration_s:
            self._duration.start(policy.max_duration_s)

    @property
    def permanent(self) -> bool:
        return self.caller is None

    async def call_members(self, progress: Callable[[Progress], None]) -> None:
        """Call the group. Returns when the caller may be answered."""
        config, mbms = self._services.config, self._services.mbms
        users = [user for user in self.group.reachable(self.policy) if user is not self.caller]
        if mbms and (mbms.config.on_demand or self.policy.on_demand_bearer) and self._participating.channel:
            await mbms.activate_for(users)
        if self.released:
            return
        waits = []
        if mbms and any(user.listening for user in users) and self._set_up_broadcast(mbms):
            waits.append(self._services.runtime.spawn(asyncio.sleep(mbms.tuning_time)))
        required = {self._invite(u, lambda: None): u for u in users if u.profile.acknowledges}
        for user in users:
            if not user.profile.acknowledges and not self._hears_setup(user):
                waits.append(self._services.runtime.spawn(self._until_alerted(user)))
        if waits:
            await asyncio.wait(waits, timeout=config.answer_wait)
        deadline = self._services.runtime.loop.time() + config.acknowledgement_wait
        pending = set(required)
        while pending and (left := deadline - self._services.runtime.loop.time()) > 0:
            progress(Progress(len(required), sum(user in self.lines for user in required.values())))
            _, pending = await asyncio.wait(pending, timeout=left, return_when=asyncio.FIRST_COMPLETED)
        if required:
            progress(Progress(len(required), sum(user in self.lines for user in required.values())))

    def late_entry(self, user: User) -> None:
        """Call a user who was not there when the call began, unless a repeat of Setup will."""
        known = user in self.lines or user in self._invited or self.permanent
        if not known and self.group.reaches(user, self.policy) and not self._hears_setup(user):
            self._invite(user, lambda: None)

    def join(self, line: Line, wants_floor: bool = False, hidden: bool = False) -> bool:
        """Add a leg for the line's user. True if it has been given the floor."""
        user = line.user
        if user in self.lines:  # it has lost the earlier session without telling us
            self._drop(user).hang_up("leave")
        leg = self._participating.add(user, line.media)
        self.lines[user] = line, leg
        line.bind(leg)
        line.on_bye = lambda reason: self._bye(user, reason)
        participant = Participant(
            None if hidden else user.uri,
            self._controlling.sender_to(leg.socket.local),
            line.floor_priority,
            user.profile.pre_emptive,
            queueing="mc_queueing" in line.media.peer_options,
            may_talk=user is self.caller or not self.policy.system,
        )
        self._controlling.add(leg.socket.local, participant, wants_floor)
        self._established |= user is self.caller
        return self._controlling.floor.talker is participant

    def expel(self, user: User) -> None:
        if user in self.lines:
            self._drop(user).hang_up("leave")
        self.review()

    def review(self) -> None:
        """End the call if the server's conditions for it no longer hold."""
        if self.released or not self._established:
            return
        listening = {user for user in self.group.reachable(self.policy) if user.listening}
        present = len(self.lines.keys() | (listening if self._broadcast else set()))
        if self.policy.needs_broadcast and not listening:
            self.release("coverage")
        elif present < max(1, self.policy.min_participants):
            self.release("participants")

    def release(self, reason: str) -> None:
        if self.released:
            return
        self.released = True
        self._duration.stop()
        self._controlling.close()
        self._participating.close()
        for line, _ in self.lines.values():
            line.hang_up(reason)
        self.lines.clear()
        for line in self._invited.values():
            line.cancel()
        if self._broadcast:
            self._broadcast.release()
        self._ended(self)

    def bearer_lost(self) -> None:
        if self._participating.channel:
            self._participating.channel.end()

    def _hears_setup(self, user: User) -> bool:
        return self._broadcast is not None and user.listening

    def _set_up_broadcast(self, mbms: Mbms) -> bool:
        services, channel = self._services, self._participating.channel
        wanted = mbms.config.broadcast_setup if self.policy.setup is None else self.policy.setup == "broadcast"
        if not (wanted and channel and channel.reserve()):
            return False
        if mbms.config.encrypted if self.policy.encrypted is None else self.policy.encrypted:
            channel.protector = Protector(
                services.config.group_keys[self.group.uri], services.runtime.rng.getrandbits(32)
            )
        self._broadcast = BroadcastSignalling(services.runtime, mbms, self.id, self.group.uri, self._controlling.ssrc)
        self._broadcast.set_up(channel, self.invitation.caller, self.policy, self.format)
        self._participating.has_audience = True
        audience = self._participating.socket.local
        self._controlling.add(audience, Participant(None, self._controlling.sender_to(audience)))
        return True

    async def _until_alerted(self, user: User) -> None:
        """Until an invited user has joined, refused, or begun to ring."""
        alerted = asyncio.Event()
        self._invite(user, alerted.set).add_done_callback(lambda task: alerted.set())
        await alerted.wait()

    def _invite(self, user: User, ringing: Callable[[], None]) -> asyncio.Task[None]:
        services = self._services
        line: Line
        if session := self._pre_established.for_call(user, self.format):
            line = SharedLine(services, session, self.invitation)
        else:
            line = Session(
                services, user, services.agent.dialog(user.uri, self.contact, sender=self.group.uri), self.format
            )
        self._invited[user] = line
        return services.runtime.spawn(self._await_answer(line, ringing))

    async def _await_answer(self, line: Line, ringing: Callable[[], None]) -> None:
        accepted = await line.invite(self.invitation, ringing)
        if self._invited.get(line.user) is line:
            del self._invited[line.user]
        if self.released:
            line.hang_up("release")
        elif accepted:
            self.join(line)

    def _bye(self, user: User, reason: str) -> None:
        self._drop(user)
        if reason == "release" and (user is self.caller or user.profile.may_release):
            self.release(reason)
        self.review()

    def _drop(self, user: User) -> Line:
        line, leg = self.lines.pop(user)
        self._controlling.remove(leg.socket.local)
        self._participating.remove(leg)
        return line

    def _inactive(self) -> None:
        if not self.permanent:
            self.release("inactivity")
