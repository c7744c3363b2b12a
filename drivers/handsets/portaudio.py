"""Finding a sound card through PortAudio."""

from typing import Any

from testbed.record.errors import BenchError


def load_sounddevice() -> Any:
    try:
        import sounddevice
    except ImportError:
        raise BenchError("a sound card needs sounddevice; pip install -e '.[handsets]'") from None
    except OSError:
        raise BenchError("a sound card needs PortAudio; install Debian's libportaudio2") from None
    return sounddevice


def find_device(name: str, inputs: int, outputs: int) -> dict[str, Any]:
    """The one device with this name, or else with it in its name."""
    devices: list[dict[str, Any]] = list(load_sounddevice().query_devices())
    found = [d for d in devices if name == d["name"]] or [d for d in devices if name.lower() in d["name"].lower()]
    if not found:
        listed = ", ".join(repr(device["name"]) for device in devices) or "none"
        raise BenchError(f"no sound card is called {name!r}, or another program has it open; PortAudio lists {listed}")
    if len(found) > 1:
        raise BenchError(f"{name!r} could be any of the sound cards {', '.join(repr(d['name']) for d in found)}")
    device = found[0]
    has = device["max_input_channels"], device["max_output_channels"]
    if has[0] < inputs or has[1] < outputs:
        raise BenchError(
            f"the sound card {device['name']!r} has {has[0]} inputs and {has[1]} outputs, "
            f"and the topology uses {inputs} and {outputs}"
        )
    return device
