"""Getting a bench ready for a procedure, and putting it back afterwards."""

import asyncio
from collections.abc import Coroutine, Iterable
from typing import Any, TypeVar

from testbed.bench import abilities
from testbed.procedures.equipment import Ue
from testbed.procedures.trial import Trial
from testbed.record.profile import Behaviour, GroupPolicy, UserProfile

T = TypeVar("T")

_STAGGER_SECONDS = 0.03  # a cell carries about this many registrations without retransmissions


async def together(work: Iterable[Coroutine[Any, Any, T]]) -> list[T]:
    """Run at once. The first failure cancels the rest, and is raised as it is."""
    tasks = [asyncio.ensure_future(item) for item in work]
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()


async def register(t: Trial, ue: Ue) -> None:
    """Register and log on, and find the MBMS bearer if there is one."""
    since = t.now
    status = await ue.account.register()
    t.check(status == 200, f"{ue} to register and log on", f"status {status}")
    if t.settings.delivery == "broadcast" and t.settings.mbms.activation == "pre-activated":
        await t.indication(ue, "listening-reported", since=since, within=4 * t.patience)


async def affiliate(t: Trial, ue: Ue, group: str) -> None:
    since = t.now
    status = await ue.account.affiliate(group)
    t.check(status == 200, f"{ue} to affiliate to {group}", f"status {status}")
    await t.indication(ue, "affiliation", since=since)


async def affiliate_all(t: Trial) -> None:
    """Every UE that we can control is registered and affiliated to the first group."""

    async def prepare(index: int, ue: Ue) -> None:
        await asyncio.sleep(index * _STAGGER_SECONDS)
        await register(t, ue)
        await affiliate(t, ue, t.group)

    with t.step("register and affiliate"):
        await together(prepare(index, ue) for index, ue in enumerate(t.ues) if ue.can(abilities.Account))


async def start_call(t: Trial, caller: Ue, joiners: list[Ue], group: str | None = None) -> str:
    """Returns the call id, once the joiners are in the call."""
    since = t.now
    status = await caller.calls.call(group or t.group)
    t.check(status == 200, f"the call of {caller} to be accepted", f"status {status}")
    for ue in joiners:
        await t.indication(ue, "call-started", since=since)
    return str((await t.indication(caller, "call-started", since=since)).detail["call"])


async def end_everything(t: Trial) -> None:
    """End every call, and undo whatever a procedure can configure."""
    with t.step("restore the bench"):
        controlled = [ue for ue in t.ues if ue.can(abilities.Calling)]
        if t.bench.offering(abilities.Coverage):
            await together(t.coverage.set_coverage(ue.name) for ue in t.ues)
        if t.bench.offering(abilities.Dispatch):
            await t.server.end_calls()
            await together(t.server.set_group(group, GroupPolicy()) for group in t.groups)
            await together(t.server.set_user(ue.uri, UserProfile()) for ue in t.ues)
        else:
            await together(ue.calls.release_call() for ue in controlled)
        await together(ue.calls.behave(Behaviour()) for ue in controlled)
        await asyncio.sleep(t.patience / 2)
