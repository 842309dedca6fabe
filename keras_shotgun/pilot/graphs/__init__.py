"""Reads an equation's structure from the graphs of its functions."""
