"""Speech, delay estimation, KPIs and statistics."""
