"""The result folder: the record of a run, and every output derived from it."""
