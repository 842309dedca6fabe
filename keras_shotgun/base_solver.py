"""The scikit-learn-style interface that every method's solver shares."""

import contextlib
import copy
import dataclasses
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import pandas as pd
import tensorflow as tf

from keras_shotgun.basics import arguments
from keras_shotgun.basics.progress import Status
from keras_shotgun.basics.workers import is_chief
from keras_shotgun.callbacks import Record, with_own_callbacks
from keras_shotgun.exceptions import ConvergenceWarning
from keras_shotgun.io import archive, numpy_export, serving
from keras_shotgun.io.pickling import Packed
from keras_shotgun.problem import PDE
from keras_shotgun.queries import Queries
from keras_shotgun.training.path_model import PathModel
from keras_shotgun.training.refit import model_from
from keras_shotgun.training.snapshots import undone_on_error
from keras_shotgun.training.warm_start import continue_with

_Self = TypeVar("_Self", bound="Solver")
_FITTED = ("model_", "history_", "_tools", "_was_interrupted")


@dataclass(eq=False, repr=False)
class Solver(Queries):
    """A solver is this class, a `Settings` class and a model class."""

    pde: PDE
    _: KW_ONLY
    verbose: int = 1
    warm_start: bool = False

    _model_class: ClassVar[type[PathModel]]

    def fit(self: _Self, X: Any = None, y: Any = None, *, callbacks: Any = None) -> _Self:
        """Trains the network. It warns if the fit is poor.

        Args:
            X: Start points, (n, dim), in place of the equation's `x0` and `spread`.
            y: Ignored.
            callbacks: Keras callbacks.

        Returns:
            The solver.
        """
        return self._fit(
            X, callbacks, lambda: self._model_class(self.pde, starts=X, **self._settings())
        )

    def refit(self: _Self, pde: PDE, **settings: Any) -> _Self:
        """Solves an equation of the same form with other numbers, starting from this solution.

        By default it trains until its error is about that of this solver, which is not changed.

        Args:
            pde: The equation, such as this one after spots, volatilities or strikes have moved.
            **settings: Any of the constructor's arguments that should differ.

        Returns:
            A new, fitted solver.
        """
        old, other = self._model, type(self)(**{**self.get_params(), "pde": pde})
        other.set_params(**settings)
        return other._fit(None, None, lambda: model_from(old, pde, other._settings()))

    def _fit(self: _Self, X: Any, callbacks: Any, new_model: Callable[[], PathModel]) -> _Self:
        """Trains, and warns its caller's caller of anything that went wrong."""
        if not isinstance(self.verbose, bool):
            arguments.whole_number("verbose", self.verbose, minimum=0)
        status = Status() if self.verbose and is_chief(tf.distribute.get_strategy()) else None
        try:
            is_finished = self._train(X, callbacks, status, new_model)
        finally:
            if status:
                status.close()
        model = self.model_
        self._was_interrupted, model.error_to_regain = True, 0.0
        if not is_finished:
            taken = int(model.progress.numpy()[0]) - model.record.start
            total = f" of {model.record.budget}" if model.has_fixed_length else ""
            message = (
                f"The fit stopped early, after {taken}{total} steps. The solver has the best "
                "answer so far; `warm_start=True` trains further."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
            return self
        try:
            error = model.measured_error()
        except KeyboardInterrupt:
            message = "The fit is complete, but its error was not measured. `error_` measures it."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
            return self
        self._was_interrupted = False
        if status:
            print(f"Solved by {self.method_}. Estimated relative error: {error.relative:.1e}")
        advice = _more_training(model)
        if doubt := error.doubt() or error.gradient_doubt():
            message = f"The fit has not converged: {doubt}. {advice}"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        if model.settings.tolerance and not error.relative <= model.settings.tolerance:
            message = (
                f"`tolerance` was not reached: the error is about {error.relative:.1e}. {advice}"
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return self

    def _train(
        self, X: Any, callbacks: Any, status: Status | None, new_model: Callable[[], PathModel]
    ) -> bool:
        """Makes or continues the model, and adopts it. Returns False after Ctrl-C."""
        warm = arguments.flag("warm_start", self.warm_start) and self.__sklearn_is_fitted__()
        if status:
            status.show("Checking the equation" if warm else "Studying the equation", is_news=True)
        model = self.model_ if warm else new_model()
        history, record = self.history_.to_dict("records") if warm else [], Record()
        hooks, is_finished = with_own_callbacks(callbacks, record, status), True
        with undone_on_error(model) if warm else contextlib.nullcontext():
            if warm:
                settings = model._settings_class(**self._settings()).checked()
                continue_with(model, self.pde, X, settings)
            epoch = int(history[-1]["epoch"]) + 1 if history else 0
            try:
                model.fit(initial_epoch=epoch, callbacks=hooks, verbose=0)
            except KeyboardInterrupt:
                is_finished = False
        self._adopt(model, history + record.rows)
        return is_finished

    @property
    def method_(self) -> str:
        """The method whose answer the solver has, such as "Gauss-Newton"."""
        return self._model.method

    def save(self, path: Any) -> None:
        """Writes the solver to a file. If that fails, a file already there is left whole.

        Args:
            path: A name that ends in `.keras`.
        """
        if is_chief(self._model.distribute_strategy):
            archive.save(self.model_, self._notes(), path)

    @classmethod
    def load(cls: type[_Self], path: Any, pde: PDE | None = None) -> _Self:
        """Opens a file from `save` or `ModelCheckpoint`, running no code from it.

        Args:
            path: The `.keras` file.
            pde: The equation, unless it is built in or registered with Keras. It is checked to be
                the one that was trained on.

        Returns:
            A fitted solver.
        """
        model, notes = archive.load(cls._model_class, path, pde)
        solver = cls(model.equation.stated, **model.settings.as_dict(), **notes.get("options", {}))
        solver._adopt(model, notes.get("history", []))
        return solver

    def export(self, directory: Any, format: str = "savedmodel") -> None:
        """Writes the solution for use without this package.

        A SavedModel maps `t` (n,) and `x` (n, dim) to `u` and `grad_u`, and with the terms for them
        to `control` and `exercise`. Each of the equation's `parameters` is a further input (n,),
        and `du_d` and its name a further output. The booleans `far` mark points that are far from
        the trained ones, and `outside` those outside the `domain` or a range, which get NaN.
        Its `predict_hessian` takes the same inputs.

        Args:
            directory: Where to write: a folder, or for "numpy" a name that ends in `.py`. An
                earlier export there is replaced.
            format: "savedmodel", which needs TensorFlow. Or "numpy", for a module with the
                `predict` methods and `value_and_gradient`, and an `.npz` file beside it. They need
                NumPy and SciPy.
        """
        model, is_far = self._model, self._model.sampler.is_untrained
        if arguments.one_of("format", format, ("savedmodel", "numpy")) == "numpy":
            self._refuse_start_only()
            if is_chief(model.distribute_strategy):
                numpy_export.export(model.solution, is_far, model.column_names, directory)
        elif is_chief(model.distribute_strategy):
            serving.export(model.solution, is_far, directory)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments, as in scikit-learn.

        Args:
            deep: Ignored.

        Returns:
            Their values, by name.
        """
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def set_params(self: _Self, **params: Any) -> _Self:
        """Changes settings for the next `fit`, as in scikit-learn.

        Args:
            **params: Any of the constructor's arguments.

        Returns:
            The solver.
        """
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
            if changed := self.model_.changes_since_fit():
                raise ValueError(
                    f"The equation has changed since the fit, in {', '.join(changed)}, so a pickle "
                    "or a copy would hold the wrong one. Restore it first, or use `save`."
                )
            with tempfile.TemporaryDirectory() as folder:
                archive.save(self.model_, self._notes(), path := Path(folder, "solver.keras"))
                state["_saved"] = path.read_bytes(), self.model_.equation.stated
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

    def _settings(self) -> dict[str, Any]:
        fields = dataclasses.fields(self._model_class._settings_class)
        return {field.name: getattr(self, field.name) for field in fields}

    def _notes(self) -> dict[str, Any]:
        options = {"verbose": int(self.verbose), "warm_start": bool(self.warm_start)}
        return {"options": options, "history": self.history_.to_dict("records")}

    def _adopt(self, model: PathModel, history: list[Any]) -> None:
        self.model_, self._tools = model, {}
        self.history_ = pd.DataFrame(
            history or None, columns=None if history else ["epoch", "loss", "val_loss", "step"]
        )
        # Files before format 9 do not say which method ran.
        methods = self.history_.get("method", pd.Series("", self.history_.index, str))
        self.history_["method"] = methods


def _more_training(model: PathModel) -> str:
    """Returns advice on a poor fit, which names no setting that is already at work."""
    settings, record = model.settings, model.record
    if settings.steps and model.progress.numpy()[0] >= record.start + record.budget:
        advice = "Raise `steps`" if settings.has_goal else "Raise `steps`, or leave it out"
    elif settings.time_limit:
        advice = "Raise `time_limit`"
    else:
        advice = (
            "Set a `time_limit`" if settings.tolerance else "Set a `tolerance` or a `time_limit`"
        )
    if not model.equation.has("summaries") and model.plan.features:
        advice += ", or give the equation `summaries`"
    return advice + ". `estimate` corrects single values."
