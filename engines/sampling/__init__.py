"""Random streams and independent replications."""
