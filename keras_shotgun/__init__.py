"""High-dimensional parabolic PDEs by the deep shotgun method, in Keras."""

from __future__ import annotations

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

from keras_shotgun.legacy.modules import MovedModules

if TYPE_CHECKING:
    from keras_shotgun import baselines, boundaries, callbacks, curves, domains, pdes, terms
    from keras_shotgun.exceptions import ConvergenceWarning, ExtrapolationWarning
    from keras_shotgun.paths.residual import shotgun_residual
    from keras_shotgun.pdes.fokker_planck import FokkerPlanck
    from keras_shotgun.problem.pde import PDE
    from keras_shotgun.problem.transforms.initial_value import InitialValueProblem
    from keras_shotgun.solver import ShotgunSolver
    from keras_shotgun.training.model import ShotgunModel

__version__ = "0.3.0"
__all__ = [
    "PDE",
    "ConvergenceWarning",
    "ExtrapolationWarning",
    "FokkerPlanck",
    "InitialValueProblem",
    "ShotgunModel",
    "ShotgunSolver",
    "baselines",
    "boundaries",
    "callbacks",
    "curves",
    "domains",
    "pdes",
    "shotgun_residual",
    "terms",
]

# Names load on first use, so that `--help` does not wait for TensorFlow.
_HOMES = {
    "PDE": "problem.pde",
    "ConvergenceWarning": "exceptions",
    "ExtrapolationWarning": "exceptions",
    "FokkerPlanck": "pdes.fokker_planck",
    "InitialValueProblem": "problem.transforms.initial_value",
    "ShotgunModel": "training.model",
    "ShotgunSolver": "solver",
    "shotgun_residual": "paths.residual",
}

# TensorFlow's start-up notices; a level that the user has set stays.
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
sys.meta_path.append(MovedModules())


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f"{__name__}.{_HOMES.get(name, name)}")
    return getattr(module, name) if name in _HOMES else module


def __dir__() -> list[str]:
    return __all__
