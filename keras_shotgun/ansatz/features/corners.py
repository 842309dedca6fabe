"""The angle around each edge of a domain at which the given values jump.

Where two faces with different values meet, u depends on the angle between them however close a
point is, and no smooth network follows that.
"""

import itertools

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz import walls
from keras_shotgun.ansatz.features.base import Evidence, Feature, Finding
from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.basics import Array, Tensor
from keras_shotgun.problem import surface

# With more faces, few points are near any one edge, and each edge would cost two inputs.
_MOST_FACES = 6
# Of the domain's size: the values are compared this far from the edge, at so many places.
_BESIDE, _PLACES = 1e-4, 16
# Of u's scale: a smaller difference may come from a steep but continuous value.
_LEAST_JUMP = 0.02


class Corners(Feature):
    """Its numbers (faces, 2 edges) turn the gaps into depths, in units of the noise."""

    def detect(self, evidence: Evidence) -> Finding | None:
        inputs, domain = evidence.inputs, evidence.inputs.equation.domain
        if domain is None or not (domain.has_boundary and domain.knows_its_extent):
            return None
        x = tf.constant(evidence.sample.x[:: max(len(evidence.sample.x) // _PLACES, 1)])
        if (faces := domain.gaps(x).shape[1]) > _MOST_FACES:
            return None
        pairs = itertools.combinations(range(faces), 2)
        found = [edge for pair in pairs if (edge := self._edge(inputs, x, pair)) is not None]
        return Finding(np.stack(found, axis=2).reshape(faces, -1)) if found else None

    def _edge(self, inputs: Inputs, x: Tensor, faces: tuple[int, int]) -> Array | None:
        """Returns the two faces' columns of the numbers, if they meet with different values."""
        equation, domain = inputs.equation, inputs.equation.domain
        assert domain is not None
        gaps, t, normals = domain.gaps(x).numpy(), 0 * x[:, :1] + equation.horizon / 2, []
        for face in faces:
            x, normal = domain.foot(x, tf.fill([len(x)], face))
            normals.append(normal)
        if np.abs(normals[0] * normals[1]).any():  # opposite faces
            return None
        beside = [
            x - _BESIDE * gaps[:, face].max() * n for face, n in zip(faces, normals, strict=True)
        ]
        first, second = (equation.boundary(t, points) for points in beside)
        are_held = surface.stops(equation, t, beside[0]) & surface.stops(equation, t, beside[1])
        jumps = np.abs(first - second)[:, 0] * np.ravel(are_held)
        if not jumps.max() > _LEAST_JUMP * inputs.scales.u_scale:
            return None
        state = equation.path_state(equation.initial_guess, t, (x + tf.reduce_mean(x, 0)) / 2)
        noises = [
            np.linalg.norm(equation.transposed_diffusion(state, n), axis=1).mean() for n in normals
        ]
        if not min(noises) > 0:
            return None
        return np.eye(gaps.shape[1])[:, faces] / np.multiply(noises, inputs.plan.time_scale**0.5)

    def columns(self, inputs: Inputs, numbers: Tensor, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        assert inputs.equation.domain is not None
        first, second = tf.split(inputs.equation.domain.gaps(x) @ numbers, 2, axis=1)
        # The angle's own jump lies outside the domain, opposite the middle of the corner.
        angles = tf.atan2(first - second, first + second + 1e-6)
        # The jump has been felt only as far as the noise has spread.
        felt = tf.exp(
            -(tf.square(first) + tf.square(second)) / tf.square(walls.layer_width(inputs, t))
        )
        return tf.concat([angles * felt, felt], axis=1)
