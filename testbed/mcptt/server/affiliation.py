"""Affiliation by SUBSCRIBE, to one group or to the RFC 4662 list of all a user's groups."""

import asyncio
from dataclasses import dataclass, field

from testbed.mcptt.runtime import Timer
from testbed.mcptt.server.calls import Calls
from testbed.mcptt.server.directory import Group, User
from testbed.mcptt.server.services import Services
from testbed.mcptt.sip.agent import Dialog, Incoming, Refusal
from testbed.wire import bodies, mcptt_sip
from testbed.wire.bodies import Affiliation
from testbed.wire.sip import parse_number, parse_uri

_LONGEST = 600_000


@dataclass(eq=False)
class _Subscription:
    user: User
    groups: list[Group]
    dialog: Dialog
    is_list: bool
    expiry: Timer = field(init=False)
    expires: int = 0
    version: int = 0
    sending: asyncio.Lock = field(default_factory=asyncio.Lock)


class Affiliations:
    def __init__(self, services: Services, calls: Calls) -> None:
        self._services = services
        self._calls = calls
        self._list_uri = mcptt_sip.group_list_uri(services.config.domain)
        self._subscriptions: dict[User, list[_Subscription]] = {}
        self._wanted: dict[User, list[Group]] = {}
        calls.changed = self._group_changed

    async def on_subscribe(self, incoming: Incoming) -> None:
        directory, request = self._services.directory, incoming.request
        user = directory.sender(request)
        if request.get("Event") != "presence":
            raise Refusal(489)
        target = parse_uri(request.uri).identity
        is_list = target == self._list_uri
        if is_list:
            groups = [group for group in directory.groups.values() if user.uri in group.members]
        else:
            groups = [directory.group_of(user, target)]
        expires = _expiry_asked(incoming)
        subscription = _Subscription(user, groups, incoming.dialog(f"<sip:mcptt@{self._services.agent.host}>"), is_list)
        subscription.expiry = Timer(self._services.runtime, lambda: self._end(subscription))

        async def on_refresh(incoming: Incoming) -> None:
            self._accept(subscription, incoming, _expiry_asked(incoming))

        subscription.dialog.serve({"SUBSCRIBE": on_refresh})
        self._subscriptions.setdefault(user, []).append(subscription)
        self._accept(subscription, incoming, expires)

    def request(self, user: User, group: Group) -> None:
        """A dispatcher wants the user in the group. The UE is told on a subscription that it has."""
        self._wanted.setdefault(user, []).append(group)
        for subscription in self._subscriptions.get(user, [])[:1]:
            self._notify(subscription)

    def withdraw(self, user: User, group: Group | None = None) -> None:
        """End a user's affiliation to one group, or to all."""
        for subscription in list(self._subscriptions.get(user, [])):
            if group is None or subscription.groups == [group]:
                self._end(subscription)
            elif group in subscription.groups:
                subscription.groups.remove(group)
                self._notify(subscription, [group])
        self._update(user)

    def forget(self, user: User) -> None:
        """The user has logged on afresh or off, so its dialogs are gone."""
        for subscription in self._subscriptions.pop(user, []):
            subscription.expiry.stop()
            subscription.dialog.close()
        self._wanted.pop(user, None)
        self._update(user)

    def _accept(self, subscription: _Subscription, incoming: Incoming, expires: int) -> None:
        assert subscription.dialog.contact
        headers = [("Contact", subscription.dialog.contact), ("Expires", str(expires))]
        incoming.respond(200, headers + [("Require", "eventlist")] * subscription.is_list)
        subscription.expires = expires
        if expires:
            subscription.expiry.start(expires)
            self._update(subscription.user)
            self._notify(subscription)
        else:
            self._end(subscription)

    def _end(self, subscription: _Subscription) -> None:
        self._subscriptions[subscription.user].remove(subscription)
        subscription.expiry.stop()
        subscription.dialog.close()
        ended, subscription.groups, subscription.expires = subscription.groups, [], 0
        self._update(subscription.user)
        self._notify(subscription, ended)

    def _update(self, user: User) -> None:
        now = {group for subscription in self._subscriptions.get(user, []) for group in subscription.groups}
        self._wanted[user] = [group for group in self._wanted.get(user, []) if group not in now]
        for group in self._services.directory.groups.values():
            if group in now and user.uri not in group.affiliated:
                group.affiliated.add(user.uri)
                for call in self._calls.of_group(group):
                    call.late_entry(user)
            elif group not in now and user.uri in group.affiliated:
                group.affiliated.remove(user.uri)
                for call in self._calls.of_group(group):
                    call.expel(user)

    def _group_changed(self, group: Group) -> None:
        for user in group.members.values():
            for subscription in self._subscriptions.get(user, []):
                if group in subscription.groups:
                    self._notify(subscription)

    def _standing(self, group: Group) -> Affiliation:
        call = next((call for call in self._calls.of_group(group) if call.permanent), None)
        return Affiliation(group.uri, "affiliated", call.id if call else None, call is not None)

    def _notify(self, subscription: _Subscription, ended: list[Group] | None = None) -> None:
        user = subscription.user
        entries = [self._standing(group) for group in subscription.groups]
        entries += [Affiliation(group.uri, "deaffiliating") for group in ended or []]
        entries += [Affiliation(group.uri, "affiliating") for group in self._wanted.get(user, [])]
        state = f"active;expires={subscription.expires}" if subscription.expires else "terminated"
        headers = [("Event", "presence"), ("Subscription-State", state)]
        if subscription.is_list:
            documents = {entry.group: bodies.presence(user.uri, [entry]) for entry in entries}
            parts = bodies.resource_list_notification(self._list_uri, subscription.version, documents)
            headers.append(("Require", "eventlist"))
        else:
            parts = [bodies.presence(user.uri, entries)]
        subscription.version += 1

        async def send() -> None:
            async with subscription.sending:
                await subscription.dialog.request("NOTIFY", headers, parts, related=subscription.is_list)

        self._services.runtime.spawn(send())


def _expiry_asked(incoming: Incoming) -> int:
    return min(parse_number(incoming.request.get("Expires") or "3600", "Expires"), _LONGEST)
