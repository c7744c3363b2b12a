"""Open5GS as the EPC."""
