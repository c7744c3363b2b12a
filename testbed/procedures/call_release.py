"""Leaving and releasing a call (group-call 2.2.3, 2.6 and 2.7)."""

import asyncio

from testbed.bench.abilities import Calling, Dispatch
from testbed.procedures import common, speech
from testbed.procedures.burst import Burst
from testbed.procedures.equipment import Ue
from testbed.procedures.procedure import BROADCAST, UNICAST, procedure
from testbed.procedures.signalling import address_of, bye
from testbed.procedures.trial import Trial
from testbed.record.observation import SERVER_TAP
from testbed.record.profile import GroupPolicy, UserProfile
from testbed.wire import mbms_control


async def _goes_on(t: Trial, talker: Ue, listeners: list[Ue], since: float) -> None:
    await asyncio.sleep(2 * t.crossing)
    for ue in (talker, *listeners):
        await t.expect_none(ue, "BYE", "Broadcast Release", since=since, direction="in")
    await speech.talk(t, talker, listeners)


@procedure(
    "unicast-leave",
    clause="group-call 2.2.3",
    needs=(Calling,),
    listeners=2,
    settings=UNICAST,
    seconds=7,
)
async def unicast_leave(t: Trial) -> None:
    """A BYE that says "leave" takes one UE out, and the call goes on for the others."""
    leaver, stayer, other = t.ues[:3]
    with t.step("the UE is in a call"):
        await common.start_call(t, leaver, [stayer, other])
        await speech.talk(t, stayer, [leaver, other])
    with t.step("the UE sends a BYE that says leave"):
        since = t.now
        await leaver.calls.leave()
        await bye(t, leaver, "out", "leave", since)
    with t.step("the call goes on for the others"):
        left = t.now
        await _goes_on(t, stayer, [other], since)
    with t.step("nothing more is sent to the UE that left", skippable=True):
        address = await address_of(t, leaver)
        await t.expect_none(SERVER_TAP, since=left, where=lambda s: s.destination[0] == address, what=f"for {leaver}")


@procedure(
    "call-release",
    clause="group-call 2.6",
    needs=(Calling, Dispatch),
    listeners=3,
    settings=BROADCAST,
    seconds=8,
)
async def call_release(t: Trial) -> None:
    """A BYE that says "release" ends the call on unicast and broadcast, but only from an authorised UE."""
    caller, (unauthorised, by_unicast, by_broadcast) = t.talker, t.listeners[:3]
    await t.server.set_group(t.group, GroupPolicy(setup="broadcast"))
    for ue in (unauthorised, by_unicast):
        await t.server.set_user(ue.uri, UserProfile(acknowledges=True))  # which gives it a unicast session
    with t.step("a call runs on unicast and broadcast"):
        call_id = await common.start_call(t, caller, [unauthorised, by_unicast, by_broadcast])
        await speech.talk(t, caller, [unauthorised, by_unicast, by_broadcast])
    with t.step("a release from another UE does not end the call"):
        since = t.now
        await unauthorised.calls.release_call()
        await bye(t, unauthorised, "out", "release", since)
        await _goes_on(t, caller, [by_unicast, by_broadcast], since)
    with t.step("the authorised UE sends a BYE that says release"):
        since = t.now
        await caller.calls.release_call()
        await bye(t, caller, "out", "release", since)
    with t.step("the call ends on unicast"):
        await bye(t, by_unicast, "in", "release", since)
    with t.step("the call ends on broadcast"):
        release = await t.expect(by_broadcast, "Broadcast Release", since=since, direction="in")
        named = release.control[mbms_control.CALL_ID]
        t.check(named == call_id, f"Broadcast Release of call {call_id}", f"call {named}")
        await t.indication(by_broadcast, "call-ended", since=since)


@procedure(
    "server-call-release",
    clause="group-call 2.7",
    needs=(Calling, Dispatch),
    listeners=2,
    settings=BROADCAST,
    seconds=14,
)
async def server_call_release(t: Trial) -> None:
    """The server ends a call on its duration, participant count or coverage, with a BYE to each unicast UE."""
    caller, *others = ues = t.ues[:3]

    async def ended(members: list[Ue], reason: str, since: float) -> None:
        for ue in members:
            await bye(t, ue, "in", reason, since)
        await asyncio.sleep(t.crossing)

    with t.step("the server ends a call that lasts too long"):
        since, limit = t.now, 3 + 8 * t.crossing
        await t.server.set_group(t.group, GroupPolicy(setup="invite", max_duration_s=limit))
        await common.start_call(t, caller, others)
        burst = Burst(t, caller, others)
        await burst.begin()
        await asyncio.sleep(since + limit - t.crossing - t.now)
        await t.expect_none(
            caller, "BYE", since=since, where=lambda s: s.time < since + limit, what="before the time is up"
        )
        await ended(ues, "duration", since)
        await burst.collect()
        burst.require_heard(others[0], until=burst.stop - 2 * t.crossing)
    with t.step("the server ends a call with too few participants"):
        await t.server.set_group(t.group, GroupPolicy(setup="invite", min_participants=len(t.ues)))
        await common.start_call(t, caller, t.listeners)
        await speech.talk(t, caller, others)
        since = t.now
        await others[1].calls.leave()
        await ended(ues[:2], "participants", since)
    with t.step("the server ends a call that has lost its coverage", skippable=True):
        await t.server.set_group(t.group, GroupPolicy(setup="invite", needs_broadcast=True))
        await common.start_call(t, caller, others)
        await speech.talk(t, caller, others)
        since = t.now
        await common.together(t.coverage.set_coverage(ue.name, broadcast=False) for ue in t.ues)
        await ended(ues, "coverage", since)
