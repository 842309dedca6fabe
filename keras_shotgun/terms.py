"""What an equation's `terms` may hold."""

from keras_shotgun.problem.terms.barrier import Barrier
from keras_shotgun.problem.terms.control import Control
from keras_shotgun.problem.terms.early_exercise import EarlyExercise
from keras_shotgun.problem.terms.jumps import Jumps

__all__ = ["Barrier", "Control", "EarlyExercise", "Jumps"]
