"""Where the closed loop of a quadratic solution goes: a normal law at each time."""

from typing import NamedTuple

import numpy as np

from keras_shotgun.basics import Array
from keras_shotgun.pilot.quadratic.riccati import Solved, integrated, spline

# Where noise spreads a coordinate by less than this share of how far it travels, the tube is
# widened to that. A real closed loop strays from its plan, so u needs a slope there too.
_SCATTER = 0.005
# A coordinate that neither travels nor has noise is scattered by this share of its size, or of 1.
_SCATTER_AT_REST = 0.01
# The tube only says where to look, so a few digits are enough.
_ERROR = 1e-4
# The rates change slowly, and are costly in many dimensions. So only every so many times get one.
_STRIDE = 16


class Tube(NamedTuple):
    """With a row for each time. `rates` are the fastest of the closed loop."""

    means: Array
    covariances: Array
    rates: Array

    @property
    def spreads(self) -> Array:
        """The largest standard deviation of each coordinate."""
        return np.sqrt(np.einsum("nii->ni", self.covariances).max(axis=0).clip(0))

    @property
    def travel(self) -> Array:
        return np.ptp(self.means, axis=0)


def closed_loop_tube(solved: Solved, mean: Array, covariance: Array, renewal: float) -> Tube:
    """For starts with this `mean` and `covariance`. Any scatter is fed at the rate `renewal`."""
    (path, local, forms), dim = solved, len(mean)
    loops = local.closed_loop(forms)
    loop = spline(path.t, loops, 1)
    noise = spline(path.t, local.noise @ np.swapaxes(local.noise, 1, 2), 1)
    size = np.abs([path.x[0], mean]).max() + np.ptp(path.x) or 1.0

    def spread(scatter: Array) -> Array:
        def speed(t: float, covariance: Array) -> Array:
            half = loop(t)[:dim, :dim] @ covariance
            return half + half.T + noise(t) + np.diag(renewal * scatter**2)

        return integrated(speed, path.t, covariance + np.diag(scatter**2), _ERROR, size**2 / 100)

    first = np.append(mean - path.x[0], 1)
    means = path.x + integrated(lambda t, z: loop(t) @ z, path.t, first, _ERROR, size)[:, :dim]
    tube = Tube(means, spread(np.zeros(dim)), fastest_rates(path.t, loops))
    least = _SCATTER_AT_REST * np.maximum(np.abs(mean), 1)
    is_at_rest = tube.travel + tube.spreads < _ERROR * least
    wanted = np.where(is_at_rest, least, _SCATTER * tube.travel)
    lacking = np.sqrt(np.maximum(wanted**2 - tube.spreads**2, 0))
    return tube._replace(covariances=spread(lacking)) if lacking.any() else tube


def fastest_rates(times: Array, flows: Array) -> Array:
    """Returns the largest size of an eigenvalue of the linearised flow, at each time."""
    rates = np.abs(np.linalg.eigvals(flows[::_STRIDE])).max(axis=1)
    return np.interp(times, times[::_STRIDE], rates)
