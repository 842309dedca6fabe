"""Equations made from other equations, whose answers are mapped back."""
