"""Compares a solver with its module for NumPy, in a process that cannot import TensorFlow."""

import pickle
import subprocess
import sys
import warnings

import numpy as np

from keras_shotgun.evaluation.tables import fresh_points

ASKING = """
import pickle, sys, warnings
sys.modules.update(dict.fromkeys(["tensorflow", "keras", "keras_shotgun", "pandas"]))
warnings.simplefilter("ignore")
import solution
queries = pickle.load(sys.stdin.buffer)
pickle.dump([getattr(solution, name)(**query) for name, query in queries], sys.stdout.buffer)
"""
ROUNDINGS = {"predict_gradient": 1000, "predict_hessian": 10_000}


def queries(model):
    equation, dim = model.equation, model.equation.stated.dim
    found = [(t, x.numpy()) for _, t, x, _ in fresh_points(model, 8, 4, 0)]
    t, x = np.concatenate([np.full(len(x), t) for t, x in found]), np.vstack([x for _, x in found])
    values = dict(zip(equation.ranges, x.T[equation.first_parameter :], strict=True))
    query = {"X": x[:, :dim], "t": equation.users_time(t), "parameters": values}
    asked = [("predict", {"parameters": values}), ("predict", query)]
    asked += [(f"predict_{name}", query) for name in equation.output_widths]
    names = ["x", *["t"] * equation.timed, *values]
    # At the horizon, a rounded kink has no width, and its second derivative is all rounding.
    rows = np.flatnonzero(t < equation.horizon) if equation.timed else np.arange(len(t))
    earlier = {"X": query["X"][rows], "t": query["t"][rows]}
    earlier["parameters"] = {name: column[rows] for name, column in values.items()}
    asked += [("predict_hessian", earlier), ("value_and_gradient", query)]
    one = {"X": query["X"][-1:], "t": query["t"][-1:]}
    asked += [("value_and_gradient", one | {"parameters": {k: v[-1:] for k, v in values.items()}})]
    return asked + [("predict_gradient", query | {"wrt": name}) for name in names]


def assert_exported_alike(solver, folder):
    solver.export(folder / "solution.py", format="numpy")
    asked, command = queries(solver.model_), [sys.executable, "-c", ASKING]
    answers = subprocess.check_output(command, input=pickle.dumps(asked), cwd=folder)
    eps = np.finfo(solver.model_.dtype).eps
    compared, sizes = [], {}
    for (name, query), found in zip(asked, pickle.loads(answers), strict=True):
        if name == "value_and_gradient":
            compared += [("predict", query, found[0]), ("predict_gradient", query, found[1])]
        else:
            compared.append((name, query, found))
    for name, query, found in compared:
        x = query.get("X", solver.pde.x0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            own, moved = (getattr(solver, name)(**query | {"X": x * k}) for k in (1, 1 + 32 * eps))
        assert (found.shape, found.dtype) == (own.shape, own.dtype)
        if own.dtype == bool:
            assert np.array_equal(found, own)
            continue
        # A derivative is a difference of larger terms. And a price passes through its logarithm,
        # whose rounding is like a small change of x.
        # One point is judged by the size of the answers for many, which were asked for before it.
        size = sizes[key] = max(np.abs(own).max(), sizes.get(key := (name, query.get("wrt")), 0))
        rounding = eps * ROUNDINGS.get(name, 100) * size
        np.testing.assert_allclose(found, own, 0, rounding + np.abs(moved - own).max())
