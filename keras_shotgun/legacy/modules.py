"""Released names that have moved. Pickles name a class by its module, so those still import."""

import importlib.abc
import importlib.util
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Where the names of each old module are now.
_MOVED = {
    "facade": ["base_solver"],
    "model": ["training.model"],
    "path_model": ["training.path_model"],
    "residual": ["paths.shots", "paths.residual"],
    "soap": ["training.soap"],
    "pdes.base": ["problem.pde"],
    "pdes.equation": ["problem.adapter", "problem.state"],
    "pdes.log_transform": ["problem.transforms.log"],
    "problem.terms": [],
    **{
        f"problem.terms.{name}": ["terms"]
        for name in ("barrier", "control", "early_exercise", "jumps")
    },
    "sampling": [],
    "sampling.residual": ["paths.residual"],
    "storage": [],
    "storage.optimizers": ["io.optimizers"],
    "storage.pickling": ["io.pickling"],
}
_RENAMED = {"PDEAdapter": "Equation", "OptimizerSpec": "Blueprint"}
# These were fields of every plan, and `plan_` still has them for an equation without their terms.
RELEASED_TERM_OPTIONS: dict[str, Any] = {
    "barrier_form": "none",
    "exercise_rate": 0.0,
    "jump_pools": (),
}
_PACKAGE = "keras_shotgun."


class MovedModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        moved = name.startswith(_PACKAGE) and name.removeprefix(_PACKAGE) in _MOVED
        return importlib.util.spec_from_loader(name, self, is_package=True) if moved else None

    def exec_module(self, module: ModuleType) -> None:
        for home in _MOVED[module.__name__.removeprefix(_PACKAGE)]:
            for name, value in vars(importlib.import_module(_PACKAGE + home)).items():
                if not name.startswith("__"):
                    setattr(module, _RENAMED.get(name, name), value)
