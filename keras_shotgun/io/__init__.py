"""Saved solvers and SavedModels."""
