"""`testbed validate`."""

import json

from testbed.cli import options


def command(
    campaign: options.Campaign,
    topology: options.Topology = None,
    seed: options.Seed = None,
    trials: options.Trials = None,
    procedure: options.Procedures = None,
    assignments: options.Assignments = None,
    as_json: options.Json = False,
) -> None:
    """Check a campaign and its topology, and start nothing."""
    from testbed.campaign.plan import Request, make_plan
    from testbed.results.run import point_label

    plan = make_plan(Request(campaign, topology, seed, trials, procedure or [], assignments or []))
    if as_json:
        print(json.dumps(plan.info.to_json(), indent=2))
        return
    print(f"{plan.info.campaign} on {plan.info.topology} (radio: {plan.info.radio}) is valid.")
    for series in plan.series:
        print(f"  {series.procedure.name} {point_label(series.point)}: {series.skip or f'{plan.info.trials} trials'}")
