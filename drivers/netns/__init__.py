"""Each node in its own network namespace, around the cell model."""
