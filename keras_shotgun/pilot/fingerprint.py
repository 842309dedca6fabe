"""Recognises an equation by its parts, and by what each returns at a few stored points.

That names most changes. A `scan` finds those that lie between these points.
"""

import zlib
from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Stream
from keras_shotgun.findings import Findings, Fingerprint
from keras_shotgun.legacy.formulas import formulas_before_format_8
from keras_shotgun.paths.sample import Sample
from keras_shotgun.pilot.checks import with_state
from keras_shotgun.pilot.sample import first_points
from keras_shotgun.pilot.scan import scanned_differences, take_scan
from keras_shotgun.problem import PDEAdapter, adapted, evaluate
from keras_shotgun.problem.curves.table import KINDS
from keras_shotgun.problem.transforms.chosen import TRANSFORMS, transformed

# Saved solvers hold these columns, in this order. Any other part is stored with its name.
_PARTS = ("terminal", "boundary", "drift", "diffusion", "source", "x0", "spread", "horizon")
# The relative difference that float32 arithmetic on another machine may make.
_ROUNDING = 2e-5
# From so many dimensions on, fewer points are stored, to keep a saved file small.
_WIDE = 1000


def with_scan(findings: Findings, sample: Sample) -> Findings:
    """Adds the functions' values along many lines, by which a file recognises its equation."""
    stated = replace(sample, equation=_without_findings(sample.equation))
    return replace(findings, scan=take_scan(stated, findings))


def take_fingerprint(sample: Sample) -> Fingerprint:
    """Returns the equation's values at a few points, by which a file recognises it."""
    equation = sample.equation
    rows = np.linspace(0, len(sample.x) - 1, 32 if equation.dim < _WIDE else 8).astype(int)
    # A payoff that few paths reach would be zero at all the others.
    order = np.argsort(equation.initial_guess(*map(tf.constant, (sample.t, sample.x)))[:, 0])
    rows[1:3] = order[[0, -1]]
    probe = np.hstack([sample.t[rows], sample.x[rows]])
    edge = np.resize(sample.edge, probe[:, 1:].shape) if equation.conditions else None
    outputs = _outputs(stated := _without_findings(equation), probe, edge)
    parts = _row_sums(outputs, equation.dim, len(probe))
    columns = np.transpose([parts.pop(name) for name in _PARTS])
    further = [np.zeros(1 + len(probe)), *([_code(name), *v] for name, v in parts.items())]
    sums = np.concatenate(list(_column_sums(equation, outputs).values()))
    return Fingerprint(probe, columns, np.array(further), _outline(stated), edge, sums)


def differences(equation: PDEAdapter, findings: Findings) -> list[str]:
    """The parts in which `equation` is not the one that `findings` were taken from."""
    if findings.identity.probe.shape[1] != 1 + equation.dim:
        return ["dim"]
    transform = [*TRANSFORMS][int(findings.numbers.get("transform", 0))]
    equation = _without_findings(transformed(equation, transform))
    changed = _differences_at_probe(equation, findings)
    if findings.scan.scan_values is not None:
        return changed or scanned_differences(equation, findings.scan)
    if not changed:
        return []
    with formulas_before_format_8():
        equation = transformed(adapted(equation.stated, equation.dtype), transform)
        return _differences_at_probe(_without_findings(equation), findings) and changed


def _without_findings(equation: PDEAdapter) -> PDEAdapter:
    """Returns the equation as it is stated, which is all that a new one can be compared with."""
    return equation.calibrated({}).lasting(0.0, 0.0)


def _differences_at_probe(equation: PDEAdapter, findings: Findings) -> list[str]:
    """Returns the names of the parts whose values at the stored points have changed."""
    identity = findings.identity
    outputs = _outputs(equation, identity.probe.numpy(), identity.edge_probe)
    parts = _row_sums(outputs, equation.dim, identity.probe.shape[0])
    expected = dict(zip(_PARTS, identity.fingerprint.numpy().T, strict=True))
    further = [name for name in parts if name not in _PARTS]
    if identity.further_parts is None:  # an older file knows nothing of its `transition`
        unmatched = [name for name in further if name != "transition"]
    else:
        stored = {row[0]: row[1:] for row in identity.further_parts.numpy()[1:]}
        expected |= {name: stored.pop(_code(name)) for name in further if _code(name) in stored}
        unmatched = [name for name in further if name not in expected]
        lost = {_code(name): name for name in ("transition", "summaries", "periodic", "curves")}
        unmatched += sorted({lost.get(code, "terms or boundary") for code in stored})
    changed = [
        name
        for name, values in expected.items()
        if np.abs(parts[name] - values).max() > _ROUNDING * np.abs(values).max()
    ]
    if identity.column_sums is not None and not (changed or unmatched):
        changed = _changed_columns(equation, outputs, findings)
    if equation.ranges and {"x0", "spread"} & {*changed}:  # those two hold the ranges as well
        changed.append("or the ranges of its parameters")
    return changed + unmatched + ["domain"] * _is_another_domain(equation, findings)


def _outputs(equation: PDEAdapter, probe: Array, edge: Array | None) -> dict[str, Array]:
    """What each part of the equation gives at the rows (t, x) of `probe`, or at `edge`."""
    t, x = tf.constant(probe[:, :1]), tf.constant(probe[:, 1:])
    rng = np.random.RandomState(0)  # frozen across NumPy versions, unlike Generator
    rng.uniform(size=equation.dim)  # the weights of `_row_sums`
    dw = tf.constant(rng.standard_normal((len(probe), equation.noise_dim)), equation.dtype)
    state = evaluate(equation.initial_guess, t, x, gradient=True)
    # Shifted, so that a term in u or grad u shows even where g is flat.
    state = state._replace(u=1.25 * state.u + 1e-3, grad_u=1.25 * state.grad_u + 1e-3)
    dt = 0 * t + equation.horizon / 16
    noise = rng.standard_normal((len(x), equation.term_noise_dim))
    given = {"dt": dt, "dw": dw, "noise": tf.constant(noise, equation.dtype)}
    given = with_state(equation, given, state)
    outputs = {}
    for name, part in equation.parts.items():
        if name in _PARTS or equation.has(name):
            own = {"dw": tf.sqrt(dt) * dw} if "dt" in part.takes else {}
            if part.on_surface and edge is not None:
                own["x"] = tf.convert_to_tensor(edge)
            # The same number means something else as a flux.
            kind = " as a flux" * (part.on_surface and part.returns == "slope")
            outputs[name + kind] = equation.call(name, **given | own)
    for index, term in enumerate(equation.pde._terms):
        for name, numbers in term._numbers().items():
            outputs[f"terms[{index}].{name}"] = (numbers * np.linspace(1, 2, len(numbers)))[None]
    traced = equation.users if equation.users.graphs else equation.users.frozen()
    tables = {
        (*np.hstack([*t.axes, t.values.ravel()]), KINDS.index(t.kind)) for t, _ in traced.table_uses
    }
    if tables:  # sorted, so that the order of their use is free
        outputs["curves"] = np.concatenate(sorted(tables))[None]
    if equation.sides:
        outputs["periodic"] = np.isin(np.arange(equation.dim), equation.sides[0])[None]
    outputs |= {"x0": equation.pde.x0[None], "spread": equation.pde.spread[None]}
    outputs["horizon"] = np.array([[equation.horizon]])
    return {name: _finite(output) for name, output in outputs.items()}


def _finite(values: Any) -> Array:
    return np.nan_to_num(np.asarray(values, float), posinf=0, neginf=0)


def _row_sums(outputs: dict[str, Array], dim: int, rows: int) -> dict[str, Array]:
    weights = np.random.RandomState(0).uniform(0.5, 1.5, dim)
    # Magnitudes enter too, so that terms of opposite sign cannot cancel a change.
    return {
        name: np.broadcast_to((v + 2 * np.abs(v)) @ np.resize(weights, v.shape[1]), rows)
        for name, v in outputs.items()
    }


def _column_sums(equation: PDEAdapter, outputs: dict[str, Array]) -> dict[str, Array]:
    """In a row's sum, a variance would vanish beside a large price. Here each has its own."""
    outputs = dict(outputs)
    for index, term in enumerate(equation.pde._terms):
        for name in term._numbers().keys() & vars(term).keys():
            if isinstance(numbers := getattr(term, name), np.ndarray):
                outputs[f"terms[{index}].{name}"] = _finite(numbers)[None]
    return {
        name: np.linspace(1, 2, len(v)) @ (v + 2 * np.abs(v)) / len(v)
        for name, v in sorted(outputs.items())
    }


def _changed_columns(
    equation: PDEAdapter, outputs: dict[str, Array], findings: Findings
) -> list[str]:
    sums, stored = _column_sums(equation, outputs), findings.identity.column_sums.numpy()
    ends = np.cumsum([len(part) for part in sums.values()])
    if ends[-1] != len(stored):
        return ["the number of columns of a function"]
    changed, units = [], findings.scales.x_unit.numpy()
    for (name, found), expected in zip(sums.items(), np.split(stored, ends[:-1]), strict=True):
        allowed = _ROUNDING * expected
        if name in equation.parts and equation.parts[name].returns == "vector":
            # A column whose terms cancel holds only rounding, which differs between machines.
            allowed = allowed + _ROUNDING / 10 * units * np.max(expected / units)
        if np.any(np.abs(found - expected) > allowed):
            changed.append(name)
    return changed


def _code(name: str) -> int:
    return 1 + zlib.crc32(name.encode()) % 2**23  # exact in float32


def _outline_size(dim: int) -> int:
    return int(np.clip(2**20 // dim, 64, 2**14))


def _outline(equation: PDEAdapter) -> Array:
    outline, domain = np.zeros((2, 2, equation.dim)), equation.domain
    if domain is not None:
        stream = Stream.start(0, 0, tf.range(_outline_size(equation.dim)))
        for index, draw in enumerate([domain.inside, domain.surface][: 1 + domain.has_boundary]):
            points = draw(stream, equation.dim, "float64").numpy()
            outline[index] = points.mean(axis=0), points.std(axis=0)
    return outline


def _is_another_domain(equation: PDEAdapter, findings: Findings) -> bool:
    # A sampler's points may change with NumPy's version, so only their statistics must agree.
    sampled = equation.domain is not None and not equation.domain.knows_its_extent
    found, slack = _outline(equation), sampled * 8 / _outline_size(equation.dim) ** 0.5
    if findings.identity.outline is not None:
        expected = findings.identity.outline.numpy()
    elif sampled:
        found, expected, slack = found[:1], findings.visited.region.numpy().mean(1)[None], 0.25
    else:  # an older file's probe begins with the pilot's first point
        found = first_points(equation, findings.bounds, 1)[None, :1]
        expected = findings.identity.probe.numpy()[None, :1, 1:]
    # With a mean and a spread, each coordinate is judged by its own size.
    size = np.abs(expected).max(axis=1 if expected.shape[1] > 1 else (1, 2), keepdims=True)
    allowed = slack * expected[:, -1:] + _ROUNDING * size
    return bool(np.any(np.abs(found - expected) > allowed))
