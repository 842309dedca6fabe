"""Tells equations apart by their functions' values at thousands of points on some straight lines.

Only values are compared, so it does not matter how a function is written, or which Keras traced it.
Along a line every argument varies at once: the time, the point, u, its gradient and any control. No
two points share a time. Where a function jumps, as a digital does at its strike, a pair of points
encloses the jump closely. Saved solvers depend on every formula and constant here.
"""

import functools
from collections.abc import Callable

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Tensor
from keras_shotgun.findings import Findings, Scan
from keras_shotgun.paths.sample import Sample
from keras_shotgun.pilot.checks import with_state
from keras_shotgun.problem import PDEAdapter, State
from keras_shotgun.problem.dates import next_date

# The points in all, which are fewer in many dimensions, where each costs more.
_MOST_POINTS, _LEAST_POINTS, _COORDINATES = 4096, 64, 2**21
_POINTS_PER_LINE = 256
# The lines reach this much further out than the pilot's paths, since rare events count too.
_REACH = 1.75
# The largest jumps of each function are enclosed, within this share of a line on either side.
# That is a few hundred roundings of float32, so another formula for the same jump falls between.
_MOST_JUMPS, _MARGIN = 64, 4e-5
# The relative difference that another formula or another machine may make in float32.
_ROUNDING = 1e-4
# A change counts as a jump only if it is so many times the values' rounding.
_JUMP_OVER_ROUNDING = 10


def take_scan(sample: Sample, findings: Findings) -> Scan:
    """Returns the lines, the places on them, and each function's values there."""
    equation, scales = sample.equation, findings.scales
    count = int(np.clip(_COORDINATES // equation.dim, _LEAST_POINTS, _MOST_POINTS))
    lines = max(count // _POINTS_PER_LINE, 4, min(equation.rows_per_point, count // 8))
    sizes = np.concatenate([scales.u_trend[0], scales.u_scale, scales.x_unit])
    scan = Scan(_line_ends(sample, lines).astype(equation.dtype), sizes.astype(equation.dtype))
    each = count // lines
    shares = (np.arange(each) + (np.arange(lines)[:, None] + 0.5) / lines) / each
    places = np.arange(lines)[:, None] + shares
    functions = _Lines(equation, scan).functions()
    jumps = np.concatenate([_jumps(function, places) for function in functions.values()])
    places = np.concatenate([places.ravel(), jumps - _MARGIN, jumps + _MARGIN])
    # At a jump itself, rounding would choose the side.
    is_clear = np.all(np.abs(places[:, None] - jumps) > _MARGIN / 2, axis=1)
    places = np.unique(places[is_clear & (places > 0) & (places < lines)].astype("float32"))
    values = np.array([function(places) for function in functions.values()])
    return Scan(scan.scan_ends, scan.scan_sizes, places, values)


def scanned_differences(equation: PDEAdapter, scan: Scan) -> list[str]:
    """Returns the labels of the functions that do not give the stored values."""
    functions, stored = _Lines(equation, scan).functions(), np.asarray(scan.scan_values, float)
    if len(functions) != len(stored):
        return ["its functions"]
    return [
        equation.parts[name].label
        for (name, function), expected in zip(functions.items(), stored, strict=True)
        if _differ(function(np.asarray(scan.scan_places)), expected)
    ]


def _differ(found: Array, expected: Array) -> bool:
    """Places where either is not finite do not count, so a guard against those may be added."""
    both = np.isfinite(found) & np.isfinite(expected)
    found, expected = found[both], expected[both]
    if len(found) < 3:
        return False
    sizes = np.abs(expected)
    usual = np.median(sizes[sizes > 0]) if sizes.any() else 0.0
    # A steep function magnifies the rounding of its argument. A jump is steep on one side only.
    changes = np.pad(np.abs(np.diff(expected)), 1, "edge")
    allowed = _ROUNDING * (sizes + usual) + np.minimum(changes[:-1], changes[1:]) / 100
    return bool(np.any(np.abs(found - expected) > allowed))


def _line_ends(sample: Sample, lines: int) -> Array:
    """Returns (2, lines, dim). A line joins the lowest and the highest point along some axis."""
    equation, rng = sample.equation, np.random.default_rng(0)
    own, spreads = slice(equation.stated.dim), sample.x.std(axis=0)
    points = sample.x[:: max(sample.x.size // 2**22, 1)]
    axes = rng.standard_normal((equation.dim, lines))
    axes[:, :2] = [1, -1]  # baskets vary most along the diagonal
    heights = points @ (axes / np.where(spreads > 0, spreads, 1)[:, None]).astype(points.dtype)
    ends = points[[heights.argmin(axis=0), heights.argmax(axis=0)], :].astype(float)
    if equation.has_paths:
        centre = points.mean(axis=0, dtype=float)
        further = centre + _REACH * (ends - centre)
        stays_positive = points.min(axis=0) >= 0
        ends[..., own] = np.where(stays_positive, np.maximum(further, ends / 4), further)[..., own]
    if unknowns := equation.unknowns:
        ends[..., unknowns.columns] = np.eye(len(unknowns))[np.arange(lines) % len(unknowns)]
    return ends


class _Lines:
    """An equation on the lines of a scan. A place is a line's number plus a share of its length."""

    def __init__(self, equation: PDEAdapter, scan: Scan) -> None:
        self.equation, ends = equation, np.asarray(scan.scan_ends, float)
        level, scale, *units = np.asarray(scan.scan_sizes, float)
        self.units, lines = np.array(units), ends.shape[1]
        rng = np.random.RandomState(0)  # frozen across NumPy versions, unlike Generator

        def normal(width: int) -> Array:
            return rng.standard_normal((2, lines, width))

        times = np.zeros((2, lines, 1))
        times[1] = equation.horizon
        given = {
            "t": times,
            "x": ends,
            "u": level * (1 + normal(1) / 4) + 2 * scale * normal(1),
            "grad_u": scale / self.units * normal(equation.dim) / equation.dim**0.5,
            "dt": 0 * times + equation.horizon / 16,
            "dw": normal(equation.noise_dim) * ((equation.horizon or 1.0) / 16) ** 0.5,
            "noise": 2 * normal(equation.term_noise_dim),
        }
        tensors = {k: self._tensor(np.concatenate(part)) for k, part in given.items()}
        state = State(*(tensors[name] for name in ("t", "x", "u", "grad_u")))
        # The terms add arguments of their own, such as a control within its bounds.
        for name, part in with_state(equation, tensors, state).items():
            given.setdefault(name, np.asarray(part, float).reshape(2, lines, -1))
        self.ends = given

    def _tensor(self, values: Array) -> Tensor:
        return tf.constant(values.astype(self.equation.dtype))

    def functions(self) -> dict[str, Callable[[Array], Array]]:
        """Returns one number at each of some places, for each function in a fixed order."""
        names = [k for k in sorted(self.equation.parts) if self._is_scanned(k)]
        return {name: functools.partial(self._values_of, name) for name in names}

    def _is_scanned(self, name: str) -> bool:
        """A drift or a source that is left out is the same as one that returns zero."""
        return name in ("drift", "source") or self.equation.has(name)

    def _values_of(self, name: str, places: Array) -> Array:
        """Returns one number for a function's value at each place.

        A place's whole part is its line.
        """
        equation, part = self.equation, self.equation.parts[name]
        line, share = np.divmod(places.astype(float), 1)
        # With z, a function reads the diffusion too.
        needed = {"t", "x", *equation.names[name]}
        needed = {*self.ends} if "z" in needed else needed & {*self.ends}
        given = {}
        for key in needed:
            start, end = self.ends[key][:, line.astype(int)]
            given[key] = self._tensor(start + share[:, None] * (end - start))
        if (dates := equation.dates_of.get(name.partition(".")[0])) is not None:
            given["t"] = next_date(dates, equation.horizon, given["t"])
        if part.on_surface and (domain := equation.domain) and domain.knows_its_extent:
            nearest = tf.argmin(domain.gaps(given["x"]), axis=1, output_type="int32")
            given["x"], given["normal"] = domain.foot(given["x"], nearest)
        if "z" in given:
            state = State(**{k: given[k] for k in State._fields if k in given})
            given["z"] = equation.transposed_diffusion(state, state.grad_u)
        values = np.asarray(equation.call(name, **given), float)
        weights = np.linspace(1, 2, values.shape[1]) / (self.units if part.is_wide else 1)
        # Magnitudes enter too, so that columns of opposite sign cannot cancel a change.
        with np.errstate(all="ignore"):
            return ((values + 2 * np.abs(values)) @ weights).astype(equation.dtype).astype(float)


def _jumps(function: Callable[[Array], Array], places: Array) -> Array:
    """Returns where `function` jumps between the evenly spaced `places` (lines, k) of each line."""
    with np.errstate(all="ignore"):
        values = function(places.ravel()).reshape(places.shape)
        changes = np.diff(values, axis=1)
        padded = np.pad(changes, [(0, 0), (1, 1)], "reflect")
        before, after = padded[:, :-2], padded[:, 2:]
        # A smooth function, or a kink, changes by about as much over one of the neighbouring gaps.
        surprise = np.minimum(np.abs(changes - before), np.abs(changes - after))
        is_jump = surprise > _JUMP_OVER_ROUNDING * _ROUNDING * (
            np.abs(values[:, 1:]) + np.abs(values[:, :-1])
        )
        largest = np.argsort(-np.where(is_jump, surprise, 0), axis=None)[:_MOST_JUMPS]
        line, gap = np.unravel_index(largest[is_jump.flat[largest]], changes.shape)
        if not len(line):
            return np.zeros(0)
        low, high, size = places[line, gap], places[line, gap + 1], surprise[line, gap]
        while np.max(high - low) > _MARGIN / 4:
            cuts = np.linspace(low, high, 17, axis=1)
            steps = np.diff(function(cuts.ravel()).reshape(cuts.shape), axis=1)
            steps = np.nan_to_num(np.abs(steps - np.median(steps, axis=1, keepdims=True)))
            rows, chosen = np.arange(len(cuts)), steps.argmax(axis=1)
            low, high, left = cuts[rows, chosen], cuts[rows, chosen + 1], steps[rows, chosen]
    return ((low + high) / 2)[left > size / 4]  # a steep but smooth change has shrunk by now
