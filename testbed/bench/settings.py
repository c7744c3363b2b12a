"""Everything that a campaign can set or sweep. Users name a setting with dots, as in `radio.msp_ms`."""

from collections.abc import Mapping
from functools import cache, reduce
from typing import Annotated, Any, Literal

from pydantic import Field

from testbed.bench.fields import Lowered, Millis, Model, OrPercent, Seconds, Share, WholeMillis, one_of
from testbed.record.trial import Scalar

MOST_LISTENERS = 10_000

Qci = Annotated[int, one_of(1, 5, 9, 65, 66, 69, 70)]


class Radio(Model):
    """The defaults are those of the cell model. A bench refuses what it cannot apply."""

    model: Annotated[Literal["lte", "none"], Lowered] = "lte"
    backhaul_ms: Millis = 10
    loss: Share = 0
    loss_burst_ms: Annotated[WholeMillis, Field(ge=1)] = 40
    qci: Qci = 65
    signalling_qci: Qci = 69
    dedicated_bearer: bool = True
    load: Annotated[float, OrPercent, Field(ge=0, le=2)] = 0
    load_burst_bytes: Annotated[int, Field(ge=100, le=1_000_000)] = 6000
    prb: Annotated[int, one_of(6, 15, 25, 50, 75, 100)] = 25
    bits_per_prb: Annotated[int, Field(ge=16, le=1000)] = 144
    sr_period_ms: Annotated[WholeMillis, one_of(1, 2, 5, 10, 20, 40, 80)] = 10
    grant_ms: WholeMillis = 8
    uplink_ms: WholeMillis = 4
    downlink_ms: WholeMillis = 7
    bler: Annotated[float, Field(ge=0, le=0.9)] = 0.1
    harq_tries: Annotated[int, Field(ge=1, le=28)] = 4
    drx_ms: Annotated[WholeMillis, Field(le=2560)] = 40
    drx_inactivity_ms: WholeMillis = 100
    inactivity_ms: Annotated[WholeMillis, Field(ge=100)] = 10_000
    connect_ms: WholeMillis = 65
    paging_ms: Annotated[WholeMillis, one_of(320, 640, 1280, 2560)] = 320
    bearer_setup_ms: WholeMillis = 115
    discard_ms: Annotated[WholeMillis, Field(ge=50)] = 500
    msp_ms: Annotated[WholeMillis, one_of(10, 20, 40, 80, 160, 320, 640, 1280, 2560)] = 80
    sync_ms: WholeMillis = 10
    mbsfn_subframes: Annotated[int, Field(ge=1, le=6)] = 1
    mbsfn_bits_per_prb: Annotated[int, Field(ge=16, le=1000)] = 100
    mcch_repetition_ms: Annotated[WholeMillis, one_of(320, 640, 1280, 2560)] = 320
    mcch_modification_ms: Annotated[WholeMillis, one_of(5120, 10240)] = 5120
    # The cell model has no counterpart of these.
    rlc_mode: Annotated[Literal["um", "am"], Lowered] = "um"
    mcs: Annotated[int, Field(ge=-1, le=28)] = -1
    """Of the unicast downlink. -1 leaves it to link adaptation."""
    mbms_mcs: Annotated[int, Field(ge=0, le=28)] = 20
    attenuation_db: Annotated[float, Field(ge=0, le=120)] = 0

    @property
    def scheduling_period(self) -> float:
        """Seconds for which a broadcast packet may wait."""
        return 0 if self.model == "none" else self.msp_ms / 1000


class AmrWb(Model):
    mode: Annotated[int, Field(ge=0, le=8)] = 2
    octet_align: bool = True


class Floor(Model):
    request_retry_ms: Annotated[Millis, Field(ge=20)] = 1000
    """T101."""
    release_retry_ms: Annotated[Millis, Field(ge=20)] = 1000
    """T100."""
    talk_limit_s: Annotated[Seconds, Field(le=65535)] = 30
    """T2."""


class Mbms(Model):
    activation: Annotated[Literal["pre-activated", "on-demand"], Lowered] = "pre-activated"
    setup: Annotated[Literal["broadcast", "invite"], Lowered] = "broadcast"
    """How UEs that listen to the bearer are called."""
    encrypted: bool = False
    conversation_s: Seconds = 30
    """Tzz."""


class Settings(Model):
    delivery: Annotated[Literal["unicast", "broadcast"], Lowered] = "unicast"
    listeners: Annotated[int, Field(ge=1, le=MOST_LISTENERS)] = 3
    session: Annotated[Literal["on-demand", "pre-established"], Lowered] = "on-demand"
    ue_state: Annotated[Literal["connected", "idle"], Lowered] = "connected"
    codec: Annotated[Literal["auto", "amr-wb", "pcmu"], Lowered] = "auto"
    clock: Annotated[Literal["virtual", "wall", "radio"], Lowered] = "virtual"
    jitter_buffer_ms: Annotated[Millis, Field(le=5000)] = 40
    """By broadcast, the scheduling period is added."""
    heard_share: Share = 0.9
    spoiled_share: Share = 0.1
    late_timer_ms: Annotated[Millis, Field(ge=1)] = 10
    """In real time, a timer that is later than this spoils the trial."""
    clock_uncertainty_ms: Annotated[Millis, Field(gt=0)] = 2
    """A trial is spoiled if the offset between two hosts' clocks is less certain than this."""
    decoded_listeners: Annotated[int, Field(ge=1, le=MOST_LISTENERS)] = 8
    amr_wb: AmrWb = Field(default_factory=AmrWb)
    floor: Floor = Field(default_factory=Floor)
    mbms: Mbms = Field(default_factory=Mbms)
    radio: Radio = Field(default_factory=Radio)

    @classmethod
    def from_dotted(cls, values: Mapping[str, Any]) -> "Settings":
        nested: dict[str, Any] = {}
        for name, value in values.items():
            section, _, key = name.rpartition(".")
            (nested.setdefault(section, {}) if section else nested)[key] = value
        return cls.model_validate(nested)

    def get(self, name: str) -> Scalar:
        value: Any = reduce(getattr, name.split("."), self)
        return int(value) if isinstance(value, float) and value.is_integer() else value

    def dotted(self) -> dict[str, Scalar]:
        return {name: self.get(name) for name in setting_names()}

    def changed(self, values: Mapping[str, Any]) -> "Settings":
        return Settings.from_dotted({**self.dotted(), **values}) if values else self


@cache
def setting_names() -> tuple[str, ...]:
    names: list[str] = []
    for name, field in Settings.model_fields.items():
        kind = field.annotation
        is_section = isinstance(kind, type) and issubclass(kind, Model)
        names += [f"{name}.{key}" for key in kind.model_fields] if kind and is_section else [name]
    return tuple(names)


def flattened(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Settings as a file has them, already checked, by their dotted names."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, dict):
            flat |= flattened(value, f"{prefix}{key}.")
        elif value is not None:  # a section left empty
            flat[(prefix + key).lower()] = value
    return flat


def needs_a_driver(name: str) -> bool:
    """Whether a setting has effect only if some driver of the bench applies it."""
    return name.startswith("radio.") or name == "ue_state"
