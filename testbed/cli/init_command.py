"""`testbed init`."""

import json
import shlex
from importlib.resources import files
from pathlib import Path
from typing import Annotated

from typer import Argument

from testbed.record.errors import BadInput

_STARTER = ("lab.yaml", "subscribers.csv", "campaign.yaml")


def command(folder: Annotated[Path, Argument(metavar="DIR", help="Default: here.")] = Path()) -> None:
    """Write a commented starter lab, and JSON Schemas for editors. Files that you have are kept."""
    from testbed.campaign.schema import campaign_schema, topology_schema

    try:
        (folder / "schemas").mkdir(parents=True, exist_ok=True)
        for name in _STARTER:
            try:
                with (folder / name).open("xb") as file:
                    file.write((files("testbed.campaign") / "templates" / name).read_bytes())
                print(f"wrote {folder / name}")
            except FileExistsError:
                print(f"kept  {folder / name}")
        # These follow the installed version and drivers, so they are always written afresh.
        for kind, schema in ("campaign", campaign_schema()), ("topology", topology_schema()):
            path = folder / "schemas" / f"{kind}.schema.json"
            path.write_text(json.dumps(schema, indent=1) + "\n", encoding="utf-8")
            print(f"wrote {path}")
    except OSError as error:
        raise BadInput(f"cannot write to {folder}: {error.strerror}") from None
    print(f"Next: testbed run {shlex.quote(str(folder / 'campaign.yaml'))}")
