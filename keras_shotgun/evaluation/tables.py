"""Errors and residuals on fresh paths."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor, traced
from keras_shotgun.basics.randomness import TEST_STEP
from keras_shotgun.paths.shots import pair_products
from keras_shotgun.problem import PDEAdapter, evaluate
from keras_shotgun.training.memory import rows_in_memory
from keras_shotgun.training.path_model import PathModel

# Four times training's, so that a residual's mean square stands out of their noise.
_SHOTS = 8
# A table's paths. In very many dimensions they hold no more than so many coordinates, which keeps
# it quicker than the fit.
_USUAL_PATHS, _FEWEST_PATHS, _MOST_COORDINATES = 100, 8, 1_000_000
# Of the largest value: a relative error means nothing where the truth is smaller, as for an option
# out of the money.
_NEARLY_ZERO = 1e-6


def default_paths(dim: int) -> int:
    """Returns the number of an error table's paths, unless the user has chosen one."""
    return int(np.clip(_MOST_COORDINATES // dim, _FEWEST_PATHS, _USUAL_PATHS))


def exact_values(equation: PDEAdapter, t: Array, x: Array) -> Array:
    """At the solver's times `t`."""
    values = np.asarray(
        equation.pde._exact_at(equation.users_time(t.astype(float)), x.astype(float)), float
    )
    if values.shape not in ((len(x),), (len(x), 1)):
        raise ValueError(
            f"`exact` must return shape (n,), but returned {values.shape} for n = {len(x)}. "
            "`t` is (n, 1): use `t[:, 0]` beside values of shape (n,)."
        )
    return values.reshape(-1)


def check_exact(model: PathModel) -> None:
    """Raises if `exact`, which is not traced, may now be the solution of another equation."""
    if model.equation.stated.exact and (changed := model.changes_since_fit()):
        raise ValueError(
            f"The equation has changed since the fit, in {', '.join(changed)}, so `exact` may be "
            "of another one. Restore what its functions read, or bind it: `lambda x, k=k: ...`."
        )


def fresh_points(
    model: PathModel, paths: int, steps: int, seed: int
) -> Iterator[tuple[int, float, Tensor, Stream]]:
    """Yields (time index, time, points, stream), for a batch of paths at a time.

    In a system, the points are stacked once for each unknown.
    """
    times, unknowns = np.linspace(0, model.equation.wanted_time, steps + 1), model.equation.unknowns
    batch = rows_in_memory(model, (2 * _SHOTS + 2) * model.equation.rows_per_point)
    for first in range(0, paths, batch):
        stream = Stream.start(seed, TEST_STEP, tf.range(first, min(first + batch, paths)))
        for index, x in enumerate(model.sampler.test_points(stream, times)):
            if model.solution.start_only:
                yield 0, 0.0, tf.zeros_like(x) + model.equation.pde.x0, stream
                break
            draws = stream.fork(index).fork(1)
            if unknowns:
                x, draws = unknowns.each(x), draws.tile(len(unknowns))
            yield index, times[index], x, draws


def unknown_numbers(equation: PDEAdapter, x: Array) -> Array:
    """Returns the number of the unknown that each row is for, or zeros."""
    if not equation.unknowns:
        return np.zeros(len(x), int)
    return np.argmax(equation.unknowns.markers(x), axis=1)


def path_records(model: PathModel, paths: int, steps: int, seed: int) -> pd.DataFrame:
    """The network, the residual and any truth, for each living path and user's time."""
    equation, solution, dt = model.equation, model.solution, model.plan.shot_dt
    users = equation.users
    check_exact(model)

    @traced
    def measure(t: Tensor, x: Tensor, stream: Stream) -> dict[str, Tensor]:
        state, centre = solution.state(equation.shot_start(t, dt), x, equation.needs_gradient)
        shots = solution.shots(state, stream, _SHOTS)
        residuals = solution.residuals(solution.local_generator(state, centre, shots, dt), stream)
        shown = evaluate(solution.reported, t, x, gradient=True)
        slope = equation.pde._restored_slope(state.u) * equation.pde._factor(x)
        residuals *= (slope * tf.ones_like(t))[:, 0]
        # sigma^T grad u is compared along one random direction a point, by a short difference.
        direction = users.diffusion(shown, stream.signs(equation.noise_dim, equation.dtype))
        return {
            "network": shown.u[:, 0],
            "slope": tf.reduce_sum(shown.grad_u * direction, axis=1),
            "terminal": users.terminal(x)[:, 0],
            "residual": tf.reduce_mean(residuals, axis=0),
            "residual_square": pair_products(residuals),
            "direction": direction,
        }

    frames, drawn = [], np.zeros(steps + 1, int)
    for index, time, x, stream in fresh_points(model, paths, steps, seed):
        t = np.full((len(x), 1), time)
        columns = measure(tf.constant(t, x.dtype), x, stream)
        alive = model.sampler.is_alive(t, x)
        columns = {name: part.numpy().astype(float)[alive] for name, part in columns.items()}
        count = len(alive) // equation.rows_per_point
        columns["path"] = drawn[index] + np.flatnonzero(alive) % count
        columns["unknown"] = unknown_numbers(equation, x)[alive]
        drawn[index] += count
        t, x, time = t[alive], x[alive], equation.users_time(time)
        direction, size = columns.pop("direction"), 1e-5 * model.plan.time_scale**0.5
        if users.pde.exact is not None and alive.any():
            x = x.numpy().astype(float)
            columns["exact"] = exact_values(users, t, x)
            if not np.isfinite(columns["exact"]).all():
                raise ValueError(f"`exact` returns NaN or infinity on a test path at t = {time:g}.")
            if index < steps or not equation.timed:
                with np.errstate(invalid="ignore"):
                    ahead, behind = (
                        exact_values(users, t, x + s * direction) for s in (size, -size)
                    )
                columns["exact_slope"] = (ahead - behind) / (2 * size)
        frames.append(pd.DataFrame({"t": time, **columns}))
    return pd.concat(frames, ignore_index=True)


def error_table(model: PathModel, paths: int, steps: int, seed: int) -> pd.DataFrame:
    """One row for each time. `attrs` holds the same measures over all times."""
    records, unknowns = path_records(model, paths, steps, seed), model.equation.unknowns
    parts = [_table_of(model, part.copy()) for _, part in records.groupby("unknown")]
    if not unknowns:
        return parts[0]
    worst = pd.DataFrame([part.attrs for part in parts]).abs().max().to_dict()
    for name, part in zip(unknowns.names, parts, strict=True):
        part.attrs = {}
        part.insert(1, "unknown", name)
    table = pd.concat(parts).sort_values("t", kind="stable", ignore_index=True)
    table.attrs = worst
    return table


def _table_of(model: PathModel, records: pd.DataFrame) -> pd.DataFrame:
    """For the records of one unknown."""
    if not model.equation.timed:
        records["terminal"] = np.nan
    if "exact" in records:
        means = records.groupby(records["t"] * model.equation.timed)["exact"].transform("mean")
        records["variation"] = records["exact"] - means
    constant = records["exact"].mean() if "exact" in records else np.nan
    if model.solution.start_only:
        constant = np.nan  # at one point, the best constant is the truth
    rows = [{"t": t, **_measures(group, constant)} for t, group in records.groupby("t")]
    table = pd.DataFrame(rows)
    table.attrs = _measures(records, constant)
    return table


def _measures(records: pd.DataFrame, constant: float) -> dict[str, float]:
    """Returns the columns of the error table for some records. `constant` is the best constant."""
    residuals = {
        "residual_mean": records["residual"].mean(),
        "residual_rms": np.sqrt(max(records["residual_square"].mean(), 0)),
    }
    if "exact" not in records:
        return {name: float(value) for name, value in residuals.items()}
    exact = records["exact"]
    error = records["network"] - exact
    relative = (error / exact)[exact.abs() > _NEARLY_ZERO * exact.abs().max()].abs()
    sloped = records.dropna(subset="exact_slope")
    measures = {
        "mean_rel_error": relative.mean(),
        "std_rel_error": relative.std(ddof=0),
        "rel_l2_error": _ratio(error, exact),
        "unexplained": _ratio(error, records["variation"]),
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
