"""The sample broker that joins ZeroMQ radios."""
