"""What a fitted solver can be asked."""

import warnings
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from keras_shotgun.ansatz.answers import still_coordinates
from keras_shotgun.basics import Array, arguments, full_precision
from keras_shotgun.basics.tracing import without_rewrites
from keras_shotgun.basics.workers import is_chief
from keras_shotgun.evaluation import intervals, tables
from keras_shotgun.evaluation.estimate import Corrector
from keras_shotgun.evaluation.gradient_intervals import gradient_table
from keras_shotgun.evaluation.hessian import Hessian
from keras_shotgun.evaluation.prediction import Predictor, by_point, query_points
from keras_shotgun.evaluation.score import total_error
from keras_shotgun.evaluation.simulation import Simulation, Simulator, check_simulable
from keras_shotgun.evaluation.variations import variation_of
from keras_shotgun.exceptions import START_ONLY, ExtrapolationWarning, NotFittedError
from keras_shotgun.io import table_files
from keras_shotgun.plan import Plan
from keras_shotgun.problem.parameters import middles
from keras_shotgun.training.path_model import PathModel

_Tool = TypeVar("_Tool")


class Queries:
    """The questions that a fitted solver answers."""

    verbose: int
    model_: PathModel
    _tools: dict[Any, Any]

    def predict(self, X: Any = None, t: Any = None, *, parameters: Any = None) -> Array:
        """The solution at some points. Far from the trained ones, it warns.

        A point outside the `domain`, or outside a parameter's range, gets NaN.

        Args:
            X: Points (n, dim), one point (dim,), or None for `x0`.
            t: A time in [0, horizon], or one for each point. Default: 0, or the horizon of an
                `InitialValueProblem`.
            parameters: The values of the equation's `parameters`: a dict with a number for each, or
                one for each point; or a DataFrame.

        Returns:
            u(t, x), shape (n,). For a system it is (n, k), and the other `predict` methods gain the
            same second axis.
        """
        return self._predicted(query_points(self._model, X, t, parameters), "u")[..., 0]

    def predict_gradient(
        self, X: Any = None, t: Any = None, *, wrt: str = "x", parameters: Any = None
    ) -> Array:
        """First derivatives of the solution.

        Args:
            X: As in `predict`.
            t: As in `predict`.
            wrt: "x", "t" or the name of a parameter.
            parameters: As in `predict`.

        Returns:
            grad u, shape (n, dim); or the derivative in the time or the parameter, (n,).
        """
        equation = self._model.equation
        arguments.one_of("wrt", wrt, ["x", *["t"] * equation.timed, *equation.ranges])
        points, dim = query_points(self._model, X, t, parameters), equation.stated.dim
        if wrt == "t":
            self._refuse_start_only()
            return self._predicted(points, "by_time")[..., 0]
        if wrt != "x":
            column = equation.first_parameter + [*equation.ranges].index(wrt)
            return self._predicted(points, "grad_u")[..., column]
        self._warn_of_noiseless()
        return self._predicted(points, "grad_u")[..., :dim]

    def predict_hessian(
        self, X: Any = None, t: Any = None, *, diagonal: bool = False, parameters: Any = None
    ) -> Array:
        """Second derivatives of the solution in x.

        Args:
            X: As in `predict`.
            t: As in `predict`.
            diagonal: Whether to give the diagonal alone, which fits in memory at any `dim`.
            parameters: As in `predict`.

        Returns:
            Shape (n, dim, dim), or (n, dim) for the diagonal.
        """
        self._refuse_start_only()
        points = query_points(self._model, X, t, parameters)
        if not arguments.flag("diagonal", diagonal):
            self._tool(Hessian).check_size(len(points[1]))
        self._warn_of_noiseless()
        known = ~np.isnan(self._tool(Predictor)(*points, "u")[:, 0])  # and it warns of far points
        return by_point(self._model.equation, self._tool(Hessian)(*points, known, diagonal))

    def predict_control(self, X: Any = None, t: Any = None, *, parameters: Any = None) -> Array:
        """The best control, for an equation with a `Control`.

        Args:
            X: As in `predict`.
            t: As in `predict`.
            parameters: As in `predict`.

        Returns:
            Shape (n, the `Control`'s dim).
        """
        return self._term_output("control", "a `Control`", X, t, parameters)

    def predict_exercise(self, X: Any = None, t: Any = None, *, parameters: Any = None) -> Array:
        """Whether to stop now, for an equation with `EarlyExercise`.

        Args:
            X: As in `predict`.
            t: As in `predict`.
            parameters: As in `predict`.

        Returns:
            Booleans, shape (n,).
        """
        stops = self._term_output("exercise", "`EarlyExercise`", X, t, parameters)[..., 0]
        if np.isnan(stops).any():
            raise ValueError(
                f"Row {np.argwhere(np.isnan(stops))[0, 0]} of `X` lies "
                f"{self.model_.equation.outside_in_words}, so it has no decision. Leave it out."
            )
        return stops > 0

    def _term_output(self, name: str, term: str, *query: Any) -> Array:
        if name not in self._model.equation.output_widths:
            raise ValueError(f"`predict_{name}` needs an equation with {term} in its `terms`.")
        return self._predicted(query_points(self._model, *query), name)

    def _predicted(self, points: tuple[Array, Array], name: str) -> Array:
        return by_point(self.model_.equation, self._tool(Predictor)(*points, name))

    def estimate(
        self,
        X: Any = None,
        t: Any = None,
        *,
        paths: int | None = None,
        tolerance: float | None = None,
        seed: int = 0,
        parameters: Any = None,
    ) -> pd.DataFrame:
        """u(t, x), corrected by Monte Carlo, with a 95 % interval.

        A `ConvergenceWarning` says why a row is not reliable. With early exercise or a control,
        `value` is what the learned decisions earn, and the interval reaches out to what the best
        ones might.

        Args:
            X: As in `predict`.
            t: As in `predict`.
            paths: Paths for each point; with a `tolerance`, the most to use.
            tolerance: The half-width of the interval to aim for, in the units of u.
            seed: Seeds the paths.
            parameters: As in `predict`.

        Returns:
            A row for each point: `network`, `value`, `std_error`, `low`, `high` and `reliable`.
            A system has a row for each unknown at each point, and a column `unknown`.
        """
        times, points = query_points(self._model, X, t, parameters)
        with full_precision():
            return intervals.interval_table(
                self._tool(Corrector), times, points, paths, tolerance, seed, bool(self.verbose)
            )

    def estimate_gradient(
        self,
        X: Any = None,
        t: Any = None,
        *,
        wrt: str = "x",
        paths: int | None = None,
        tolerance: float | None = None,
        seed: int = 0,
        parameters: Any = None,
    ) -> pd.DataFrame:
        """First derivatives of u, corrected by Monte Carlo, with 95 % intervals.

        Args:
            X: As in `predict`.
            t: As in `predict`.
            wrt: "x", "t", or the name of a parameter or of one of the `constants`.
            paths: Paths for each point; with a `tolerance`, the most to use.
            tolerance: The half-width of the intervals to aim for, in the units of the derivatives.
            seed: Seeds the paths.
            parameters: As in `predict`.

        Returns:
            A row for each `point` and `entry`, and in a system each `unknown`, with the columns of
            `estimate`. `network` is NaN where the network has no such derivative.
        """
        model, equation = self._model, self._model.equation
        self._refuse_start_only()
        names = ["x", *["t"] * equation.timed, *equation.ranges, *equation.constants]
        arguments.one_of("wrt", wrt, names)
        points, corrector = query_points(model, X, t, parameters), self._tool(Corrector)
        with full_precision(), without_rewrites(at_all=wrt in equation.constants):
            if (key := (wrt, corrector)) not in self._tools:
                self._tools[key] = variation_of(corrector, wrt)
            return gradient_table(
                corrector, self._tools[key], *points, paths, tolerance, seed, bool(self.verbose)
            )

    def estimate_error(self, X: Any, t: Any = None, *, parameters: Any = None) -> pd.Series:
        """The relative errors over your own states, such as those of a stress scenario.

        Args:
            X: The states, (n, dim). They all count alike.
            t: As in `predict`.
            parameters: As in `predict`.

        Returns:
            `value` and `gradient`, which are as `error_` and `gradient_error_` are over the
            trained region.
        """
        model, equation = self._model, self._model.equation
        self._refuse_start_only()
        times, points = (
            part[:: equation.rows_per_point].astype(model.dtype)
            for part in query_points(model, X, t, parameters)
        )
        if (outside := np.asarray(equation.excludes(points))).any():
            raise ValueError(
                f"Row {outside.argmax()} of `X` lies {equation.outside_in_words}, so it has no "
                "error. Leave it out."
            )
        alive = model.sampler.is_alive(times, points)  # beyond a barrier, the answer is exact
        if not alive.any():
            raise ValueError("`X` has no rows, or only rows beyond a barrier. Pass other states.")
        error = model.error_at(times[alive], np.asarray(equation.wrap(points[alive])))
        return pd.Series({"value": error.relative, "gradient": error.gradient})

    def simulate(
        self,
        X: Any = None,
        *,
        paths: int = 1000,
        time_steps: int = 100,
        seed: int = 0,
        parameters: Any = None,
    ) -> Simulation:
        """Paths from time 0 under the fitted control and exercise policy, and what each realises.

        Args:
            X: Where they start, as in `predict`. The paths take its rows in turn.
            paths: How many paths to follow.
            time_steps: Into how many even steps to cut the horizon.
            seed: Seeds the paths.
            parameters: As in `predict`.

        Returns:
            A named tuple of the arrays `t`, `x`, `u`, `control`, `stopped` and `realised`. The mean
            of `realised` estimates u at the start.
        """
        model = self._model
        self._refuse_start_only()
        check_simulable(model.equation)
        paths = arguments.whole_number("paths", paths)
        time_steps = arguments.whole_number("time_steps", time_steps)
        seed = arguments.whole_number("seed", seed, minimum=0)
        times, starts = query_points(model, X, None, parameters)
        if not 0 < len(starts) <= paths:
            raise ValueError(f"`X` must have from 1 to `paths` = {paths} rows; got {len(starts)}.")
        self._tool(Predictor)(times, starts, "u")  # which warns of far starts
        return self._tool(Simulator)(starts[np.arange(paths) % len(starts)], time_steps, seed)

    def error_table(
        self, path: Any = None, *, paths: int | None = None, time_steps: int = 100, seed: int = 0
    ) -> pd.DataFrame:
        """Residuals on fresh paths, and the errors where the equation has an `exact`.

        Args:
            path: A CSV file to write the table to, or None. Only a table is replaced.
            paths: How many paths to follow. Default: 100, and fewer beyond 10,000 dimensions.
            time_steps: Into how many steps to cut the horizon.
            seed: Seeds the paths.

        Returns:
            A row for each time. The table's `attrs` hold the same measures over all times. A
            system has a row for each time and `unknown`, and in `attrs` the worst of each measure.
        """
        model = self._model
        target = None if path is None else table_files.checked_path("path", path)
        paths = tables.default_paths(model.equation.dim) if paths is None else paths
        with full_precision():
            table = tables.error_table(
                model,
                arguments.whole_number("paths", paths),
                arguments.whole_number("time_steps", time_steps),
                arguments.whole_number("seed", seed, minimum=0),
            )
        if target and is_chief(model.distribute_strategy):
            table_files.write(table, target)
        return table

    def score(self, X: Any = None, y: Any = None) -> float:
        """Compares fits without an `exact`, on paths that are the same whatever the settings.

        Args:
            X: Where the paths start, (n, dim). Default: as in the fit.
            y: Ignored.

        Returns:
            Minus an estimate of the error along the paths, so higher is better.
        """
        usual = middles(self._model.equation.ranges)  # each path then draws its own
        starts = None if X is None else query_points(self._model, X, None, usual)[1]
        if starts is not None and not len(starts):
            raise ValueError("`X` has no rows. Pass start points, or None for those of the fit.")
        return -total_error(self._model, starts)

    def __sklearn_is_fitted__(self) -> bool:
        return "model_" in vars(self)

    @property
    def _model(self) -> PathModel:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted. Call `fit` first.")
        return self.model_

    @property
    def error_(self) -> float:
        """An estimate of ‖network - u‖ / ‖u‖ over the trained region, which needs no `exact`."""
        return self._model.measured_error().relative

    @property
    def gradient_error_(self) -> float:
        """As `error_`, for sigma^T grad u."""
        return self._model.measured_error().gradient

    @property
    def plan_(self) -> Plan:
        """What the solver chose after studying the equation: steps, paths, inputs and so on."""
        return self._model.plan

    @property
    def n_features_in_(self) -> int:
        """The number of coordinates."""
        return self._model.equation.stated.dim

    @property
    def feature_names_in_(self) -> Array:
        """The names of the columns of the DataFrame that `fit` was given."""
        if self._model.column_names is None:
            raise AttributeError("`feature_names_in_` needs a `fit(X)` with named columns.")
        return np.array(self.model_.column_names, object)

    def _tool(self, kind: type[_Tool]) -> _Tool:
        """Returns a cached evaluator of this `kind` for the current solution."""
        if (key := (kind, self._model.solution, self.model_.allows_xla)) not in self._tools:
            self._tools[key] = kind(self.model_)  # type: ignore[call-arg]
        return self._tools[key]

    def _refuse_start_only(self) -> None:
        if self._model.solution.start_only:
            raise ValueError(START_ONLY)

    def _warn_of_noiseless(self) -> None:
        if self.plan_.noiseless_coordinates:
            which = np.flatnonzero(still_coordinates(self.model_.solution))
            warnings.warn(
                f"Coordinates {which[:10].tolist()} are the same on every path, so the derivatives "
                "along them were not trained, and are NaN. Give them a `spread` to get those.",
                ExtrapolationWarning,
                stacklevel=3,
            )
