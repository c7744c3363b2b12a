"""What differs between srsRAN's radio back ends: how a radio is listed, and how it is named to srsRAN."""

import re
from typing import NamedTuple

from .options import SdrOptions

Device = dict[str, str]
"""A radio as its back end lists it, with keys in lower case."""


class Backend(NamedTuple):
    srsran_name: str
    lister: tuple[str, ...]
    package: str
    """The Debian package of the lister."""
    heading: str
    """Matches where each radio's entry starts."""
    product_key: str


BACKENDS = {
    "uhd": Backend("uhd", ("uhd_find_devices",), "uhd-host", r"^Device Address:", "product"),
    "soapy": Backend("soapy", ("SoapySDRUtil", "--find"), "soapysdr-tools", r"^Found device \d+", "label"),
    # Older versions print no description, so an entry may start with either line.
    "bladerf": Backend(
        "bladeRF", ("bladeRF-cli", "--probe"), "bladerf", r"^\s*\n(?= +(?:Desc|Backend))", "description"
    ),
}
_PROPERTY = re.compile(r"^[ \t]+(\w[\w ]*?)[ \t]*[:=][ \t]*(.*?)\s*$", re.MULTILINE)
_UHD_ADDRESSES = ("type", "addr", "mgmt_addr", "resource")


def list_command(sdr: SdrOptions) -> list[str]:
    """It only lists: no radio is opened, so nothing is sent."""
    command = list(BACKENDS[sdr.backend].lister)
    # A networked USRP beyond a router answers only when asked by its address.
    hints = {key: value for key, value in sdr.arguments.items() if key in _UHD_ADDRESSES}
    return [*command, f"--args={_joined(hints)}"] if hints and sdr.backend == "uhd" else command


def parse_devices(backend: str, output: str) -> list[Device]:
    entries = re.split(BACKENDS[backend].heading, "\n" + output, flags=re.MULTILINE)[1:]
    devices = ({key.lower(): value for key, value in _PROPERTY.findall(entry)} for entry in entries)
    return [device for device in devices if device.get("serial")]


def device_arguments(sdr: SdrOptions) -> str:
    if sdr.backend == "bladerf":
        return f"*:serial={sdr.serial}"
    clock = {"clock": sdr.clock} if sdr.backend == "uhd" else {}
    return _joined({**sdr.arguments, "serial": sdr.serial, **clock})


def _joined(arguments: dict[str, str]) -> str:
    return ",".join(f"{key}={value}" for key, value in arguments.items())
