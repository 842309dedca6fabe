"""Conditions for an equation's `boundary`."""

from keras_shotgun.problem.boundaries.dirichlet import Dirichlet
from keras_shotgun.problem.boundaries.flux import Flux
from keras_shotgun.problem.boundaries.state_constraint import StateConstraint

__all__ = ["Dirichlet", "Flux", "StateConstraint"]
