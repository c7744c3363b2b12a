"""Software-defined radios and attenuators."""
