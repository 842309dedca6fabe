"""Pictures of a fitted solver. Each function draws on `ax`, or on a new one, and returns it."""

from typing import Any

import numpy as np
import tensorflow as tf

from keras_shotgun.base_solver import Solver
from keras_shotgun.basics import Array, arguments
from keras_shotgun.problem.parameters import checked_values, middles
from keras_shotgun.training.memory import rows_in_memory
from keras_shotgun.training.path_model import PathModel

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError("Plots need matplotlib. Install the `[plot]` extra.") from error

from keras_shotgun.evaluation import tables
from keras_shotgun.evaluation.prediction import query_points
from keras_shotgun.exceptions import START_ONLY

__all__ = ["plot_error", "plot_exercise", "plot_history", "plot_paths", "plot_slice"]


def plot_error(solver: Solver, ax: Axes | None = None, *, unknown: Any = None) -> Axes:
    """The mean relative error against time, with two standard deviations above it.

    Without an `exact`, the root mean square of the residual.

    Args:
        solver: A fitted solver.
        ax: The Matplotlib axes to draw on, or None for new ones.
        unknown: In a system, the name or the number of one. Default: the worst at each time.

    Returns:
        The axes.
    """
    if solver.pde.horizon is None:
        raise ValueError("`plot_error` needs a time-dependent equation. Use `plot_slice`.")
    shown = _shown(_whole_model(solver), unknown)
    table, ax = solver.error_table(time_steps=50), _axes(ax)
    if "unknown" in table:
        table = table[table["unknown"].isin(shown.values())].groupby("t", as_index=False).max()
    if "mean_rel_error" not in table:
        ax.plot(table["t"], table["residual_rms"])
        ax.set(xlabel="t", ylabel="residual, root mean square")
        return ax
    mean = table["mean_rel_error"]
    ax.semilogy(table["t"], mean, label="mean")
    upper = mean + 2 * table["std_rel_error"]
    ax.fill_between(table["t"], mean, upper, alpha=0.25, label="+ 2 standard deviations")
    ax.plot(table["t"], table["rel_l2_error"], "C1", label="L2")
    ax.plot(table["t"], table["constant_rel_l2_error"], ":C1", label="L2, best constant")
    ax.set(xlabel="t", ylabel="relative error")
    ax.legend()
    return ax


def plot_paths(
    solver: Solver, ax: Axes | None = None, *, paths: int = 5, unknown: Any = None
) -> Axes:
    """The predicted u along fresh paths, and the true one where there is an `exact`.

    Args:
        solver: A fitted solver.
        ax: The Matplotlib axes to draw on, or None for new ones.
        paths: How many to draw.
        unknown: In a system, the name or the number of one. Default: all.

    Returns:
        The axes.
    """
    if not solver._model.equation.has_paths:
        raise ValueError("An equation on a `domain` has no paths. Use `plot_slice`.")
    shown = _shown(model := _whole_model(solver), unknown)
    records = tables.path_records(model, arguments.whole_number("paths", paths), 100, 0)
    ax = _axes(ax)
    for (own, number), path in records[records["unknown"].isin(shown)].groupby(["unknown", "path"]):
        label = None if number else _label(shown[own])
        ax.plot(path["t"], path["network"], f"C{own}", label=label)
        if "exact" in path:
            label = None if number or own != max(shown) else "true"
            ax.plot(path["t"], path["exact"], "--k", linewidth=0.8, label=label)
    ax.set(xlabel="t", ylabel="u(t, X_t)")
    ax.legend()
    return ax


def plot_slice(
    solver: Solver,
    ax: Axes | None = None,
    *,
    coordinate: int = 0,
    t: float | None = None,
    parameters: Any = None,
    unknown: Any = None,
) -> Axes:
    """u along one coordinate, through a typical point.

    Args:
        solver: A fitted solver.
        ax: The Matplotlib axes to draw on, or None for new ones.
        coordinate: Which one, counted from 0.
        t: The time. Default: half the horizon.
        parameters: The values of the equation's `parameters`. Default: the middles of their ranges.
        unknown: In a system, the name or the number of one. Default: all.

    Returns:
        The axes.
    """
    shown = _shown(model := _whole_model(solver), unknown)
    equation = model.equation.users
    dim, values = equation.stated.dim, _values(model, parameters)
    _check_coordinate("coordinate", coordinate, dim)
    t = equation.horizon / 2 if t is None else arguments.real_number("t", t)
    cloud = _cloud(model, t)
    x = np.tile(cloud[0] if equation.has_paths else equation.pde.x0, (101, 1))
    x[:, coordinate] = _across(cloud, coordinate)
    predicted, ax = solver.predict(x[:, :dim], t, parameters=values), _axes(ax)
    for own, name in shown.items():
        ax.plot(x[:, coordinate], predicted.reshape(len(x), -1)[:, own], label=_label(name))
    if equation.pde.exact is not None:
        tables.check_exact(model)
        truth = tables.exact_values(equation, *query_points(model, x[:, :dim], t, values))
        truth = truth.reshape(len(x), -1)[:, [*shown]]
        ax.plot(x[:, coordinate], truth, "--k", linewidth=0.8)[0].set_label("true")
    ax.set(xlabel=f"x[{coordinate}]", ylabel=f"u({t:g}, x)" if equation.timed else "u(x)")
    ax.legend()
    return ax


def plot_exercise(
    solver: Solver,
    ax: Axes | None = None,
    *,
    coordinate: int = 0,
    against: int | None = None,
    t: float | None = None,
    parameters: Any = None,
    unknown: Any = None,
) -> Axes:
    """Where to exercise, along one coordinate and against the time, with the others at `x0`.

    Args:
        solver: A fitted solver.
        ax: The Matplotlib axes to draw on, or None for new ones.
        coordinate: Which one, counted from 0.
        against: A second coordinate, to take the place of the time.
        t: The time, with `against`. Default: half the horizon, or the date closest to that.
        parameters: The values of the equation's `parameters`. Default: the middles of their ranges.
        unknown: In a system, the name or the number of one. Default: the first.

    Returns:
        The axes.
    """
    own = min(_shown(model := solver._model, unknown))
    equation = model.equation
    if "exercise" not in equation.output_widths:
        raise ValueError("`plot_exercise` needs an equation with `EarlyExercise` in its `terms`.")
    dim, values = equation.stated.dim, _values(model, parameters)
    _check_coordinate("coordinate", coordinate, dim)
    dates = np.array([date for effect in equation.effects for date in effect.dates])
    times = equation.users_time(dates) if len(dates) else np.linspace(0, equation.horizon, 101)
    if t is None:
        t = times[np.abs(times - equation.horizon / 2).argmin()]
    cloud = _cloud(model, arguments.real_number("t", t))
    if against is not None:
        _check_coordinate("against", against, dim)
    along = times if against is None else _across(cloud, against)
    left, up = (part.ravel() for part in np.meshgrid(np.unique(along), _across(cloud, coordinate)))
    x = np.tile(equation.pde.x0, (len(up), 1))
    x[:, coordinate], x[:, equation.first_parameter :] = up, list(values.values())
    if equation.unknowns:
        x[:, equation.unknowns.columns] = np.eye(len(equation.unknowns))[own]
    if against is not None:
        x[:, against] = left
    when = equation.users_time(left if against is None else t + 0 * left)
    points = [tf.constant(part, model.dtype) for part in (when[:, None], x)]
    taken = model.solution.outputs(*points)["exercise"].numpy()[:, 0]
    far, ax = model.sampler.is_untrained(*points).numpy(), _axes(ax)
    for label, rows, colour in (
        ("exercise", taken & ~far, "C3"),
        ("hold", ~taken & ~far, "C0"),
        ("not trained", far, "0.85"),
    ):
        if rows.any():
            ax.plot(left[rows], up[rows], "s", color=colour, markersize=2.5, label=label)
    ax.set(
        xlabel="t" if against is None else f"x[{against}], at t = {t:g}", ylabel=f"x[{coordinate}]"
    )
    ax.legend()
    return ax


def plot_history(solver: Solver, ax: Axes | None = None) -> Axes:
    """The validation loss, and the true error if it was logged, against the training step.

    Args:
        solver: A fitted solver.
        ax: The Matplotlib axes to draw on, or None for new ones.

    Returns:
        The axes.
    """
    solver._model  # noqa: B018 (raises if the solver is not fitted)
    history, ax = solver.history_, _axes(ax)
    for name in history.columns.intersection(["val_loss", "true_error"]):
        ax.semilogy(history["step"], history[name], ".-", label=name)
    ax.set(xlabel="step")
    ax.legend()
    return ax


def overview(solver: Solver) -> Figure:
    """Every plot that applies, in one figure that needs no screen."""
    plots = [plot_history]
    if not solver._model.solution.start_only:
        plots += [plot_slice] + [plot_error] * (solver.pde.horizon is not None)
        plots += [plot_paths] * solver._model.equation.has_paths
        plots += [plot_exercise] * ("exercise" in solver._model.equation.output_widths)
    figure = Figure(figsize=(10, 3.5 * -(-len(plots) // 2)), layout="constrained")
    for position, plot in enumerate(plots, start=1):
        plot(solver, figure.add_subplot(-(-len(plots) // 2), 2, position))
    figure.suptitle(repr(solver.pde))
    return figure


def _shown(model: PathModel, unknown: Any) -> dict[int, Any]:
    """Returns the names of the unknowns to draw, by their numbers. A lone u has None."""
    unknowns = model.equation.unknowns
    names = dict(enumerate(unknowns.names if unknowns else [None]))
    shown = {number: name for number, name in names.items() if unknown in (None, number, name)}
    if not shown:
        known = f"Choose from {list(names.values())}" if unknowns else "This equation is no system"
        raise ValueError(f"`unknown` is {unknown!r}, which the equation has not. {known}.")
    return shown


def _label(name: Any) -> str:
    # Matplotlib would read a user's dollar signs as a formula.
    return "predicted" if name is None else f"u[{name}]".replace("$", r"\$")


def _values(model: PathModel, parameters: Any) -> dict[str, float]:
    ranges = model.equation.ranges
    given = checked_values(ranges, middles(ranges) if parameters is None else parameters)
    return {name: arguments.real_number(name, value) for name, value in given.items()}


def _check_coordinate(name: str, value: int, dim: int) -> None:
    if arguments.whole_number(name, value, minimum=0) >= dim:
        raise ValueError(f"`{name}` must be below dim = {dim}, got {value}.")


def _cloud(model: PathModel, t: float) -> Array:
    """Fresh points at about the user's time `t`."""
    paths = min(200, rows_in_memory(model, 18))
    clouds = {time: x for _, time, x, _ in tables.fresh_points(model, paths, 10, 0)}
    nearest = min(clouds, key=lambda time: abs(model.equation.users_time(time) - t))
    return clouds[nearest].numpy().astype(float)


def _across(cloud: Array, coordinate: int) -> Array:
    low, high = np.quantile(cloud[:, coordinate], [0.01, 0.99])
    return np.linspace(low, high, 101)


def _whole_model(solver: Solver) -> PathModel:
    if solver._model.solution.start_only:
        raise ValueError(START_ONLY)
    return solver._model


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax
