"""Files become a validated plan, and the plan becomes trials."""
