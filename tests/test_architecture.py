"""The layout and the public names are as the docs say."""

import ast
import importlib
import re
from pathlib import Path

import keras_shotgun
from keras_shotgun import terms
from keras_shotgun.base_solver import Solver

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "keras_shotgun"


def modules():
    for path in sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}):
        name = ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
        yield name, ast.parse(path.read_text())


def imports(tree):
    """The package's modules that it imports, for annotations too."""
    for node in ast.iter_child_nodes(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("keras_shotgun"):
            inner = node.module.partition(".")[2]
            yield from [inner] if inner else [alias.name for alias in node.names]
        else:
            yield from imports(node)


def test_imports_point_one_way():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
    depths = {name: k for k, row in enumerate(rows) for name in re.findall(r"`([\w.]+)`", row)}

    def depth(name):
        return depths.get(name) or depths[name.split(".")[0]]

    for importer, tree in modules():
        for name in imports(tree):
            assert depth(name) >= depth(importer), f"{importer} imports {name}"


def is_of_numbers(node):
    """The standard library has an `Integral` too."""
    return isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "numbers"


def test_only_a_term_and_the_catalogue_know_that_term():
    homes = {name: getattr(terms, name).__module__.split(".")[2] for name in terms.__all__}
    for module, tree in modules():
        if module.startswith(("pdes", "legacy")) or module == "terms.__init__":
            continue
        own = module.split(".")[1] if module.startswith("terms") else None
        reached = {f"{name}.".split(".")[1] for name in imports(tree) if name.startswith("terms")}
        assert reached <= {own}, f"{module} imports a term"
        # As an identifier or a whole string, which is how code would ask for one.
        nodes = [node for node in ast.walk(tree) if not is_of_numbers(node)]
        words = {vars(node).get(key) for node in nodes for key in ("id", "attr")}
        words |= {node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)}
        for name, home in homes.items():
            known = {name, getattr(terms, name)._effect.__name__}
            assert home == own or not known & words, f"{module} asks for {name}"


def test_the_api_page_names_everything_public():
    names = [*keras_shotgun.__all__]
    for module in (
        "pdes",
        "curves",
        "domains",
        "boundaries",
        "terms",
        "baselines",
        "callbacks",
        "plots",
    ):
        names += importlib.import_module(f"keras_shotgun.{module}").__all__
    names += [name for name in dir(Solver) if name[0] != "_" and callable(getattr(Solver, name))]
    documented = re.findall(r"`(\w+)", (ROOT / "docs/api.md").read_text())
    assert set(names) - set(documented) == set()
