"""Every public name is in the reference, describes its arguments, and has examples that run."""

import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import keras_shotgun
from keras_shotgun.base_solver import Solver

REFERENCE = "".join(p.read_text() for p in Path(__file__).parent.parent.glob("docs/reference/*.md"))
ENTRIES = re.findall(r"::: (\S+)\n(?:.*options:\n.*\n.*members: \[(.*)\])?", REFERENCE)
NAMES = [name for name, _ in ENTRIES]
NAMES += [f"{name}.{member}" for name, members in ENTRIES for member in re.findall(r"\w+", members)]


def test_the_reference_leaves_nothing_out():
    for name in (*keras_shotgun.__all__, "plots"):
        found = pkgutil.resolve_name(whole := f"keras_shotgun.{name}")
        inner = [f"{whole}.{n}" for n in found.__all__] if inspect.ismodule(found) else [whole]
        assert set(inner) <= set(NAMES)
    methods = [name for name, _ in inspect.getmembers(Solver, inspect.isroutine) if name[0] != "_"]
    assert {f"keras_shotgun.ShotgunSolver.{name}" for name in methods} <= set(NAMES)


@pytest.mark.parametrize("name", [n for n in NAMES if not re.search("Warning|baselines", n)])
def test_a_docstring_has_its_arguments_and_its_result(name):
    found = pkgutil.resolve_name(name)
    signature = inspect.signature(found.__init__ if inspect.isclass(found) else found)
    for argument in signature.parameters:
        if argument != "self" and not argument.startswith("_"):
            assert re.search(rf"^ +\**{argument}: ", found.__doc__, re.MULTILINE), argument
    assert ("Returns:" in found.__doc__) == (signature.return_annotation not in ("None", None))


@pytest.mark.parametrize("name", [n for n in NAMES if ">>>" in pkgutil.resolve_name(n).__doc__])
def test_a_docstrings_example_runs(name):
    found = pkgutil.resolve_name(name)
    names = dict(vars(importlib.import_module(found.__module__)))
    example = doctest.DocTestParser().get_doctest(found.__doc__, names, name, None, 0)
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0
