"""What stored pickles and plans name. Pickles name a class by the module that it was in then."""

import importlib.abc
import importlib.util
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Where the names of each old module are now.
_MOVED = {
    "pdes.base": ["problem.pde"],
    "pdes.log_transform": ["problem.transforms.log"],
    "problem.terms": [],
    "problem.transforms.fokker_planck": ["pdes.fokker_planck"],
    **{
        f"problem.terms.{name}": ["terms"]
        for name in ("barrier", "control", "early_exercise", "jumps")
    },
    "storage": [],
    "storage.optimizers": ["io.optimizers"],
    "storage.pickling": ["io.pickling"],
}
_RENAMED = {"OptimizerSpec": "Blueprint"}
# Up to format 7, a stored plan held these for an equation without their terms.
ABSENT_TERM_OPTIONS: dict[str, Any] = {
    "barrier_form": "none",
    "exercise_rate": 0.0,
    "jump_pools": (),
}
_PACKAGE = "keras_shotgun."


class MovedModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Lets an old pickle import a module that has since moved."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        moved = name.startswith(_PACKAGE) and name.removeprefix(_PACKAGE) in _MOVED
        return importlib.util.spec_from_loader(name, self, is_package=True) if moved else None

    def exec_module(self, module: ModuleType) -> None:
        for home in _MOVED[module.__name__.removeprefix(_PACKAGE)]:
            for name, value in vars(importlib.import_module(_PACKAGE + home)).items():
                if not name.startswith("__"):
                    setattr(module, _RENAMED.get(name, name), value)
