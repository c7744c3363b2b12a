"""A site in an agent, and the stand-ins through which its parts are used."""

import re
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import cache
from typing import Any, Literal, cast

from testbed.bench.abilities import Tapping
from testbed.bench.agent.connection import Connection
from testbed.bench.checks import port_free, require
from testbed.bench.hosts.host import Host
from testbed.bench.hosts.wall import wall_timeout
from testbed.bench.site import PartSpec
from testbed.record.errors import BenchError

TIME_ARGUMENTS = frozenset({"at", "start", "end", "since", "until"})
"""A part's parameters of these names are times on the bench's clock, and reach it on its host's."""
TIME_RESULTS = frozenset({"speak"})
_STOP_SECONDS = 10
_PORT_TAKEN = re.compile(r"(UDP|TCP) port (\d+) of (\S+): Address already in use")

Methods = tuple[tuple[str, tuple[str, ...]], ...]
"""Names, each with its parameters."""
_TAPPING: Methods = tuple((name, ()) for name in vars(Tapping) if not name.startswith("_"))


class _StandIn:
    def __init__(self, connection: Connection, part: int, side: str) -> None:
        self._connection = connection
        self._target = {"part": part, "side": side}


def _forwarder(method: str, parameters: tuple[str, ...]) -> Callable[..., Awaitable[Any]]:
    async def forward(self: _StandIn, *arguments: Any, **named: Any) -> Any:
        clock = self._connection.clock

        def converted(name: str | None, value: Any) -> Any:
            return clock.theirs(value) if name in TIME_ARGUMENTS and type(value) in (float, int) else value

        names = iter(parameters)
        result = await self._connection.ask(
            "call",
            **self._target,
            method=method,
            arguments=[converted(next(names, None), value) for value in arguments] if not clock.shared else arguments,
            named={name: converted(name, value) for name, value in named.items()} if not clock.shared else named,
        )
        return clock.ours(result) if method in TIME_RESULTS else clock.localise(result)

    return forward


@cache
def _stand_in(name: str, methods: Methods) -> type[_StandIn]:
    """A class for each kind of part, since abilities are looked up by class."""
    return type(name, (_StandIn,), {method: _forwarder(method, parameters) for method, parameters in methods})


class RemotePlacement:
    def __init__(self, connection: Connection, number: int, spec: PartSpec, methods: Methods) -> None:
        self.part: Any = _stand_in(spec.factory.rpartition(":")[2], methods)(connection, number, "part")
        self.tapping = cast(Tapping, _stand_in("Tapping", _TAPPING)(connection, number, "tapping"))
        self._connection = connection
        self._number = number

    async def stop(self) -> None:
        connection = self._connection
        if self._number in connection.parts:
            connection.parts.remove(self._number)
            with suppress(BenchError, TimeoutError):
                async with wall_timeout(_STOP_SECONDS):
                    await connection.ask("stop", part=self._number)
                return
            # Who knows what it still holds?
            if connection.sound and connection.parts:
                connection.process.fail("a part of its agent did not stop")
            await connection.close()


class RemoteSite:
    def __init__(self, host: Host, stack: dict[str, Any], connect: Callable[[], Awaitable[Connection]]) -> None:
        self.host = host
        self.address: str = stack["address"]
        self._stack = stack
        self._connect = connect

    async def warm(self) -> None:
        await self._connect()

    async def place(self, spec: PartSpec) -> RemotePlacement:
        connection = await self._connect()
        number = next(connection.numbers)
        connection.parts.add(number)
        try:
            methods = await connection.ask("place", part=number, spec=spec, stack=self._stack)
        except BaseException as error:
            # It may have started just as we gave up.
            connection.parts.discard(number)
            connection.tell("stop", part=number)
            if taken := _PORT_TAKEN.search(str(error)):
                protocol: Literal["udp", "tcp"] = "udp" if taken[1] == "UDP" else "tcp"
                holder = await port_free(self.host, protocol, taken[3], int(taken[2]))
                require([holder._replace(what=f"node {connection.node.name}: {holder.what}")])
            raise
        return RemotePlacement(connection, number, spec, tuple((name, tuple(p)) for name, p in methods.items()))
