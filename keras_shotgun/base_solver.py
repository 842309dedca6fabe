"""The scikit-learn-style interface that every method's solver shares."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import tempfile
import warnings
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from keras_shotgun.basics import Array, arguments, files, full_precision
from keras_shotgun.basics.workers import is_chief
from keras_shotgun.callbacks import Record, with_own_callbacks
from keras_shotgun.evaluation import intervals, tables
from keras_shotgun.evaluation.estimate import Corrector
from keras_shotgun.evaluation.exercise_bounds import ExerciseCorrector
from keras_shotgun.evaluation.prediction import Predictor, query_points
from keras_shotgun.evaluation.score import total_error
from keras_shotgun.evaluation.stopped import StoppedCorrector
from keras_shotgun.exceptions import ConvergenceWarning, ExtrapolationWarning, NotFittedError
from keras_shotgun.plan import Plan
from keras_shotgun.problem import PDE
from keras_shotgun.storage import archive, serving
from keras_shotgun.storage.pickling import Packed
from keras_shotgun.training.path_model import PathModel
from keras_shotgun.training.warm_start import continue_with, undone_on_error

_Self = TypeVar("_Self", bound="Solver")
_Tool = TypeVar("_Tool")
_MORE_TRAINING = "Raise `steps`, or set a `tolerance` or a `time_limit`."
_FITTED = ("model_", "history_", "_tools")


@dataclass(eq=False, repr=False)
class Solver:
    """A solver is this class, a `Settings` class and a model class."""

    pde: PDE
    _: KW_ONLY
    verbose: int = 1
    warm_start: bool = False

    _model_class: ClassVar[type[PathModel]]

    def fit(self: _Self, X: Any = None, y: Any = None, *, callbacks: Any = None) -> _Self:
        """Trains, and returns the solver.

        Args:
            X: Start points, (n, dim), in place of the equation's `x0` and `spread`.
            y: Ignored.
            callbacks: Keras callbacks.
        """
        if not isinstance(self.verbose, bool):
            arguments.whole_number("verbose", self.verbose, minimum=0)
        warm = arguments.flag("warm_start", self.warm_start) and self.__sklearn_is_fitted__()
        model = self.model_ if warm else self._model_class(self.pde, starts=X, **self._settings())
        history = self.history_.to_dict("records") if warm else []
        record = Record(show=bool(self.verbose) and is_chief(model.distribute_strategy))
        hooks, finished = with_own_callbacks(callbacks, record), True
        with undone_on_error(model) if warm else contextlib.nullcontext():
            if warm:
                continue_with(
                    model, self.pde, X, model._settings_class(**self._settings()).checked()
                )
            epoch = int(history[-1]["epoch"]) + 1 if history else 0
            try:
                model.fit(initial_epoch=epoch, callbacks=hooks, verbose=0)
            except KeyboardInterrupt:
                finished = False
        self._adopt(model, history + record.rows)

        if not finished:
            taken = int(model.progress.numpy()[0]) - model.course.start
            message = (
                f"The fit stopped early, after {taken} of {model.course.budget} steps. The solver "
                "is usable but less accurate; `warm_start=True` trains further."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
            return self
        error = model.measured_error()
        if record.show:
            print(f"Estimated relative error: {error.relative:.1e}")
        if doubt := error.doubt():
            message = f"The fit has not converged: {doubt}. {_MORE_TRAINING}"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        if model.settings.tolerance and not error.relative <= model.settings.tolerance:
            message = (
                f"`tolerance` was not reached: the error is about {error.relative:.1e}. Allow more "
                "`steps` or time, give the equation `summaries`, or correct values with `estimate`."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return self

    def predict(self, X: Any = None, t: Any = None) -> Array:
        """u(t, x), shape (n,).

        Args:
            X: Points (n, dim), one point (dim,), or None for `x0`.
            t: A time in [0, horizon], or one for each point. Default: 0, or the horizon of an
                `InitialValueProblem`.
        """
        points = query_points(self._model, X, t)
        return self._tool(Predictor)(*points, "u")[:, 0]

    def predict_gradient(self, X: Any = None, t: Any = None) -> Array:
        """grad u(t, x), shape (n, dim). The arguments are those of `predict`."""
        points = query_points(self._model, X, t)
        if self.plan_.noiseless_coordinates:
            which = np.flatnonzero(self.model_.findings.visited.noiseless)
            warnings.warn(
                f"Coordinates {which[:10].tolist()} are the same on every path, so the gradient "
                "along them was not trained. Give them a `spread` to get it.",
                ExtrapolationWarning,
                stacklevel=2,
            )
        return self._tool(Predictor)(*points, "grad_u")

    def predict_control(self, X: Any = None, t: Any = None) -> Array:
        """The best control, (n, the `Control`'s dim). The arguments are those of `predict`."""
        if self._model.equation.control is None:
            raise ValueError("`predict_control` needs an equation with a `Control` in its `terms`.")
        return self._tool(Predictor)(*query_points(self._model, X, t), "control")

    def predict_exercise(self, X: Any = None, t: Any = None) -> Array:
        """Whether to stop now: booleans, shape (n,). The arguments are those of `predict`."""
        if not self._model.equation.exercise:
            raise ValueError(
                "`predict_exercise` needs an equation with `EarlyExercise` in `terms`."
            )
        return self._tool(Predictor)(*query_points(self._model, X, t), "exercise")[:, 0] > 0

    def estimate(
        self,
        X: Any = None,
        t: Any = None,
        *,
        paths: int | None = None,
        tolerance: float | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """u(t, x), corrected by Monte Carlo, with a 95 % interval: one row for each point.

        The columns are `network`, `value`, `std_error`, `low`, `high` and `reliable`. A
        `ConvergenceWarning` says why a row is not reliable. With decisions, `value` is what the
        learned ones earn, and the interval reaches out to what the best ones might.

        Args:
            X: As in `predict`.
            t: As in `predict`.
            paths: Paths for each point; with a `tolerance`, the most to use.
            tolerance: The half-width of the interval to aim for, in the units of u.
            seed: Seeds the paths.
        """
        times, points = query_points(self._model, X, t)
        kind = StoppedCorrector if self._model.equation.is_bounded else Corrector
        kind = ExerciseCorrector if self._model.equation.exercise else kind
        with full_precision():
            return intervals.interval_table(
                self._tool(kind), times, points, paths, tolerance, seed, bool(self.verbose)
            )

    def error_table(
        self, path: Any = None, *, paths: int = 100, time_steps: int = 100, seed: int = 0
    ) -> pd.DataFrame:
        """Errors (where there is an `exact`) and residuals on fresh paths, one row for each time.

        The table's `attrs` hold the same measures over all times. With a `path`, it is also
        written there as CSV.
        """
        model = self._model
        target = None if path is None else files.writable("path", path)
        with full_precision():
            table = tables.error_table(
                model,
                arguments.whole_number("paths", paths),
                arguments.whole_number("time_steps", time_steps),
                arguments.whole_number("seed", seed, minimum=0),
            )
        if target and is_chief(model.distribute_strategy):
            with files.replacing(target) as scratch:
                table.to_csv(scratch, index=False)
        return table

    def score(self, X: Any = None, y: Any = None) -> float:
        """Minus an estimate of the error along paths from the rows of `X`: higher is better.

        It needs no `exact`, and uses the same paths whatever the settings. `y` is ignored.
        """
        starts = None if X is None else query_points(self._model, X, None)[1]
        return -total_error(self._model, starts)

    def save(self, path: Any) -> None:
        """Writes a `.keras` file. If that fails, a file already at `path` is left whole."""
        if is_chief(self._model.distribute_strategy):
            archive.save(self.model_, self._notes(), path)

    @classmethod
    def load(cls: type[_Self], path: Any, pde: PDE | None = None) -> _Self:
        """Opens a file from `save` or `ModelCheckpoint`, running no code from it.

        `pde` is needed unless the equation is built in or registered with Keras, and is checked
        to be the one that was trained on.
        """
        model, notes = archive.load(cls._model_class, path, pde)
        solver = cls(model.equation.pde, **model.settings.as_dict(), **notes.get("options", {}))
        solver._adopt(model, notes.get("history", []))
        return solver

    def export(self, directory: Any) -> None:
        """Writes a SavedModel that maps `t` (n,) and `x` (n, dim) to `u` and `grad_u`.

        With the terms for them, it also returns `control` and `exercise`.
        """
        if is_chief(self._model.distribute_strategy):
            serving.export(self.model_.solution, directory)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def set_params(self: _Self, **params: Any) -> _Self:
        if unknown := params.keys() - self.get_params().keys():
            raise ValueError(
                f"{type(self).__name__} has no parameter {sorted(unknown)[0]!r}. "
                f"Its parameters are: {', '.join(self.get_params())}."
            )
        vars(self).update(params)
        return self

    def __repr__(self) -> str:
        changed = [
            f"{field.name}={getattr(self, field.name)!r}"
            for field in dataclasses.fields(self)
            if field.name != "pde" and repr(getattr(self, field.name)) != repr(field.default)
        ]
        return f"{type(self).__name__}({', '.join([repr(self.pde), *changed])})"

    def __sklearn_is_fitted__(self) -> bool:
        return "model_" in vars(self)

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import Tags, TargetTags  # only scikit-learn calls this

        return Tags(estimator_type=None, target_tags=TargetTags(required=False))

    def __sklearn_clone__(self: _Self) -> _Self:
        """The network and the optimizer are shared, since a solver trains copies of them."""
        params = self.get_params()
        shared = {name: params.pop(name) for name in ("network", "optimizer")}
        return type(self)(**copy.deepcopy(params), **shared)

    def __getstate__(self) -> dict[str, Any]:
        """For joblib and `copy`: a fitted model travels as the bytes of its saved file."""
        state = {name: value for name, value in vars(self).items() if name not in _FITTED}
        state["_packed"] = Packed.of(state.pop("network"), state.pop("optimizer"))
        if self.__sklearn_is_fitted__():
            with tempfile.TemporaryDirectory() as folder:
                archive.save(self.model_, self._notes(), path := Path(folder, "solver.keras"))
                state["_saved"] = path.read_bytes(), self.model_.equation.pde
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        content, pde = state.pop("_saved", (None, None))
        packed = state.pop("_packed", None) or Packed.of(state["network"], state["optimizer"])
        vars(self).update(state, **packed.unpacked())
        if content:
            with tempfile.TemporaryDirectory() as folder, packed.scope():
                (path := Path(folder, "solver.keras")).write_bytes(content)
                model, notes = archive.load(self._model_class, path, pde, vars(self)["optimizer"])
            self._adopt(model, notes["history"])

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
    def plan_(self) -> Plan:
        return self._model.plan

    def _tool(self, kind: type[_Tool]) -> _Tool:
        """Traced once for each solution. Loading weights may replace that."""
        if (key := (kind, self._model.solution)) not in self._tools:
            self._tools[key] = kind(self.model_)  # type: ignore[call-arg]
        return self._tools[key]

    def _settings(self) -> dict[str, Any]:
        fields = dataclasses.fields(self._model_class._settings_class)
        return {field.name: getattr(self, field.name) for field in fields}

    def _notes(self) -> dict[str, Any]:
        options = {"verbose": int(self.verbose), "warm_start": bool(self.warm_start)}
        return {"options": options, "history": self.history_.to_dict("records")}

    def _adopt(self, model: PathModel, history: list[Any]) -> None:
        self.model_: PathModel = model
        self._tools: dict[Any, Any] = {}
        self.history_ = pd.DataFrame(
            history or None, columns=None if history else ["epoch", "loss", "val_loss", "step"]
        )
