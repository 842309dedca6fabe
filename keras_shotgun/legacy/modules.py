"""Pickles name a class by its module, so modules that have moved can still be imported."""

from __future__ import annotations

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
    "residual": ["sampling.shots", "sampling.residual"],
    "soap": ["training.soap"],
    "pdes.base": ["problem.pde"],
    "pdes.equation": ["problem.adapter", "problem.state"],
    "pdes.log_transform": ["problem.transforms.log"],
}
_RENAMED = {"PDEAdapter": "Equation"}
_PACKAGE = "keras_shotgun."


class MovedModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        moved = name.startswith(_PACKAGE) and name.removeprefix(_PACKAGE) in _MOVED
        return importlib.util.spec_from_loader(name, self) if moved else None

    def exec_module(self, module: ModuleType) -> None:
        for home in _MOVED[module.__name__.removeprefix(_PACKAGE)]:
            for name, value in vars(importlib.import_module(_PACKAGE + home)).items():
                if not name.startswith("__"):
                    setattr(module, _RENAMED.get(name, name), value)
