"""`testbed run`."""

import glob
from datetime import datetime
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from testbed.cli import options
from testbed.record.errors import BadInput

_RESULTS = Path("results")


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
    only_trial: Annotated[int | None, Option(min=1, max=1_000_000, metavar="N", help="Run trial N alone.")] = None,
    resume: Annotated[
        bool, Option("--resume", help="Continue the run in --out, or else this campaign's latest in results/.")
    ] = False,
    baseline: Annotated[
        list[Path] | None, Option(metavar="DIR", help="Compare with this earlier run. May be repeated.")
    ] = None,
    jobs: Annotated[int, Option(min=1, max=256, metavar="N", help="Processes to spread emulated trials over.")] = 1,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="A Dask scheduler to spread emulated trials over.")
    ] = None,
    strict: Annotated[bool, Option("--strict", help="Exit 1 on skipped and inconclusive too.")] = False,
) -> None:
    """Run a campaign and write its result folder."""
    from testbed.campaign.plan import Request, make_plan
    from testbed.campaign.runner import Runner
    from testbed.cli import display
    from testbed.results.summary import exit_status, worst

    plan = make_plan(Request(campaign, topology, seed, trials, procedure or [], assignments or [], only_trial))
    out = out or (_latest_folder if resume else _new_folder)(plan.info.campaign)
    earlier = None
    if baseline:
        from testbed.results.compare.baseline import load_baseline

        if out.resolve() in (path.resolve() for path in baseline):
            raise BadInput(f"{out} cannot be its own baseline")
        earlier = load_baseline(baseline, plan.info.radio)
    with display.progress_bar(plan.info) as progress:
        runner = Runner(plan, out, progress, resume, jobs, scheduler)
        summary = runner.run()
    display.print_summary(summary, out)
    verdicts = [summary["verdict"]]
    if earlier is not None:
        from testbed.results.compare.baseline import compare_with_baseline

        comparison = compare_with_baseline(earlier, runner.folder)
        display.print_comparison(comparison)
        verdicts.append(comparison["verdict"])
    raise Exit(exit_status(worst(verdicts), strict))


def _new_folder(campaign: str) -> Path:
    name = f"{campaign}-{datetime.now():%Y%m%d-%H%M%S}"
    candidates = (_RESULTS / (f"{name}-{number}" if number > 1 else name) for number in range(1, 1000))
    return next(path for path in candidates if not path.exists())


def _latest_folder(campaign: str) -> Path:
    runs = sorted(path.parent for path in _RESULTS.glob(f"{glob.escape(campaign)}-{'[0-9]' * 8}-*/run.json"))
    if not runs:
        raise BadInput(f"--resume: {_RESULTS}/ holds no run of {campaign}; name the folder with --out")
    return runs[-1]
