"""Points in the tube where the closed loop of a quadratic first solution goes.

They are drawn from its normal law at each time, so no stiff path need be simulated.
"""

from collections.abc import Iterator

import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.findings import PathBounds
from keras_shotgun.paths.coarse import PathSampler
from keras_shotgun.paths.sample import LEGS
from keras_shotgun.paths.sampler import Points
from keras_shotgun.paths.stepper import offset_grid
from keras_shotgun.problem import PDEAdapter

# Training looks so much wider than the closed loop goes, since a network is poorest at the edge.
_WIDENING = 1.3


def tube_times(equation: PDEAdapter, shares: Tensor) -> Tensor:
    """Returns times for even `shares`. Without a horizon, the way to the state of rest is short."""
    return equation.horizon * (shares if equation.timed else shares**3)


def tube_points(
    equation: PDEAdapter, bounds: PathBounds, t: Tensor, stream: Stream, widening: float = 1.0
) -> Tensor:
    """Returns a point at each time, for each row of `stream`."""
    assert equation.quadratic
    normal = widening * stream.normal(equation.dim, equation.dtype)
    return bounds.reflect(equation.quadratic.tube(t, normal))


class TubeSampler(PathSampler):
    """Draws points from the normal law of the first solution's closed loop."""

    def _points(self, t: Tensor, stream: Stream) -> Tensor:
        widening = _WIDENING if self.for_training else 1.0
        return tube_points(self.equation, self.findings.bounds, t, stream, widening)

    def draw(self, stream: Stream, extra_ends: bool = False) -> Points:
        equation, each = self.equation, stream.fork(1).tile(self.steps + 1)
        shares = offset_grid(stream.fork(0), 1.0, self.steps, equation.dtype)[:-1]
        t = tf.reshape(self.graded(tube_times(equation, shares)), (-1, 1))
        ends = self._points(equation.final_times(t[: stream.keys.shape[0]]), stream.fork(2))
        return Points(t, self._points(t, each.fork(0)), each.fork(1), ends)

    def is_far(self, t: Tensor, x: Tensor) -> Tensor:
        """The tube may curve between two of the pilot's times, so x is carried back along it."""
        if (quadratic := self.equation.quadratic) and self.equation.timed:
            earlier = tf.cast(self._leg_of(t), t.dtype) * (self.equation.horizon / LEGS)
            x += quadratic.at("mean", earlier) - quadratic.at("mean", t)
        return super().is_far(t, x)

    def test_points(self, stream: Stream, times: Array) -> Iterator[Tensor]:
        """They begin at the starts as stated, which the tube may have scattered."""
        yield (x := self.stepper.start(stream))
        for time in times[1:]:
            t = tf.zeros_like(x[:, :1]) + time
            yield tube_points(self.equation, self.findings.bounds, t, stream.fork(1))
