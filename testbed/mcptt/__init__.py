"""The reference MCPTT system. Time comes from the loop, sockets and random numbers from the caller."""
