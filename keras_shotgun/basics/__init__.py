"""Small tools that know nothing of equations."""

from keras_shotgun.basics.arguments import Array, Tensor
from keras_shotgun.basics.randomness import Stream
from keras_shotgun.basics.tracing import full_precision, traced

__all__ = ["Array", "Stream", "Tensor", "full_precision", "traced"]
