from hypothesis import settings

# Seeded and quick, so that a failure repeats and CI never flakes.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")
