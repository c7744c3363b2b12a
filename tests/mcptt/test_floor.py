"""The floor control server against its participants, over links that delay and lose messages."""

import asyncio
import random

from hypothesis import given
from hypothesis import strategies as st

from testbed.mcptt.client import floor as client
from testbed.mcptt.client.config import ParticipantTimers
from testbed.mcptt.server.config import FloorTimers
from testbed.mcptt.server.floor import LONGEST_QUEUE, FloorArbiter, Participant, State
from testbed.wire import floor
from testbed.wire.control import Control, Kind
from testbed.wire.floor import Indicator
from tests.mcptt.support import Lan
from tests.support import on_virtual_clock

QUEUEING = Indicator.NORMAL | Indicator.QUEUEING
REQUEST = Control.of(Kind.FLOOR_REQUEST, 1)
RELEASE = Control.of(Kind.FLOOR_RELEASE, 1)


class Floor:
    def __init__(self, priorities, indicator=QUEUEING):
        self.runtime = Lan().node("192.0.2.1")
        self.ended = False
        self.arbiter = FloorArbiter(self.runtime, 7, FloorTimers(), indicator, lambda: setattr(self, "ended", True))
        self.inboxes = [[] for _ in priorities]
        self.users = [
            Participant(f"sip:{n}@x", inbox.append, priority, pre_emptive=priority > 9, queueing=True, may_talk=True)
            for n, (priority, inbox) in enumerate(zip(priorities, self.inboxes, strict=True))
        ]
        for user in self.users:
            self.arbiter.add(user)

    def kinds(self, n):
        return [message.kind for message in self.inboxes[n]]


@given(st.integers(0, 2**32), st.sampled_from([0, 0.1, 0.4]))
def test_whatever_users_do_the_floor_has_one_holder_and_never_sticks(seed, loss):
    rng = random.Random(seed)

    async def work():
        bench, loop = Floor([5, 5, 7, 10]), asyncio.get_running_loop()
        arbiter, lossy, participants = bench.arbiter, [True], []

        def link(deliver):
            return lambda message: (lossy[0] and rng.random() < loss) or loop.call_later(0.02, deliver, message)

        for user in bench.users:
            up = link(lambda message, user=user: arbiter.received(user, message))
            participants.append(client.FloorParticipant(bench.runtime, ParticipantTimers(), up, lambda *_: None))
            user.send = link(participants[-1].received)
        for _ in range(60):
            rng.choice([rng.choice(participants).press, rng.choice(participants).release])()
            await asyncio.sleep(rng.choice([0, 0.05, 0.05, 1.5]))
            permitted = [
                u for u, p in zip(bench.users, participants, strict=True) if p.state is client.State.HAS_PERMISSION
            ]
            assert sum(arbiter.admits_speech(user) for user in permitted) <= 1
            assert (arbiter.talker is None) == (arbiter.state is State.IDLE)
            assert arbiter.talker not in arbiter.queue
            assert len(set(arbiter.queue)) == len(arbiter.queue)
            assert not (arbiter.queue and arbiter.state is State.IDLE)
        lossy[0] = False
        for participant in participants:
            participant.release()
        await asyncio.sleep(20)
        assert arbiter.state is State.IDLE
        for participant in participants:
            participant.press()
            await asyncio.sleep(0.1)
            assert participant.state is client.State.HAS_PERMISSION
            participant.release()
            await asyncio.sleep(0.1)

    on_virtual_clock(work())


@given(st.lists(st.tuples(st.integers(0, 2), st.sampled_from([k for k in Kind if k.app == b"MCPT"])), max_size=40))
def test_any_message_in_any_state_is_handled_or_discarded(messages):
    async def work():
        bench = Floor([5, 5, 10])
        participant = client.FloorParticipant(bench.runtime, ParticipantTimers(), lambda m: None, lambda *_: None)
        for sender, kind in messages:
            bench.arbiter.received(bench.users[sender], Control.of(kind, 1))
            (participant.press, participant.release, lambda: None)[sender]()
            participant.received(Control.of(kind, 1))
        bench.arbiter.close()
        participant.close()
        assert not bench.runtime.timers

    on_virtual_clock(work())


def test_the_queue_is_in_order_of_priority_and_then_of_arrival():
    async def work():
        bench = Floor([5, 3, 5, 7, 5])
        for user in bench.users:
            bench.arbiter.received(user, REQUEST)
        assert [bench.users.index(user) for user in bench.arbiter.queue] == [3, 2, 4, 1]

    on_virtual_clock(work())


def test_a_full_queue_denies():
    async def work():
        bench = Floor([5] * (LONGEST_QUEUE + 2))
        for user in bench.users:
            bench.arbiter.received(user, REQUEST)
        assert bench.inboxes[-1][-1][floor.REJECT_CAUSE] == floor.DenyCause.QUEUE_FULL

    on_virtual_clock(work())


def test_a_revoked_talker_that_goes_on_loses_the_floor_after_t3():
    async def work():
        bench = Floor([5, 10])
        for user in bench.users:
            bench.arbiter.received(user, REQUEST)
        await asyncio.sleep(2.9)
        assert bench.kinds(0).count(Kind.FLOOR_REVOKE) == 3
        assert Kind.FLOOR_GRANTED not in bench.kinds(1)
        await asyncio.sleep(0.2)
        assert Kind.FLOOR_GRANTED in bench.kinds(1)
        assert not bench.arbiter.admits_speech(bench.users[0])

    on_virtual_clock(work())


def test_t1_frees_the_floor_of_a_silent_talker_and_t4_ends_an_idle_call():
    async def work():
        bench = Floor([5, 5])
        bench.arbiter.received(bench.users[0], REQUEST)
        await asyncio.sleep(3.9)
        assert bench.arbiter.state is State.TAKEN
        await asyncio.sleep(0.2)
        assert (bench.kinds(1)[-1], bench.ended) == (Kind.FLOOR_IDLE, False)
        await asyncio.sleep(30)
        assert bench.ended

    on_virtual_clock(work())


def test_a_release_from_someone_else_leaves_the_talker_alone():
    async def work():
        bench = Floor([5, 5])
        bench.arbiter.received(bench.users[0], REQUEST)
        bench.arbiter.received(bench.users[1], RELEASE)
        assert bench.arbiter.talker is bench.users[0]

    on_virtual_clock(work())
