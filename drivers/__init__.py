"""One module or folder per kind of equipment. Installed as testbed_drivers."""
