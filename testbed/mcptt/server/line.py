"""What joins a user to a call: a session of its own, or its share of a pre-established one."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from testbed.mcptt.media.session import MediaSession
from testbed.mcptt.server.directory import User
from testbed.mcptt.server.participating import Leg


class Invitation(NamedTuple):
    """What a called user is told."""

    call_id: str
    group: str
    caller: str | None
    priority: int
    ssrc: int


class Line(Protocol):
    user: User
    media: MediaSession
    closed: bool
    on_bye: Callable[[str], None]
    """Takes the reason, when the UE ends it."""

    @property
    def floor_priority(self) -> int: ...

    async def invite(self, invitation: Invitation, ringing: Callable[[], None]) -> bool:
        """Call the user. If it does not join, the line has been closed."""

    def cancel(self) -> None:
        """Withdraw the invitation. It may be accepted all the same."""

    def bind(self, leg: Leg) -> None:
        """Send what comes from the UE to this leg."""

    async def reinvite(self, active: bool) -> bool: ...

    def hang_up(self, reason: str) -> None: ...
