"""`testbed run`."""

from datetime import datetime
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from testbed.cli import options


def command(
    campaign: options.Campaign,
    topology: options.Topology = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="The result folder. Default: a new one in results/.")
    ] = None,
    seed: options.Seed = None,
    trials: options.Trials = None,
    procedure: options.Procedures = None,
    assignments: options.Assignments = None,
    only_trial: Annotated[int | None, Option(min=1, metavar="N", help="Run trial number N alone.")] = None,
    strict: Annotated[bool, Option("--strict", help="Exit 1 on skipped and inconclusive too.")] = False,
) -> None:
    """Run a campaign and write its result folder."""
    from testbed.campaign.plan import Request, make_plan
    from testbed.campaign.runner import Runner
    from testbed.cli.display import print_summary, progress_bar
    from testbed.results.summary import exit_status

    plan = make_plan(Request(campaign, topology, seed, trials, procedure or [], assignments or [], only_trial))
    out = out or Path("results") / f"{plan.info.campaign}-{datetime.now():%Y%m%d-%H%M%S}"
    with progress_bar(plan.info) as progress:
        summary = Runner(plan, out, progress).run()
    print_summary(summary, out)
    raise Exit(exit_status(summary["verdict"], strict))
