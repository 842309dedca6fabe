"""Copies of optimizers, with what their configs leave out: functions, and exclusions from decay."""

from __future__ import annotations

import functools
import inspect
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import keras

from keras_shotgun.basics.keras_private import config_and_rate, optimizer_map, spared_from_decay

# Older Keras has no such class, and nothing is an instance of the empty tuple.
_MULTIPLE = getattr(keras.optimizers, "MultiOptimizer", ())


def inner_optimizers(optimizer: Any) -> list[Any]:
    """The optimizers that move weights: `optimizer` itself, or those that it wraps."""
    if isinstance(optimizer, keras.optimizers.LossScaleOptimizer):
        return inner_optimizers(optimizer.inner_optimizer)
    return list(optimizer.optimizers) if isinstance(optimizer, _MULTIPLE) else [optimizer]


def has_plain_rate(updater: Any) -> bool:
    """Returns whether an optimizer's learning rate is a number, and not a schedule."""
    return not callable(config_and_rate(updater)[1])


@dataclass(frozen=True)
class OptimizerSpec:
    """How to make an optimizer. `spared` numbers the network's weights that do not decay."""

    kind: type
    config: dict[str, Any]
    rate: Any = None
    spared: Sequence[int] = ()
    spared_names: str = ""
    inner: Mapping[str | None, OptimizerSpec] | None = None  # by pattern; None marks the default

    @classmethod
    def of(cls, optimizer: Any, weights: Sequence[Any]) -> OptimizerSpec:
        """`weights` are those of the network that `optimizer` was meant for."""
        kind = type(optimizer)
        if isinstance(optimizer, keras.optimizers.LossScaleOptimizer):
            config = {k: getattr(optimizer, k) for k in ("initial_scale", "dynamic_growth_steps")}
            return cls(kind, config, inner={None: cls.of(optimizer.inner_optimizer, weights)})
        if isinstance(optimizer, _MULTIPLE):
            config = {"loss_scale_factor": optimizer.loss_scale_factor}
            chooser = optimizer_map(optimizer)
            if not isinstance(chooser, Mapping):
                return cls(kind, config | {"optimizer_map": chooser}, inner={})
            parts = {None: chooser.default_optimizer, **chooser}  # type: ignore[attr-defined]
            return cls(kind, config, inner={k: cls.of(part, weights) for k, part in parts.items()})
        spared, strangers, names = spared_from_decay(optimizer, weights)
        if strangers:
            raise ValueError(
                "`optimizer` excludes variables from weight decay that are not `network`'s. Pass "
                "that network too, or exclude them by `var_names`."
            )
        return cls(kind, *config_and_rate(optimizer), spared, names)

    def build(self, weights: Sequence[Any]) -> Any:
        if self.inner is None:
            made = self.kind.from_config({**self.config, "learning_rate": self.rate})  # type: ignore[attr-defined]
            _spare(made, [weights[index] for index in self.spared], self.spared_names)
            return made
        parts = {pattern: part.build(weights) for pattern, part in self.inner.items()}
        if not issubclass(self.kind, _MULTIPLE):
            return self.kind(parts[None], **self.config)
        if parts:
            return self.kind(keras.optimizers.OptimizerMap(parts.pop(None), parts), **self.config)
        copied = functools.cache(lambda original: self.of(original, ()).build(()))
        chooser = self.config["optimizer_map"]
        return self.kind(lambda v: copied(chooser(v)), self.config["loss_scale_factor"])

    def described(self) -> str:
        """Returns a text that is equal for optimizers that differ at most in plain rates."""
        config = {key: value for key, value in self.config.items() if key != "name"}
        rate = self.rate if callable(self.rate) else None
        inner = [(pattern, part.described()) for pattern, part in (self.inner or {}).items()]
        names = sorted(self.spared_names.split("|"))
        return json.dumps(
            [self.kind, config, rate, self.spared, names, inner], default=_description
        )

    def rates(self) -> list[float]:
        """The plain rates, in the order of `inner_optimizers`."""
        if self.inner is None:
            return [] if callable(self.rate) else [self.rate]
        parts = sorted(self.inner.items(), key=lambda item: item[0] is None)
        return [rate for _, part in parts for rate in part.rates()]


def _spare(updater: Any, variables: Sequence[Any], names: str) -> None:
    if variables or names:
        updater.exclude_from_weight_decay(variables, [names] if names else None)


def _description(value: Any) -> Any:
    """A class, a function or a schedule, as far as it can be told from another."""
    if inspect.isfunction(value):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        held = (*value.__code__.co_consts, *cells)
        return [value.__qualname__, [part for part in held if isinstance(part, int | float)]]
    if inspect.isclass(value):
        return value.__name__
    numbers = {
        k: v for k, v in getattr(value, "__dict__", {}).items() if isinstance(v, int | float | list)
    }
    return [type(value).__name__, numbers]


def to_json(optimizer: Any, weights: Sequence[Any]) -> dict[str, Any] | None:
    """None if the optimizer holds code, such as a lambda for its rate."""
    # Keras would warn of these before it wrote their bytecode.
    functions = [config_and_rate(updater)[1] for updater in inner_optimizers(optimizer)]
    functions += [optimizer_map(optimizer)] if isinstance(optimizer, _MULTIPLE) else []
    if any(getattr(function, "__name__", "") == "<lambda>" for function in functions):
        return None
    try:
        saved = keras.optimizers.serialize(optimizer)
        if '"__lambda__"' in json.dumps(saved):
            return None
    except (NotImplementedError, TypeError, ValueError):
        return None
    spared = [spared_from_decay(updater, weights)[::2] for updater in inner_optimizers(optimizer)]
    return {**saved, "spared": spared}


def from_json(saved: dict[str, Any] | None, weights: Sequence[Any]) -> Any:
    """None if the optimizer was not saved, or needs a class that Keras does not know now."""
    if saved is None:
        return None
    try:
        config = {key: value for key, value in saved.items() if key != "spared"}
        optimizer = keras.saving.deserialize_keras_object(config, safe_mode=True)
    except (TypeError, ValueError):
        return None
    for updater, (spared, names) in zip(
        inner_optimizers(optimizer), saved.get("spared", ()), strict=False
    ):
        _spare(updater, [weights[index] for index in spared], names)
    return optimizer
