"""Setting up a group call (group-call 2.3 and 2.5)."""

import asyncio

from testbed.bench.abilities import Calling, Dispatch, PushToTalk
from testbed.procedures import common, speech
from testbed.procedures.equipment import Ue
from testbed.procedures.procedure import BROADCAST, UNICAST, procedure
from testbed.procedures.seen import Seen
from testbed.procedures.signalling import call_id_in, exchange, is_initial
from testbed.procedures.trial import Trial
from testbed.record.profile import Behaviour, GroupPolicy, UserProfile
from testbed.wire import mbms_control, session_control
from testbed.wire.bodies import Progress, resources_of
from testbed.wire.sip import parse_uri


async def _way_called(t: Trial, ue: Ue, call_id: str, since: float) -> str:
    """The title of the message that called the UE into this call."""

    def names_call(seen: Seen) -> bool:
        if seen.title == "INVITE":
            return call_id_in(t, seen) == call_id
        if seen.title == "Connect":
            return (seen.control[session_control.SESSION_IDENTITY] or "").endswith(f"callid={call_id}")
        return seen.control[mbms_control.CALL_ID] == call_id

    titles = "INVITE", "Connect", "Broadcast Setup"
    return (
        await t.expect(ue, *titles, since=since, direction="in", where=names_call, what=f"for call {call_id}")
    ).title


async def _request_and_call_id(t: Trial, caller: Ue, since: float) -> str:
    if t.settings.session == "pre-established":
        with t.step("REFER names the group"):
            listed = resources_of((await exchange(t, caller, "REFER", "out", since)).request.sip)
            t.check(listed and parse_uri(listed[0]).identity == t.group, f"{t.group} in the list", listed)
        with t.step("the server returns the call id"):
            connect = (await t.expect(caller, "Connect", since=since, direction="in")).control
            identity = connect[session_control.SESSION_IDENTITY] or ""
            t.check("callid" in parse_uri(identity).parameters, "a call id in Connect", identity)
            return parse_uri(identity).parameters["callid"]
    with t.step("INVITE goes to the group URI"):
        invite = await exchange(t, caller, "INVITE", "out", since, is_initial)
        t.check(invite.request.sip.uri == t.group, f"INVITE to {t.group}", invite.request.sip.uri)
    with t.step("the server returns the call id"):
        return call_id_in(t, invite.response)


async def _is_not_called(t: Trial, ue: Ue, witness: Ue) -> None:
    since = t.now
    await common.start_call(t, t.talker, [witness])
    await asyncio.sleep(2 * t.crossing)
    await t.expect_none(ue, "INVITE", "Connect", since=since, direction="in")
    t.check(not t.indications(ue, "call-started", since=since), f"{ue} to stay out of the call", "it join")
    await common.end_call(t, t.talker, [witness])


@procedure(
    "group-call-setup",
    clause="group-call 2.5",
    needs=(Calling, PushToTalk),
    kpis=("e2e_access_time", "mouth_to_ear", "front_clipping"),
    listeners=2,
    seconds=8,
)
async def group_call_setup(t: Trial) -> None:
    """A press starts a call. Affiliated UEs in the area are called, by broadcast or unicast, and hear the caller."""
    caller, (odd, witness), since = t.talker, t.listeners[:2], t.now
    broadcast = t.settings.delivery == "broadcast" and t.settings.mbms.setup == "broadcast"
    unicast = "Connect" if t.settings.session == "pre-established" else "INVITE"
    bearer_wait = t.settings.radio.mcch_modification_ms / 1000 * (t.settings.mbms.activation == "on-demand")
    await speech.start_recording(t.listeners)
    with t.step("a press starts a call and wins the floor"):
        grant = await speech.take_floor(t, caller, t.group, within=2 * t.patience + bearer_wait)
        t.measure("e2e_access_time", grant.ms)
    with t.step("all hear the caller"):
        hearings = await speech.say_and_release(t, caller, t.listeners, t.clips[0])
        speech.measure_hearing(t, hearings)
        speech.require_heard(hearings)
    call_id = await _request_and_call_id(t, caller, since)
    with t.step("each UE is called, by broadcast where it can be"):
        for ue in (odd, witness):
            way, expected = await _way_called(t, ue, call_id, since), "Broadcast Setup" if broadcast else unicast
            t.check(way == expected, f"{ue} to be called by {expected}", way)
        await common.end_call(t, caller, t.listeners)
    if broadcast:
        with t.step("a UE outside broadcast coverage is called by unicast", skippable=True):
            await common.leave_broadcast_coverage(t, odd)
            since = t.now
            way = await _way_called(t, odd, await common.start_call(t, caller, [odd, witness]), since)
            t.check(way == unicast, f"{odd} to be called by {unicast}", way)
            await common.end_call(t, caller, [odd, witness])
    with t.step("a UE that is not affiliated is not called"):
        await odd.account.deaffiliate(t.group)
        await _is_not_called(t, odd, witness)
        await common.affiliate(t, odd, t.group)
    with t.step("a UE outside the area is not called", skippable=True):
        await t.server.set_group(t.group, GroupPolicy(area=1))
        await t.server.set_user(odd.uri, UserProfile(area=2))
        await asyncio.sleep(2 * t.crossing)
        await _is_not_called(t, odd, witness)


@procedure(
    "unicast-call-setup",
    clause="group-call 2.3",
    needs=(Calling,),
    listeners=2,
    settings=UNICAST,
    seconds=7,
)
async def unicast_call_setup(t: Trial) -> None:
    """An INVITE to each UE, naming the call and the caller unless hidden, answered automatically or by hand."""
    caller, (automatic, manual), since = t.talker, t.listeners[:2], t.now
    await manual.calls.behave(Behaviour(answer="manual"))
    with t.step("each UE gets an INVITE"):
        call_id = await common.start_call(t, caller, [])
        invites = [await t.expect(ue, "INVITE", since=since, direction="in") for ue in (automatic, manual)]
    with t.step("Referred-By names the caller"):
        for invite in invites:
            named = invite.sip.address("Referred-By")
            t.check(named and named.identity == caller.uri, f"Referred-By: {caller.uri}", invite.sip.get("Referred-By"))
    with t.step("Contact holds the call id"):
        for invite in invites:
            t.check(call_id_in(t, invite) == call_id, f"call id {call_id}", invite.sip.get("Contact"))
    with t.step("an automatic answer needs no user"):
        await exchange(t, automatic, "INVITE", "in", since)
    with t.step("a manual answer waits for the user"):
        await t.expect(manual, "180 INVITE", since=since, direction="out")
        await asyncio.sleep(2 * t.crossing)
        await t.expect_none(manual, "200 INVITE", since=since, direction="out", what="before the user answers")
        await manual.calls.answer()
        await exchange(t, manual, "INVITE", "in", since)
        await asyncio.sleep(2 * t.crossing)
    with t.step("both hear the caller"):
        await speech.talk(t, caller, [automatic, manual])
    with t.step("a hidden caller is not named"):
        await common.end_call(t, caller, [automatic, manual])
        await caller.calls.behave(Behaviour(hidden=True))
        since = t.now
        await common.start_call(t, caller, [automatic])
        await speech.talk(t, caller, [automatic])
        name = caller.uri.encode()
        await t.expect_none(
            automatic, since=since, where=lambda s: name in s.observation.payload, what=f"naming {caller}"
        )


@procedure(
    "acknowledged-call-setup",
    clause="group-call 2.3, 2.5",
    needs=(Calling, Dispatch),
    listeners=2,
    settings=BROADCAST,
    seconds=6,
)
async def acknowledged_call_setup(t: Trial) -> None:
    """A UE that must acknowledge gets an INVITE even in broadcast coverage, and the caller is told of progress."""
    caller, (required, other), since = t.talker, t.listeners[:2], t.now
    await t.server.set_group(t.group, GroupPolicy(setup="broadcast"))
    await t.server.set_user(required.uri, UserProfile(acknowledges=True))
    await required.calls.behave(Behaviour(answer="manual"))
    calling = t.meanwhile(caller.calls.call(t.group))
    with t.step("the UE that must acknowledge gets an INVITE, though it has the broadcast"):
        await t.expect(required, "Broadcast Setup", since=since, direction="in")
        await t.expect(required, "INVITE", since=since, direction="in")
    with t.step("the caller gets 183 with the progress"):
        progress = Progress.of((await t.expect(caller, "183 INVITE", since=since, direction="in")).sip)
        t.check(progress == Progress(1, 0), "one invited and none acknowledged", progress)
    with t.step("the caller gets 200 only after the acknowledgement"):
        await asyncio.sleep(2 * t.crossing)
        await t.expect_none(caller, "200 INVITE", since=since, what="before the acknowledgement")
        await required.calls.answer()
        await exchange(t, caller, "INVITE", "out", since)
        await calling
    with t.step("other UEs get no INVITE"):
        await t.expect_none(other, "INVITE", since=since)
    with t.step("all hear the caller"):
        await speech.talk(t, caller, [required, other])
