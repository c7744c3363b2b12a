"""Real UEs: modems, Android phones and sealed handsets."""
