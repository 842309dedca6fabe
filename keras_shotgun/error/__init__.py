"""Measures how wrong a solution is, without knowing the truth."""
