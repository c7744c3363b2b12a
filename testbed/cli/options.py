"""Arguments and options that several commands share."""

from typing import Annotated

from typer import Argument, Option

Campaign = Annotated[str, Argument(metavar="CAMPAIGN", help="A file, or the name of a shipped campaign.")]
Topology = Annotated[str | None, Option(metavar="T", help="A file or a shipped name, instead of the campaign's.")]
Seed = Annotated[int | None, Option(min=0, max=2**63 - 1, metavar="N", help="Instead of the campaign's seed.")]
Trials = Annotated[
    int | None, Option(min=1, max=1_000_000, metavar="N", help="Trials of each procedure at each point.")
]
Procedures = Annotated[
    list[str] | None,
    Option("--procedure", metavar="NAME", help="Instead of the campaign's. May be repeated."),
]
Assignments = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Fix a setting, swept or not. May be repeated."),
]
Json = Annotated[bool, Option("--json", help="Print JSON and nothing else.")]
