"""Conditions for an equation's `boundary`."""

from keras_shotgun.problem.boundaries.dirichlet import Dirichlet
from keras_shotgun.problem.boundaries.flux import Flux

__all__ = ["Dirichlet", "Flux"]
