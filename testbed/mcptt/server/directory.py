"""The users and groups that the server knows, and their state."""

import hmac
from dataclasses import dataclass, field

from testbed.mcptt.server.config import ServerConfig
from testbed.mcptt.sip.agent import Refusal
from testbed.record.profile import GroupPolicy, UserProfile
from testbed.wire import mcptt_sip
from testbed.wire.bodies import McpttInfo
from testbed.wire.sip import SipMessage


@dataclass(eq=False)
class User:
    uri: str
    profile: UserProfile = field(default_factory=UserProfile)
    logged_on: bool = False
    listening: bool = False
    """It has reported that it receives the MBMS bearer."""


@dataclass(eq=False)
class Group:
    uri: str
    members: dict[str, User]
    policy: GroupPolicy = field(default_factory=GroupPolicy)
    affiliated: set[str] = field(default_factory=set)

    def reachable(self, policy: GroupPolicy) -> list[User]:
        """Those to be called, always in the same order."""
        return [user for user in self.members.values() if self.reaches(user, policy)]

    def reaches(self, user: User, policy: GroupPolicy) -> bool:
        return user.uri in self.affiliated and policy.area in (None, user.profile.area)


class Directory:
    def __init__(self, config: ServerConfig) -> None:
        self.users = {uri: User(uri) for uri in config.tokens}
        self.groups = {
            uri: Group(uri, {member: self.users[member] for member in members})
            for uri, members in config.groups.items()
        }
        self._config = config

    def refusal(self, status: int, warning: str) -> Refusal:
        return Refusal(status, mcptt_sip.warning(self._config.domain, warning))

    def authenticate(self, request: SipMessage) -> User:
        """The sender of a logon, if its access token is right."""
        uri = _sender(request)
        token = McpttInfo.of(request).access_token or ""
        if uri not in self.users or not hmac.compare_digest(token.encode(), self._config.tokens[uri].encode()):
            raise self.refusal(403, mcptt_sip.NOT_AUTHORISED)
        return self.users[uri]

    def sender(self, request: SipMessage) -> User:
        user = self.users.get(_sender(request))
        if user is None or not user.logged_on:
            raise self.refusal(403, mcptt_sip.NOT_AUTHORISED)
        return user

    def group_of(self, user: User, uri: str) -> Group:
        group = self.groups.get(uri)
        if group is None:
            raise self.refusal(404, mcptt_sip.NO_SUCH_GROUP)
        if user.uri not in group.members:
            raise self.refusal(403, mcptt_sip.NOT_A_MEMBER)
        return group


def _sender(request: SipMessage) -> str:
    return request.identity("P-Asserted-Identity" if request.get("P-Asserted-Identity") else "From")
