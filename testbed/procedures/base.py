"""Registration and floor control."""

import asyncio
from itertools import combinations

from testbed.bench.abilities import Account, Calling, Dispatch, PushToTalk
from testbed.procedures import common, speech
from testbed.procedures.burst import Burst
from testbed.procedures.equipment import Ue
from testbed.procedures.procedure import procedure
from testbed.procedures.signalling import answers, exchange
from testbed.procedures.trial import Trial
from testbed.record.profile import GroupPolicy, UserProfile
from testbed.wire import floor
from testbed.wire.bodies import McpttInfo
from testbed.wire.floor import DenyCause, RevokeCause

_TALK_LIMIT_SECONDS = 2


@procedure(
    "registration",
    clause="pre-established-session 10.4a.2.1",
    needs=(Account,),
    seconds=1,
    prepare=common.nothing,
    restore=common.nothing,
)
async def registration(t: Trial) -> None:
    """SIP registration with digest, then MCPTT logon. Wrong credentials are refused."""
    ue, since = t.talker, t.now
    await ue.account.register()
    with t.step("the SIP core challenges REGISTER"):
        first = await t.expect(ue, "REGISTER", since=since, direction="out")
        answer = await t.expect(ue, since=since, where=lambda s: answers(s, first) and s.sip.status >= 200)
        challenge = answer.sip.get("WWW-Authenticate") or ""
        t.check(
            answer.sip.status == 401 and challenge.startswith("Digest"), "401 with a digest challenge", answer.title
        )
    with t.step("REGISTER with digest is accepted"):
        registered = await exchange(t, ue, "REGISTER", "out", since)
        t.check(registered.request.sip.get("Authorization"), "an Authorization header", "none")
    with t.step("the UE logs on after registering"):
        logon = await exchange(t, ue, "PUBLISH", "out", registered.response.time)
        t.check(McpttInfo.of(logon.request.sip).access_token, "an access token in the logon", "none")
    await ue.account.unregister()
    with t.step("a wrong password is refused"):
        since = t.now
        await ue.account.register(password="not-the-password")
        refusal = await exchange(t, ue, "REGISTER", "out", since, status=None)
        t.check(refusal.status in (401, 403), "401 or 403", refusal.response.title)
    with t.step("a wrong access token is refused"):
        since = t.now
        await ue.account.register(token="not-the-token")
        await exchange(t, ue, "PUBLISH", "out", since, status=403)
    await ue.account.unregister()
    await asyncio.sleep(2 * t.crossing)


@procedure(
    "floor-control",
    clause="TS 24.380 6",
    needs=(PushToTalk, Calling, Dispatch),
    kpis=("access_time",),
    listeners=2,
    settings={"delivery": "unicast"},
    seconds=16,
)
async def floor_control(t: Trial) -> None:
    """Granting, queueing, denying and revoking the floor, with never two talkers at once."""
    first, second, chief = t.ues[:3]
    await t.server.set_user(chief.uri, UserProfile(floor_priority=10, pre_emptive=True))
    with t.step("a call starts"):
        await common.start_call(t, first, [second, chief])
    await _grant_and_release(t, first, second)
    await _queue(t, first, second, chief)
    await _pre_empt(t, first, second, chief)
    with t.step("a call without queueing starts"):
        await common.end_call(t, first, [second, chief])
        await t.server.set_group(
            t.group, GroupPolicy(queueing=False, talk_limit_s=_TALK_LIMIT_SECONDS + 4 * t.crossing)
        )
        await common.start_call(t, first, [second, chief])
    await _deny_and_time_out(t, first, second)
    with t.step("there were never two talkers at once"):
        spans = [(ue, span) for ue in (first, second, chief) for span in await _permitted_spans(t, ue)]
        for (one, (began, ended)), (other, (also_began, also_ended)) in combinations(spans, 2):
            overlap = min(ended, also_ended) - max(began, also_began)
            t.check(overlap <= 0, "one talker at a time", f"{one} and {other} both with the floor")


async def _grant_and_release(t: Trial, talker: Ue, listener: Ue) -> None:
    since = t.now
    await speech.start_recording([listener])
    with t.step("Floor Request is answered with Floor Granted"):
        grant = await speech.take_floor(t, talker)
        request = await t.expect(talker, "Floor Request", since=since, direction="out")
        await t.expect(talker, "Floor Granted", since=request.time, direction="in")
        t.measure("access_time", grant.ms)
    with t.step("the talker is heard"):
        speech.require_heard(await speech.say_and_release(t, talker, [listener], t.clips[0]))
    with t.step("the others get Floor Taken, naming the talker"):
        named = (await t.expect(listener, "Floor Taken", since=since, direction="in")).control[floor.GRANTED_PARTY]
        t.check(named == talker.uri, f"Floor Taken to name {talker.uri}", named)
    with t.step("Floor Release is followed by Floor Idle"):
        release = await t.expect(talker, "Floor Release", since=since, direction="out")
        for ue in (talker, listener):
            await t.expect(ue, "Floor Idle", since=release.time, direction="in")


async def _queue(t: Trial, talker: Ue, waiter: Ue, listener: Ue) -> None:
    with t.step("a second request is queued"):
        burst = Burst(t, talker, [])
        await burst.begin()
        since = t.now
        await waiter.ptt.press()
        info = await t.expect(waiter, "Floor Queue Position Info", since=since, direction="in")
        place = info.control[floor.QUEUE_INFO]
        t.check(place and place[0] == 1, "the first place in the queue", f"position and priority {place}")
        await asyncio.sleep(2 * t.crossing)
    with t.step("the queued request is granted when the talker releases"):
        await burst.end()
        await t.expect(waiter, "Floor Granted", since=since, direction="in")
        permit = await t.indication(waiter, "permit", since=since)
        t.note(queued_access_ms=round(1000 * (permit.time - since), 3))
        await _heard_after_handover(t, waiter, listener)


async def _pre_empt(t: Trial, talker: Ue, listener: Ue, chief: Ue) -> None:
    with t.step("a pre-emptive request revokes the talker"):
        burst = Burst(t, talker, [])
        await burst.begin()
        await asyncio.sleep(t.crossing)
        since = t.now
        await chief.ptt.press()
        await _revoked(t, talker, RevokeCause.PRE_EMPTED, since)
        await burst.collect()
    with t.step("the pre-empting user is granted the floor"):
        await t.expect(chief, "Floor Granted", since=since, direction="in")
        await t.indication(chief, "permit", since=since)
        await _heard_after_handover(t, chief, listener)


async def _deny_and_time_out(t: Trial, talker: Ue, other: Ue) -> None:
    with t.step("a second request is denied"):
        burst = Burst(t, talker, [other])
        await burst.begin()
        since = t.now
        await other.ptt.press()
        cause = (await t.expect(other, "Floor Deny", since=since, direction="in")).control[floor.REJECT_CAUSE]
        t.check(cause == DenyCause.ANOTHER_CLIENT_TALKS, "Floor Deny with cause 1", f"cause {cause}")
    with t.step("the talk-time limit revokes the talker"):
        revoked_at = await _revoked(t, talker, RevokeCause.TOO_LONG, since, _TALK_LIMIT_SECONDS + 2 * t.patience)
        await t.expect(other, "Floor Idle", since=revoked_at, direction="in")
        await burst.collect()
        burst.require_heard(other)


async def _heard_after_handover(t: Trial, talker: Ue, listener: Ue) -> None:
    await asyncio.sleep(t.crossing)  # the last talker's speech is still playing out
    await speech.start_recording([listener])
    speech.require_heard(await speech.say_and_release(t, talker, [listener], t.clips[0]))


async def _revoked(t: Trial, talker: Ue, cause: RevokeCause, since: float, within: float | None = None) -> float:
    revoke = await t.expect(talker, "Floor Revoke", since=since, direction="in", within=within)
    given = revoke.control[floor.REJECT_CAUSE]
    t.check(given == cause, f"Floor Revoke with cause {cause.value}", f"cause {given}")
    await t.expect(talker, "Floor Release", since=revoke.time, direction="out")
    return revoke.time


async def _permitted_spans(t: Trial, ue: Ue) -> list[tuple[float, float]]:
    """From each Floor Granted until the UE releases or is revoked."""
    spans: list[tuple[float, float]] = []
    began, asking = None, False
    titles = "Floor Request", "Floor Granted", "Floor Release", "Floor Revoke"
    for seen in await t.seen(ue, *titles, since=t.record.start):
        if seen.title == "Floor Request":
            asking = True
        elif seen.title == "Floor Granted":
            began = seen.time if began is None and asking else began
        else:
            spans += [] if began is None else [(began, seen.time)]
            began, asking = None, False
    return spans if began is None else [*spans, (began, t.now)]
