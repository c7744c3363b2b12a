"""`testbed list`."""


def command() -> None:
    """List the shipped campaigns, topologies and procedures, and the installed drivers."""
    from testbed.bench.driver import installed_drivers
    from testbed.campaign.files import shipped
    from testbed.procedures.catalogue import shipped_procedures

    print("campaigns:", *shipped("campaign"))
    print("topologies:", *shipped("topology"))
    print("procedures:", *shipped_procedures())
    print("drivers:", *installed_drivers())
