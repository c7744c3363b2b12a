"""A client's standing with the network: registration, logon and affiliations."""

from collections.abc import Callable

from testbed.mcptt.client.config import ClientConfig
from testbed.mcptt.runtime import Runtime, Timer
from testbed.mcptt.sip.agent import Dialog, Incoming, UserAgent
from testbed.wire import bodies, mcptt_sip
from testbed.wire.bodies import Affiliation, McpttInfo
from testbed.wire.sip import SipMessage, split_address

_EXPIRES = 600_000  # as TS 24.229 has UEs ask
_SERVICE = ("P-Preferred-Service", mcptt_sip.SERVICE)


class Account:
    def __init__(self, runtime: Runtime, config: ClientConfig, agent: UserAgent) -> None:
        self.contact = f"<sip:{config.user}@{agent.host}>{mcptt_sip.FEATURE_TAGS}"
        self.client_id = f"urn:example:{config.user}"
        self.affiliated: set[str] = set()
        self.changed: Callable[[Affiliation], None] = lambda affiliation: None
        self._runtime = runtime
        self._config = config
        self._agent = agent
        self._registration = agent.dialog(f"sip:{config.domain}", self.contact, to=config.uri)
        self._refresh = Timer(runtime, lambda: runtime.spawn(self._register(_EXPIRES)))
        self._subscriptions: dict[str, Dialog] = {}

    async def register(self, password: str | None, token: str | None) -> int:
        self._agent.credentials = self._config.user, password or self._config.password
        try:
            response = await self._register(_EXPIRES)
        finally:
            self._agent.credentials = self._config.user, self._config.password
        if response.ok:
            response = await self._log_on(token or self._config.token, _EXPIRES)
        return response.status

    async def unregister(self) -> None:
        await self._log_on(self._config.token, 0)
        await self._register(0)

    async def subscribe(self, uri: str) -> int:
        if uri in self._subscriptions:
            return 200
        dialog = self._subscriptions[uri] = self._agent.dialog(uri, self.contact)

        async def on_notify(incoming: Incoming) -> None:
            affiliations = bodies.affiliations_of(incoming.request)
            incoming.respond(200)
            if incoming.request.need("Subscription-State").startswith("terminated"):
                self._drop(uri, dialog)
            for affiliation in affiliations:
                self._notified(affiliation)

        dialog.serve({"NOTIFY": on_notify})  # the first may overtake the answer
        response = await self._send_subscribe(dialog, _EXPIRES)
        if not response.ok:
            self._drop(uri, dialog)
        return response.status

    async def unsubscribe(self, uri: str) -> None:
        if dialog := self._subscriptions.pop(uri, None):
            response = await self._send_subscribe(dialog, 0)
            if not response.ok:
                dialog.close()

    async def _send_subscribe(self, dialog: Dialog, expires: int) -> SipMessage:
        accepted = f"{bodies.PIDF}, {bodies.RLMI}, multipart/related"
        headers = [
            ("Event", "presence"),
            ("Expires", str(expires)),
            ("Supported", "eventlist"),
            ("Accept", accepted),
        ]
        return await dialog.request("SUBSCRIBE", [*headers, _SERVICE])

    def _drop(self, uri: str, dialog: Dialog) -> None:
        dialog.close()
        if self._subscriptions.get(uri) is dialog:
            del self._subscriptions[uri]

    def _notified(self, affiliation: Affiliation) -> None:
        if affiliation.status == "affiliating":  # a dispatcher's wish
            self._runtime.spawn(self.subscribe(affiliation.group))
            return
        if affiliation.status == "affiliated":
            self.affiliated.add(affiliation.group)
        else:
            self.affiliated.discard(affiliation.group)
        self._runtime.indicate("affiliation", group=affiliation.group, status=affiliation.status)
        self.changed(affiliation)

    async def _register(self, expires: int) -> SipMessage:
        response = await self._registration.request("REGISTER", [("Expires", str(expires))])
        if response.ok:
            self._refresh.stop()
            granted = split_address(response.get("Contact") or "")[1].get("expires", "")
            if expires:
                self._refresh.start(max(1, int(granted) if granted.isdecimal() else expires) / 2)
        return response

    async def _log_on(self, token: str, expires: int) -> SipMessage:
        info = McpttInfo(access_token=token, client_id=self.client_id)
        headers = [("Event", "poc-settings"), ("Expires", str(expires)), _SERVICE]
        dialog = self._agent.dialog(mcptt_sip.server_uri(self._config.domain))
        response = await dialog.request("PUBLISH", headers, [info.part()])
        if response.ok:  # the server has forgotten the last logon's subscriptions
            for uri, subscription in list(self._subscriptions.items()):
                self._drop(uri, subscription)
            for group in sorted(self.affiliated):
                self._notified(Affiliation(group, "deaffiliating"))
        return response
