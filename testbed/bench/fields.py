"""Value types for topologies and campaigns. Files are read as text, so these decide what a value means."""

import re
from collections.abc import Callable
from ipaddress import IPv4Address
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, SecretStr

_DURATION = re.compile(r"\s*([-+0-9.eE]+)\s*(us|µs|ms|s|min|h)\s*", re.IGNORECASE)
_MILLISECONDS = {"us": 0.001, "µs": 0.001, "ms": 1, "s": 1000, "min": 60_000, "h": 3_600_000}


class Model(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


def _in_units_of(milliseconds: float) -> BeforeValidator:
    def convert(value: Any) -> Any:
        match = _DURATION.fullmatch(value) if isinstance(value, str) else None
        return round(float(match[1]) * _MILLISECONDS[match[2].lower()] / milliseconds, 9) if match else value

    return BeforeValidator(convert)


def one_of(*allowed: int) -> AfterValidator:
    def check(value: int) -> int:
        if value not in allowed:
            raise ValueError("must be one of " + ", ".join(map(str, allowed)))
        return value

    return AfterValidator(check)


def _matches(pattern: str, wanted: str) -> Callable[[Any], Any]:
    def check(value: Any) -> Any:
        if not re.fullmatch(pattern, value.get_secret_value() if isinstance(value, SecretStr) else value):
            raise ValueError(f"must be {wanted}")
        return value

    return check


def _ipv4(value: str) -> str:
    try:
        return str(IPv4Address(value))
    except ValueError:
        raise ValueError("must be an IPv4 address, such as 192.0.2.1") from None


Lowered = BeforeValidator(lambda value: value.lower() if isinstance(value, str) else value)
Millis = Annotated[float, _in_units_of(1), Field(ge=0, le=600_000)]
WholeMillis = Annotated[int, _in_units_of(1), Field(ge=0, le=600_000)]
Seconds = Annotated[float, _in_units_of(1000), Field(gt=0)]
Share = Annotated[float, Field(ge=0, le=1)]
Port = Annotated[int, Field(ge=1, le=65535)]
Ipv4 = Annotated[str, AfterValidator(_ipv4)]
Name = Annotated[
    str,
    AfterValidator(_matches(r"[A-Za-z][A-Za-z0-9_-]{0,31}", "a letter, then up to 31 letters, digits, - or _")),
]
Domain = Annotated[str, Lowered, AfterValidator(_matches(r"[a-z0-9]([a-z0-9.-]{0,98}[a-z0-9])?", "a domain name"))]
Imsi = Annotated[str, AfterValidator(_matches(r"[0-9]{15}", "15 digits, leading zeros included"))]
Mcc = Annotated[str, AfterValidator(_matches(r"[0-9]{3}", "3 digits, leading zeros included"))]
Mnc = Annotated[str, AfterValidator(_matches(r"[0-9]{2,3}", "2 or 3 digits, leading zeros included"))]
Key = Annotated[SecretStr, AfterValidator(_matches(r"[0-9A-Fa-f]{32}", "32 hexadecimal digits"))]
