"""The layout and the public names are as the docs say."""

import ast
import importlib
import re
from pathlib import Path

import keras_shotgun
from keras_shotgun.base_solver import Solver

ROOT = Path(__file__).parent.parent


def test_imports_point_one_way():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
    depth = {name: index for index, row in enumerate(rows) for name in re.findall(r"`(\w+)`", row)}
    package = ROOT / "keras_shotgun"
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        importer = path.relative_to(package).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("keras_shotgun"):
                for name in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert depth[name] >= depth[importer], f"{path.name} imports {name}"


def test_the_api_page_names_everything_public():
    names = [*keras_shotgun.__all__]
    for module in ("pdes", "domains", "boundaries", "terms", "baselines", "callbacks", "plots"):
        names += importlib.import_module(f"keras_shotgun.{module}").__all__
    names += [name for name in dir(Solver) if name[0] != "_" and callable(getattr(Solver, name))]
    documented = re.findall(r"`(\w+)", (ROOT / "docs/api.md").read_text())
    assert set(names) - set(documented) == set()
