"""One interface to the local machine, a network namespace and an SSH host."""
