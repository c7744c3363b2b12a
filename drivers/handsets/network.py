"""What a real UE needs of the network that the topology describes."""

from collections.abc import Collection

from testbed.bench.driver import Driver, Unsupported

from ..epc import described_epc
from ..external_radio import ExternalEpc
from ..sdr.bands import carrier


def check_subscriber(driver: Driver) -> None:
    """A core of ours makes up the keys that are left out, and no SIM card has those."""
    core, ue = described_epc(driver.bench), driver.node.ue
    if ue is None:
        raise Unsupported("it belongs under `ues`")
    if ue.count:
        raise Unsupported("real UEs are listed one by one, without `count`")
    if core and not isinstance(core, ExternalEpc) and not (ue.imsi and ue.k and (ue.op or ue.opc)):
        raise Unsupported("the core needs the imsi, k, and op or opc of its SIM card")
    if any(cell.radio_label == "zmq" for cell in driver.bench.with_role("enb")):
        raise Unsupported("a real UE cannot reach a cell on ZeroMQ")


def band_problem(driver: Driver, supported: Collection[int]) -> str | None:
    """If both the cell's band and the UE's are known."""
    for cell in driver.bench.with_role("enb"):
        earfcn = getattr(cell.options, "dl_earfcn", None)
        band = None if earfcn is None else carrier(earfcn, driver.bench.settings.radio.prb).band
        if band and supported and band not in supported:
            return f"the cell is in band {band}, and the UE supports only {', '.join(map(str, sorted(supported)))}"
    return None


def why_not_attached(driver: Driver) -> str:
    core = described_epc(driver.bench)
    refusal = core and core.attach_problem(driver.node.imsi or "")
    return refusal or "check its bands, its APN, the cables and attenuation, and the cell's clock"
