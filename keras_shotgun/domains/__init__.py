"""Bounded regions: where an equation holds, and on whose surface its conditions apply."""

from keras_shotgun.domains.ball import Ball
from keras_shotgun.domains.base import Domain as Domain
from keras_shotgun.domains.box import Box
from keras_shotgun.domains.sampled import Sampled

__all__ = ["Ball", "Box", "Sampled"]
