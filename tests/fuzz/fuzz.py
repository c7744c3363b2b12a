"""Fuzz one family of parsers with atheris: `python -m tests.fuzz.fuzz FAMILY [SECONDS]`.

A finding ends the run and is printed. Mend its whole kind, with a test beside the parser's others.
"""

import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["testbed", "testbed_drivers", "aiosipua"]):
    import aiosipua  # noqa: F401 (the SIP parser imports it late, which would leave it without coverage)

    from tests.fuzz.parsers import FAMILIES


def main(name=None, seconds="120"):
    if name not in FAMILIES:
        sys.exit(f"{__doc__}\nFamilies: {', '.join(FAMILIES)}")
    folder = Path(tempfile.gettempdir(), f"testbed-fuzz-{name}")  # kept, so that the next run goes on from here
    folder.mkdir(exist_ok=True)
    for number, seed in enumerate(FAMILIES[name].seeds):
        (folder / f"seed-{number}").write_bytes(seed)
    options = [f"-max_total_time={seconds}", "-timeout=30", "-max_len=8192", f"-artifact_prefix={folder}-"]
    atheris.Setup([sys.argv[0], *options, str(folder)], FAMILIES[name].try_on)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
