"""`testbed run`."""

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
    wait: Annotated[
        float, Option(min=0, metavar="SECONDS", help="Wait this long for a bench that another run holds.")
    ] = 0,
    strict: Annotated[bool, Option("--strict", help="Exit 1 on skipped and inconclusive too.")] = False,
) -> None:
    """Run a campaign and write its result folder."""
    from testbed.campaign.plan import Request, make_plan
    from testbed.campaign.runner import Runner
    from testbed.cli import display
    from testbed.results.folder import latest_folder, new_folder
    from testbed.results.summary import exit_status, worst

    plan = make_plan(Request(campaign, topology, seed, trials, procedure or [], assignments or [], only_trial))
    if resume and (out := out or latest_folder(_RESULTS, plan.info.campaign)) is None:
        raise BadInput(f"--resume: {_RESULTS}/ holds no run of {plan.info.campaign}; name the folder with --out")
    earlier = None
    if baseline:
        from testbed.results.compare.baseline import load_baseline

        if out and out.resolve() in (path.resolve() for path in baseline):
            raise BadInput(f"{out} cannot be its own baseline")
        earlier = load_baseline(baseline, plan.info.radio, out)
    out = out or new_folder(_RESULTS, plan.info.campaign)
    with display.progress_bar(plan.info) as progress:
        runner = Runner(plan, out, progress, resume, jobs, scheduler, wait)
        if resume:
            display.print_kept(runner.folder)
        summary = runner.run()
    display.print_summary(summary, out)
    verdicts = [summary["verdict"]]
    if earlier is not None:
        from testbed.results.compare.baseline import compare_with_baseline
        from testbed.results.compare.comparison import as_verdict

        comparison = compare_with_baseline(earlier, runner.folder)
        display.print_comparison(comparison)
        verdicts.append(as_verdict(comparison))
    raise Exit(exit_status(worst(verdicts), strict))
