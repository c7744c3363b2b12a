"""The daemons' JSON pages, as far as we read them."""

import http.client
import itertools
from typing import ClassVar, Generic, TypeVar

from pydantic import BaseModel, PositiveInt, ValidationError

from testbed.record.errors import BenchError

from .files import HTTP_PORT, inner, program_of

_HTTP_SECONDS = 5


class Item(BaseModel):
    daemon: ClassVar[str]
    page: ClassVar[str]


class _S1(BaseModel):
    setup_success: bool


class Enb(Item):
    daemon, page = "mme", "enb-info"
    s1: _S1


class Ue(Item):
    daemon, page = "mme", "ue-info"
    supi: str = ""
    """A UE that attaches by an old GUTI is known before its IMSI is."""
    cm_state: str = ""


class _Session(BaseModel):
    qos_flows: list[object] = []


class Sessions(Item):
    """Those of one UE."""

    daemon, page = "smf", "pdu-info"
    pdu: list[_Session] = []


Kind = TypeVar("Kind", bound=Item)


class _Pager(BaseModel):
    page_size: PositiveInt


class _Page(BaseModel, Generic[Kind]):
    items: list[Kind]
    pager: _Pager


def parse_page(kind: type[Kind], body: bytes) -> tuple[list[Kind], bool]:
    """Its items, and whether it is the last."""
    try:
        page = _Page[kind].model_validate_json(body)  # type: ignore[valid-type]
    except ValidationError as error:
        first = error.errors()[0]
        raise _failure(kind, ": ".join(map(str, [*first["loc"], first["msg"]]))) from None
    return page.items, len(page.items) < page.pager.page_size


def fetch(kind: type[Kind]) -> list[Kind]:
    """From every page. It blocks."""
    found: list[Kind] = []
    for number in itertools.count():
        connection = http.client.HTTPConnection(inner(kind.daemon), HTTP_PORT, timeout=_HTTP_SECONDS)
        try:
            connection.request("GET", f"/{kind.page}?page={number}")
            items, is_last = parse_page(kind, connection.getresponse().read())
        except (OSError, http.client.HTTPException) as error:
            raise _failure(kind, repr(error)) from None
        finally:
            connection.close()
        found += items
        if is_last:
            break
    return found


def _failure(kind: type[Item], why: str) -> BenchError:
    return BenchError(f"{program_of(kind.daemon)} did not give its page /{kind.page}: {why}")
