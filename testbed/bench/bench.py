"""A topology's nodes with their drivers: started in order, watched, and stopped in reverse."""

import asyncio
import hmac
import logging
import secrets
from collections.abc import Coroutine
from graphlib import TopologicalSorter
from itertools import groupby
from pathlib import Path
from typing import Any, TypeVar

from testbed.bench.driver import Driver, Unsupported, load_driver
from testbed.bench.monitor import Monitor
from testbed.bench.settings import Settings
from testbed.bench.site import Site, Siting
from testbed.bench.topology import Node, Topology
from testbed.record.errors import BenchError
from testbed.record.observation import Address

T = TypeVar("T")
log = logging.getLogger(__name__)


class Bench:
    """Nothing is touched before `up`, so a bench also serves to check a plan and to render files."""

    def __init__(self, topology: Topology, seed: int = 1, folder: Path | None = None) -> None:
        """Each node's configuration and log go under `folder`."""
        self.topology = topology
        self.seed = seed
        self.folder = folder
        self.settings = Settings()
        self.monitor = Monitor()
        self.drivers: dict[str, Driver] = {}
        """Those that the settings call for, in the order they start."""
        self.starts = 0
        self._made: dict[str, Driver] = {}
        self._running: dict[str, object] = {}
        self._secret = secrets.token_bytes(32)
        self._failure: BenchError | None = None
        self._guarded: asyncio.Task[Any] | None = None

    def configure(self, settings: Settings) -> None:
        """Choose the nodes for these settings and work out the values in force. Raises Unsupported."""
        if settings.listeners >= self.topology.ue_count:
            raise Unsupported(f"the topology has {self.topology.ue_count} UEs, and one must talk", "listeners")
        nodes = self.topology.core_nodes() + self.topology.ue_nodes(settings.listeners + 1)
        for node in nodes:
            if node.name not in self._made:
                self._made[node.name] = load_driver(node.spec.driver)(node, self)
        wanted = [self._made[node.name] for node in nodes]
        needs: dict[str, set[str]] = {}
        for driver in wanted:
            needs.setdefault(driver.role, set()).update(driver.after)
        roles = list(TopologicalSorter({role: sorted(after) for role, after in needs.items()}).static_order())
        self.drivers = {d.node.name: d for d in sorted(wanted, key=lambda driver: roles.index(driver.role))}
        self.settings = settings
        for driver in wanted:
            try:
                driver.check(settings)
            except Unsupported as error:
                error.node = error.node or driver.node
                raise
        self.settings = settings.changed({k: v for d in wanted for k, v in d.in_force(settings).items()})

    @property
    def radio_label(self) -> str:
        return next((label for driver in self.drivers.values() if (label := driver.radio_label)), "air")

    @property
    def applied(self) -> frozenset[str]:
        return frozenset().union(*(driver.applies for driver in self.drivers.values()))

    def with_role(self, role: str) -> list[Driver]:
        return [driver for driver in self.drivers.values() if driver.role == role]

    def offering(self, ability: type[T]) -> list[T]:
        offers = (offer for driver in self.drivers.values() for offer in driver.offers)
        return [offer for offer in offers if has_ability(offer, ability)]  # type: ignore[misc]

    def endpoint(self, interface: str) -> Address | None:
        found = (driver.endpoints().get(interface) for driver in self.drivers.values())
        return next((address for address in found if address), None)

    def uri(self, name: str) -> str:
        """Of a UE's user, or of a group."""
        return f"sip:{name}@{self.topology.domain}"

    def secret(self, purpose: str) -> str:
        """32 hexadecimal digits for a credential that the topology leaves out. It lasts for this run."""
        return hmac.digest(self._secret, purpose.encode(), "sha256").hex()[:32]

    def password(self, ue: Node) -> str:
        given = ue.ue and ue.ue.password
        return given.get_secret_value() if given else self.secret(f"password {ue.name}")

    async def site(self, node: Node) -> Site:
        for driver in [self.drivers[node.via]] if node.via else self.with_role("network"):
            for offer in driver.offers:
                if isinstance(offer, Siting):
                    return await offer.site(node)
        raise BenchError(f"node {node.name} has nowhere to run: the topology has no network node")

    async def up(self) -> None:
        """Start every node afresh, but for the lasting ones whose configuration stands."""
        asyncio.get_running_loop().set_exception_handler(self._unexpected)
        self._failure = None
        self.starts += 1
        kept: set[str] = set()
        restarted_roles: set[str] = set()
        for name, driver in self.drivers.items():
            unchanged = driver.lasting and name in self._running and self._running[name] == driver.configuration()
            if unchanged and restarted_roles.isdisjoint(driver.after):
                kept.add(name)
            else:
                restarted_roles.add(driver.role)
        await self._stop([name for name in self._running if name not in kept])
        self._failure = None
        starting = [driver for name, driver in self.drivers.items() if name not in kept]
        for _, drivers in groupby(starting, lambda driver: driver.role):
            await self.guard(_all([self._start(driver) for driver in drivers]))

    async def down(self) -> None:
        await self._stop(list(self._running))

    def fail(self, error: BenchError) -> None:
        """For a driver that finds its node dead: whatever runs under `guard` ends with this error."""
        if self._failure is None:
            self._failure = error
            if self._guarded:
                self._guarded.cancel()

    async def guard(self, work: Coroutine[Any, Any, T]) -> T:
        """Run `work`, but no longer than the bench is sound."""
        task = asyncio.ensure_future(work)
        self._guarded = task
        if self._failure:
            task.cancel()
        try:
            return await task
        except asyncio.CancelledError:
            current = asyncio.current_task()
            if self._failure and not (current and current.cancelling()):
                raise self._failure from None
            raise
        finally:
            self._guarded = None

    async def _start(self, driver: Driver) -> None:
        self._running[driver.node.name] = driver.configuration() if driver.lasting else None
        if self.folder:
            for name, text in driver.render().items():
                path = self.folder / driver.node.name / name
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_text(text, encoding="utf-8")
        await driver.start()

    async def _stop(self, names: list[str]) -> None:
        for _, drivers in groupby((self._made[name] for name in reversed(names)), lambda driver: driver.role):
            await asyncio.gather(*map(self._stop_one, drivers))

    async def _stop_one(self, driver: Driver) -> None:
        try:
            await driver.stop()
        except Exception:  # the nodes after it must still be stopped
            log.exception("node %s did not stop cleanly", driver.node.name)
        driver.offers = []
        del self._running[driver.node.name]

    def _unexpected(self, loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        error = context.get("exception")
        log.error("%s", context["message"], exc_info=error)
        if error:
            self.fail(error if isinstance(error, BenchError) else BenchError(f"a node crashed: {error!r}"))


_abilities: dict[tuple[type, type], bool] = {}


def has_ability(offer: object, ability: type) -> bool:
    # Checking against a Protocol is slow, and a large bench does it thousands of times a trial.
    key = type(offer), ability
    if key not in _abilities:
        _abilities[key] = isinstance(offer, ability)
    return _abilities[key]


async def _all(work: list[Coroutine[Any, Any, None]]) -> None:
    """Run together. The first failure cancels the rest."""
    try:
        async with asyncio.TaskGroup() as group:
            for item in work:
                group.create_task(item)
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None
