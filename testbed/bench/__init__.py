"""Equipment: what drivers offer, where they run, and their life cycle."""
