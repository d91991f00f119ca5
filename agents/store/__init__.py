"""The saved run and its formats."""
