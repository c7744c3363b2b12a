"""The MCPTT client."""
