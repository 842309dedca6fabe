"""Market data as functions: a curve of one number, and a surface of two."""

from keras_shotgun.problem.curves.curve import Curve
from keras_shotgun.problem.curves.surface import Surface

__all__ = ["Curve", "Surface"]
