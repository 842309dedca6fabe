"""What an equation's `terms` may hold."""

from keras_shotgun.problem.terms.barrier import Barrier

__all__ = ["Barrier"]
