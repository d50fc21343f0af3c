"""Searches that fit quadratic models to the points already paid for."""
