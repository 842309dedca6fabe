"""The settings that every method shares, and the shotgun method's own."""

import dataclasses
from dataclasses import dataclass
from typing import Any, TypeVar

import keras
import numpy as np

from keras_shotgun.basics import arguments

DISTRIBUTIONS = ("signs", "gaussian")
LEAST_ERROR = {"float32": 5e-7, "float64": 1e-12}
_Self = TypeVar("_Self", bound="Settings")


@dataclass(kw_only=True, eq=False, repr=False)
class Settings:
    """See `ShotgunSolver` for the meaning of each."""

    steps: int | None = None
    tolerance: float | None = None
    time_limit: float | None = None
    paths: int | None = None
    path_steps: int = 6
    substeps: int | None = None
    network: Any = None
    features: bool = True
    scaling: bool = True
    terminal_form: str = "soft"
    terminal_gradient: bool = True
    optimizer: Any = "auto"
    learning_rate: float | None = None
    schedule: str | None = "cosine"
    memory_limit: int = 2**30
    dtype: Any = "float32"
    random_state: Any = None

    @property
    def has_goal(self) -> bool:
        return self.tolerance is not None or self.time_limit is not None

    def as_dict(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def checked(self: _Self) -> _Self:
        """A copy that holds plain Python values. Raises on the first bad setting."""
        return dataclasses.replace(self, **self._plain_values())

    def _plain_values(self) -> dict[str, Any]:
        """Checks the settings, and returns some of them as plain Python values."""
        values: dict[str, Any] = {"dtype": _float_name(self.dtype)}
        for name in ("path_steps", "memory_limit"):
            values[name] = arguments.whole_number(name, getattr(self, name))
        for name in ("steps", "paths", "substeps"):
            if getattr(self, name) is not None:
                values[name] = arguments.whole_number(name, getattr(self, name))
        for name in ("features", "scaling", "terminal_gradient"):
            values[name] = arguments.flag(name, getattr(self, name))
        arguments.one_of("terminal_form", self.terminal_form, ("soft", "hard"))
        arguments.one_of("schedule", self.schedule, ("cosine", "paper", None))
        for name in ("learning_rate", "tolerance", "time_limit"):
            if getattr(self, name) is not None:
                values[name] = arguments.positive_number(name, getattr(self, name))
        _check_tolerance(values.get("tolerance"), values["dtype"])
        if not isinstance(self.network, keras.Layer) and self.network not in (None, "paper"):
            raise TypeError(
                f'`network` must be a Keras model, "paper" or None, got {self.network!r}.'
            )
        self._check_optimizer()
        if isinstance(self.random_state, np.random.RandomState | np.random.Generator):
            values["random_state"] = int.from_bytes(self.random_state.bytes(4), "little")
        elif self.random_state is not None:
            values["random_state"] = arguments.whole_number("random_state", self.random_state, 0)
            if values["random_state"] >= 2**32:
                raise ValueError(f"`random_state` must be below 2**32, got {self.random_state}.")
        return values

    def _check_optimizer(self) -> None:
        if isinstance(self.optimizer, keras.optimizers.Optimizer):
            if self.learning_rate is not None:
                raise ValueError(
                    "An `optimizer` object has its own rate. Set it there, and leave "
                    "`learning_rate` at None."
                )
        elif not isinstance(self.optimizer, str):
            raise TypeError(
                f"`optimizer` must be a Keras optimizer or a name, got {self.optimizer!r}."
            )
        elif self.optimizer not in ("auto", "soap"):
            try:
                keras.optimizers.get(self.optimizer)
            except ValueError:
                raise ValueError(
                    f'`optimizer` must be "auto", "soap" or the name of a Keras optimizer, such as '
                    f'"adam"; got {self.optimizer!r}.'
                ) from None


@dataclass(kw_only=True, eq=False, repr=False)
class ShotgunSettings(Settings):
    """The settings of `ShotgunSolver`, which adds those of the shots."""

    shots: int = 2
    shot_dt: float | None = None
    shot_distribution: str = "signs"
    align_shots: bool = True
    loss: str = "pairs"
    time_weights: bool = True
    steering: bool = True
    coefficient_values: str = "network"

    def _plain_values(self) -> dict[str, Any]:
        values = super()._plain_values()
        values["shots"] = arguments.whole_number("shots", self.shots)
        if self.shot_dt is not None:
            values["shot_dt"] = arguments.positive_number("shot_dt", self.shot_dt)
        for name in ("align_shots", "time_weights", "steering"):
            values[name] = arguments.flag(name, getattr(self, name))
        arguments.one_of("shot_distribution", self.shot_distribution, DISTRIBUTIONS)
        arguments.one_of("loss", self.loss, ("pairs", "squared"))
        arguments.one_of("coefficient_values", self.coefficient_values, ("network", "euler"))
        if self.loss == "pairs" and self.shots < 2:
            raise ValueError('`loss="pairs"` needs `shots` of at least 2.')
        return values


def _check_tolerance(tolerance: float | None, dtype: str) -> None:
    if tolerance and tolerance >= 1:
        raise ValueError(f"`tolerance` is a relative error and must be below 1, got {tolerance}.")
    if tolerance and tolerance < LEAST_ERROR[dtype]:
        cure = ', or use `dtype="float64"`' * (dtype == "float32")
        raise ValueError(
            f"`tolerance` is {tolerance:g}, and rounding keeps a {dtype} fit above "
            f"{LEAST_ERROR[dtype]:g}. Raise it{cure}."
        )


def _float_name(dtype: Any) -> str:
    try:
        name = keras.backend.standardize_dtype(dtype)
    except ValueError:
        name = None
    if dtype is None or name not in ("float32", "float64"):
        raise ValueError(
            f'`dtype` must be "float32" or "float64", got {dtype!r}. '
            "Fewer digits would ruin a second difference."
        )
    return str(name)
