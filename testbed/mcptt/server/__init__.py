"""The MCPTT server: controlling and participating functions."""
