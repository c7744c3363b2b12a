"""A procedure's handles on the bench. Asking one for an ability that it lacks skips the step."""

from typing import Any

from testbed.bench import abilities
from testbed.bench.bench import Bench, has_ability
from testbed.bench.driver import Driver
from testbed.record.errors import MissingAbility


class Ue:
    def __init__(self, bench: Bench, driver: Driver) -> None:
        self.name = driver.node.name
        """Also the name of its tap."""
        self.uri = bench.uri(self.name)
        self._driver = driver

    def __repr__(self) -> str:
        return self.name

    def can(self, ability: type) -> bool:
        return any(has_ability(offer, ability) for offer in self._driver.offers)

    def _use(self, ability: type) -> Any:
        offer = next((offer for offer in self._driver.offers if has_ability(offer, ability)), None)
        if offer is None:
            raise MissingAbility(f"{self.name} lacks the ability {ability.__name__}")
        return offer

    @property
    def ptt(self) -> abilities.PushToTalk:
        ptt: abilities.PushToTalk = self._use(abilities.PushToTalk)
        return ptt

    @property
    def microphone(self) -> abilities.Microphone:
        microphone: abilities.Microphone = self._use(abilities.Microphone)
        return microphone

    @property
    def speaker(self) -> abilities.Speaker:
        speaker: abilities.Speaker = self._use(abilities.Speaker)
        return speaker

    @property
    def account(self) -> abilities.Account:
        account: abilities.Account = self._use(abilities.Account)
        return account

    @property
    def calls(self) -> abilities.Calling:
        calls: abilities.Calling = self._use(abilities.Calling)
        return calls

    @property
    def reception(self) -> abilities.BroadcastReception:
        reception: abilities.BroadcastReception = self._use(abilities.BroadcastReception)
        return reception


def require(bench: Bench, ability: Any) -> Any:
    """The first node's offer of an ability."""
    offers = bench.offering(ability)
    if not offers:
        raise MissingAbility(f"no node of the bench has the ability {ability.__name__}")
    return offers[0]
