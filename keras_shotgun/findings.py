"""The numbers that the pilot measures: NumPy arrays there, and frozen weights in a model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Tensor

TINY = 1e-30  # guards a division or a logarithm, and is still a normal float32
# A smaller share of the points at a floor would not matter to the loss.
_NOTABLE_SHARE = 0.01


@dataclass(frozen=True)
class Scales:
    """The sizes of x and u. A trend holds the coefficients of a polynomial in the time left."""

    x_trend: Tensor
    x_scale: Tensor  # of the warped coordinates about their trend
    x_unit: Tensor  # of the plain coordinates
    u_trend: Tensor
    u_scale: Tensor
    logarithmic: Tensor = None  # marks the coordinates that move geometrically
    relaxation: Tensor = None  # rows (mean level, rate) of the coordinates that revert fast

    def units(self, x: Tensor) -> Tensor:
        """A typical change of each coordinate, at the points `x`."""
        if self.logarithmic is None:
            return self.x_unit
        return tf.where(self.logarithmic > 0, 1.4 * self.x_scale * x, self.x_unit)

    def warp(self, x: Tensor) -> Tensor:
        return warp(x, self.logarithmic)


def warp(x: Tensor, logarithmic: Tensor) -> Tensor:
    """`x`, with logarithms for the coordinates that move geometrically."""
    if logarithmic is None:
        return x
    return tf.where(logarithmic > 0, tf.math.log(tf.maximum(x, TINY)), x)


@dataclass(frozen=True)
class PathBounds:
    """Where paths start, and where they may go."""

    starts: Tensor = None  # rows to start from, in place of `x0` and `spread`
    positive: Tensor = None  # marks the coordinates that cannot cross zero
    box: Tensor = None  # rows (low, high), far outside the pilot paths, that stop a runaway
    # If some coordinate can touch zero: rows (the share of itself that each may lose in a step, or
    # zero if it is free; a floor just above zero).
    zero_limits: Tensor = None
    # Marks the coordinates whose noise depends on themselves alone, if a control scales it.
    self_scaled: Tensor = None
    # On an infinite horizon, the least values for plain paths, which the best control would raise.
    floors: Tensor = None

    def reflect(self, x: Tensor) -> Tensor:
        return x if self.positive is None else tf.where(self.positive > 0, tf.abs(x), x)

    def touches_zero(self, x: Array) -> bool:
        """Returns whether over a hundredth of the points are at a floor. Fewer would not matter."""
        if self.zero_limits is None:
            return False
        share, floor = np.asarray(self.zero_limits)
        return bool(np.mean(np.any((x <= floor) & (share == 1), axis=1)) > _NOTABLE_SHARE)

    def held(self, x: Tensor) -> Tensor:
        """A policy may lead far below the floors, but not to NaN."""
        return x if self.floors is None else tf.maximum(x, self.floors / 64)

    def confine(self, x: Tensor) -> Tensor:
        x = self.held(self.reflect(x))
        return x if self.box is None else tf.clip_by_value(x, self.box[0], self.box[1])


@dataclass(frozen=True)
class Visited:
    """Where the pilot's points lay, in warped coordinates."""

    region: Tensor  # the means and the spreads, at even times
    region_limits: Tensor  # the most spreads that a point strayed: in one coordinate, and in all
    noiseless: Tensor  # marks the coordinates that are the same on every path


@dataclass(frozen=True)
class Summaries:
    """What the default network sees of x."""

    directions: Tensor = None  # where the learned projections start, (dim, k)
    summary_trend: Tensor = None
    summary_scale: Tensor = None
    # If g has one kink along the index: where, how far the noise moves it, and the slope's jump.
    kink: Tensor = None
    # (dim, k): the innermost taps, whose weighted sums of squares the network learns.
    tap_slopes: Tensor = None


@dataclass(frozen=True)
class Ridges:
    """Directions along which u is a sum of profiles: without `normals`, the coordinates."""

    normals: Tensor = None  # (powers of the time left, dim, k), since the drift may turn them
    ridge_trend: Tensor = None  # the mean of x . normal, or where its kink lies
    kink_widths: Tensor = None  # (dim, k): from squared units of x to each kink's variance


@dataclass(frozen=True)
class Fingerprint:
    """What the equation returned at the rows (t, x) of `probe`. Format 2 has only the first two."""

    probe: Tensor
    fingerprint: Tensor
    further_parts: Tensor = None  # rows (code of a part's name, its values), after one of zeros
    outline: Tensor = None  # the means and spreads of points in the domain, and on its surface
    edge_probe: Tensor = None  # as many points of the surface, for a list of conditions
    column_sums: Tensor = None  # from format 4: one number for each column of each part


@dataclass(frozen=True)
class Scan:
    """From format 8: what the equation's functions returned along some straight lines."""

    scan_ends: Tensor = None  # (2, lines, dim)
    scan_sizes: Tensor = None  # the level and the scale of u, and the unit of each coordinate
    scan_places: Tensor = None  # each is a line's number plus a share of its length
    scan_values: Tensor = None  # (functions, places)


_RECORDS: Any = Scales, PathBounds, Visited, Fingerprint, Summaries, Ridges, Scan


@dataclass(frozen=True)
class Findings:
    """Saved files hold the arrays under their fields' names, so those are unique and fixed."""

    scales: Scales
    bounds: PathBounds
    visited: Visited
    identity: Fingerprint
    summaries: Summaries = Summaries()
    ridges: Ridges = Ridges()
    scan: Scan = Scan()
    rotation: Tensor = None  # the factors (A, B) of the shots' axes, I - A B^T
    # If g does not meet the surface's conditions: how far the noise moves the gap to each piece.
    gap_scales: Tensor = None
    numbers: Mapping[str, Tensor] = field(default_factory=dict)  # the features' and terms' own

    def arrays(self) -> dict[str, Tensor]:
        named = {"rotation": self.rotation, "gap_scales": self.gap_scales, **self.numbers}
        for part in fields(self)[: len(_RECORDS)]:
            named |= vars(getattr(self, part.name))
        named["descent"] = named.pop("zero_limits")  # its name in files
        return {name: named[name] for name in sorted(named) if named[name] is not None}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Tensor]) -> Findings:
        left = {"zero_limits" if name == "descent" else name: a for name, a in arrays.items()}
        records = [
            kind(**{part.name: left.pop(part.name) for part in fields(kind) if part.name in left})
            for kind in _RECORDS
        ]
        records += [left.pop(name, None) for name in ("rotation", "gap_scales")]
        return replace(cls(*records), numbers=left)

    def with_numbers(self, numbers: Mapping[str, Tensor]) -> Findings:
        return replace(self, numbers={**self.numbers, **numbers})

    def as_tensors(self, dtype: str) -> Findings:
        arrays = self.arrays().items()
        return self.from_arrays({name: tf.constant(np.asarray(a, dtype)) for name, a in arrays})
