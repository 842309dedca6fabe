"""Recognises an equation by what its coefficients return at a few stored points."""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array
from keras_shotgun.findings import Fingerprint
from keras_shotgun.problem import PDEAdapter, evaluate
from keras_shotgun.sampling.sample import Sample

# Saved solvers hold these columns, in this order.
_PARTS = ("terminal", "boundary", "drift", "diffusion", "source", "x0", "spread", "horizon")


def take_fingerprint(sample: Sample) -> Fingerprint:
    rows = np.linspace(0, len(sample.x) - 1, 32 if sample.equation.dim < 1000 else 8).astype(int)
    probe = np.hstack([sample.t[rows], sample.x[rows]])
    return Fingerprint(probe, _values(sample.equation, probe))


def _values(equation: PDEAdapter, probe: Array) -> Array:
    """One number for each part of the equation and each row (t, x) of `probe`."""
    dtype = equation.dtype
    t, x = tf.constant(probe[:, :1]), tf.constant(probe[:, 1:])
    rng = np.random.RandomState(0)  # frozen across NumPy versions, unlike Generator
    weights = rng.uniform(0.5, 1.5, equation.dim)
    dw = tf.constant(rng.standard_normal((len(probe), equation.noise_dim)), dtype)
    state = evaluate(equation.stand_in, t, x, gradient=True)
    # Shifted, so that a term in u or grad u shows even where g is flat.
    state = state._replace(u=1.25 * state.u + 1e-3, grad_u=1.25 * state.grad_u + 1e-3)
    parts = {
        "terminal": equation.terminal(x),
        "boundary": equation.boundary(t, x),
        "drift": equation.drift(state),
        "diffusion": equation.diffusion(state, dw),
        "source": equation.source(state),
        "x0": equation.pde.x0[None],
        "spread": equation.pde.spread[None],
        "horizon": np.array([[equation.horizon]]),
    }
    columns = np.empty((len(probe), len(_PARTS)))
    for column, name in enumerate(_PARTS):
        values = np.nan_to_num(np.asarray(parts[name], float), posinf=0, neginf=0)
        # Magnitudes enter too, so that terms of opposite sign cannot cancel a change.
        columns[:, column] = (values + 2 * np.abs(values)) @ weights[: values.shape[1]]
    return columns


def differences(equation: PDEAdapter, identity: Fingerprint) -> list[str]:
    """The parts in which `equation` is not the one that `identity` was taken from."""
    probe, expected = identity.probe.numpy(), identity.fingerprint.numpy()
    if probe.shape[1] != 1 + equation.dim:
        return ["dim"]
    gaps = np.abs(_values(equation, probe) - expected).max(axis=0)
    changed = gaps > 2e-5 * np.abs(expected).max(axis=0)
    return [name for name, differs in zip(_PARTS, changed, strict=True) if differs]
