"""Errors and residuals on fresh paths."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import tensorflow as tf

from keras_shotgun.arguments import Array, Tensor
from keras_shotgun.path_model import PathModel
from keras_shotgun.pdes.equation import Equation, evaluate
from keras_shotgun.pdes.log_transform import LogTransform
from keras_shotgun.randomness import Stream
from keras_shotgun.residual import pair_products
from keras_shotgun.tracing import traced

_SHOTS = 8
# Training counts its steps up from zero, so it never draws these paths.
_TEST_STEP = 2**31 - 1


def original(equation: Equation) -> Equation:
    """The equation for u, when the one that was trained is for log u."""
    pde = equation.pde
    return Equation(pde.pde, equation.dtype) if isinstance(pde, LogTransform) else equation


def exact_values(equation: Equation, t: Array, x: Array) -> Array:
    values = np.asarray(equation.pde.exact(t.astype(float), x.astype(float)), float)
    if values.shape not in ((len(x),), (len(x), 1)):
        raise ValueError(
            f"`exact` must return shape (n,), but returned {values.shape} for n = {len(x)}. "
            "`t` is (n, 1): use `t[:, 0]` beside values of shape (n,)."
        )
    return values.reshape(-1)


def fresh_points(
    model: PathModel, paths: int, steps: int, seed: int
) -> Iterator[tuple[int, float, Tensor, Stream]]:
    """Yields (time index, time, points, stream), for a batch of paths at a time."""
    equation, dtype = model.equation, model.dtype
    substeps = -(-model.plan.substeps * model.settings.path_steps // steps)
    dynamics = replace(model.dynamics, substeps=substeps)
    times = np.linspace(0, equation.horizon, steps + 1)
    batch = model.rows_in_memory(2 * _SHOTS + 2)
    advance = traced(lambda *args: dynamics.advance(model.solution.call, *args))
    for first in range(0, paths, batch):
        stream = Stream.start(seed, _TEST_STEP, tf.range(first, min(first + batch, paths)))
        x = dynamics.start(stream)
        if not model.solution.everywhere:
            yield 0, 0.0, tf.zeros_like(x) + equation.pde.x0, stream
            continue
        for index, time in enumerate(times):
            now = stream.fork(index)
            if equation.domain is not None:
                x = equation.domain.inside(now.fork(0), equation.dim, dtype)
            elif index:
                ones = tf.ones_like(x[:, :1])
                x = advance(ones * times[index - 1], x, ones * times[1], now.fork(0))
            yield index, time, x, now.fork(1)


def path_records(model: PathModel, paths: int, steps: int, seed: int) -> pd.DataFrame:
    """One row for each path and time: the network, the residual, and the truth if it is known."""
    equation, solution, dt = model.equation, model.solution, model.plan.shot_dt
    users = original(equation)

    @traced
    def measure(t: Tensor, x: Tensor, stream: Stream) -> dict[str, Tensor]:
        state, centre = solution.state(equation.room_for_shot(t, dt), x, equation.needs_gradient)
        residuals = solution.residuals(state, centre, solution.shots(state, stream, _SHOTS), dt)
        shown = evaluate(solution.reported, t, x, gradient=True)
        if users is not equation:
            residuals *= shown.u[:, 0]
        # sigma^T grad u is compared along one random direction a point, by a short difference.
        nudge = users.diffusion(shown, stream.signs(equation.noise_dim, equation.dtype))
        return {
            "network": shown.u[:, 0],
            "slope": tf.reduce_sum(shown.grad_u * nudge, axis=1),
            "terminal": users.terminal(x)[:, 0],
            "residual": tf.reduce_mean(residuals, axis=0),
            "residual_square": pair_products(residuals),
            "nudge": nudge,
        }

    frames = []
    for index, time, x, stream in fresh_points(model, paths, steps, seed):
        t = np.full((len(x), 1), time)
        columns = measure(tf.constant(t, x.dtype), x, stream)
        columns = {name: part.numpy().astype(float) for name, part in columns.items()}
        nudge, size = columns.pop("nudge"), 1e-5 * model.plan.time_scale**0.5
        if users.pde.exact is not None:
            x = x.numpy().astype(float)
            columns["exact"] = exact_values(users, t, x)
            if not np.isfinite(columns["exact"]).all():
                raise ValueError(f"`exact` returns NaN or infinity on a test path at t = {time:g}.")
            if index < steps or not equation.timed:
                with np.errstate(invalid="ignore"):
                    ahead, behind = (exact_values(users, t, x + s * nudge) for s in (size, -size))
                columns["exact_slope"] = (ahead - behind) / (2 * size)
        frames.append(pd.DataFrame({"t": time, **columns}))
    records = pd.concat(frames, ignore_index=True)
    return records.assign(path=records.groupby("t").cumcount())


def error_table(model: PathModel, paths: int, steps: int, seed: int) -> pd.DataFrame:
    """One row for each time. `attrs` holds the same measures over all times."""
    records = path_records(model, paths, steps, seed)
    if not model.equation.timed:
        records["terminal"] = np.nan
    constant = records["exact"].mean() if "exact" in records else np.nan
    if not model.solution.everywhere:
        constant = np.nan  # at one point, the best constant is the truth
    rows = [{"t": t, **_measures(group, constant)} for t, group in records.groupby("t")]
    table = pd.DataFrame(rows)
    table.attrs = _measures(records, constant)
    return table


def _measures(records: pd.DataFrame, constant: float) -> dict[str, float]:
    residuals = {
        "residual_mean": records["residual"].mean(),
        "residual_rms": np.sqrt(max(records["residual_square"].mean(), 0)),
    }
    if "exact" not in records:
        return {name: float(value) for name, value in residuals.items()}
    exact = records["exact"]
    error = records["network"] - exact
    # A relative error means nothing where the truth is zero, as for an option out of the money.
    relative = (error / exact)[exact.abs() > 1e-6 * exact.abs().max()].abs()
    sloped = records.dropna(subset="exact_slope")
    measures = {
        "mean_rel_error": relative.mean(),
        "std_rel_error": relative.std(ddof=0),
        "rel_l2_error": _ratio(error, exact),
        "constant_rel_l2_error": _ratio(constant - exact, exact),
        "terminal_rel_l2_error": _ratio(records["terminal"] - exact, exact),
        "gradient_rel_l2_error": _ratio(
            sloped["slope"] - sloped["exact_slope"], sloped["exact_slope"]
        ),
        "max_abs_error": error.abs().max(),
    }
    return {name: float(value) for name, value in {**measures, **residuals}.items()}


def _ratio(error: pd.Series, truth: pd.Series) -> float:
    size = np.linalg.norm(truth)
    return float(np.linalg.norm(error) / size) if size else np.nan
