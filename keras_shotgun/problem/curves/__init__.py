"""Functions that interpolate a table."""
