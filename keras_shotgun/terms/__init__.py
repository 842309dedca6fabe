"""What an equation's `terms` may hold. Each file or folder has all that its term does."""

from keras_shotgun.terms.barrier import Barrier
from keras_shotgun.terms.control.term import Control
from keras_shotgun.terms.early_exercise.term import EarlyExercise
from keras_shotgun.terms.event import Event
from keras_shotgun.terms.integral import Integral
from keras_shotgun.terms.jumps import Jumps
from keras_shotgun.terms.switching import Switching

__all__ = ["Barrier", "Control", "EarlyExercise", "Event", "Integral", "Jumps", "Switching"]
