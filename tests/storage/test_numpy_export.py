"""The module for NumPy answers as its solver does. test_docs.py tries it on the whole gallery."""

import importlib.util

import keras
import numpy as np
import pandas as pd
import pytest
import stored_5
import stored_6
import stored_7
import tensorflow as tf
from exported import assert_exported_alike
from hypothesis import given
from hypothesis import strategies as st
from keras import ops

from keras_shotgun import PDE, ShotgunModel, ShotgunSolver
from keras_shotgun.basics import traced
from keras_shotgun.io import numpy_runtime
from keras_shotgun.io.numpy_source import NumpySource
from keras_shotgun.problem import gradient_of

HOSTILE = ["'''\nraise SystemExit", '"""); import os #\\']


def imported(path):
    spec = importlib.util.spec_from_file_location(path.stem, path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def untrained(pde, starts=None):
    solver = ShotgunSolver(pde)
    solver._adopt(model := ShotgunModel(pde, starts=starts, random_state=0), [])
    last = model.solution.network.last
    last.assign(np.random.default_rng(0).normal(0, 0.1, last.shape))
    return solver


@pytest.fixture(scope="module")
def named(tmp_path_factory):
    pde = PDE.from_functions(
        2, 1.0, 0.0, unknowns=HOSTILE, parameters={"σ": (0.5, 1)},
        diffusion=lambda dw, σ: σ * dw, terminal=lambda x: ops.sin(x),
    )  # fmt: skip
    solver = untrained(pde, pd.DataFrame([[0.0, 0.1], [0.2, 0.0]], columns=HOSTILE))
    solver.export(path := tmp_path_factory.mktemp("export") / "pair.py", format="numpy")
    return solver, path


def written(function, x):
    """Returns `function` and its gradient at `x`: from the NumPy source, and from TensorFlow."""
    both = traced(lambda t, x: list(gradient_of(function, x)))
    concrete = both.get_concrete_function(*[tf.TensorSpec((None, 3), "float64")] * 2)
    source, names = NumpySource(), {**vars(numpy_runtime)}
    exec(
        "from scipy import special\n" + source.function("f", concrete, concrete.structured_outputs),
        names,
    )
    return names["f"](x, x, source.constants), concrete(x, x)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: sum(f(x / 2) for f in (ops.tanh, ops.erf, ops.erfinv, ops.arcsin, ops.arcsinh)),
        lambda x: sum(f(x) for f in (ops.softplus, ops.silu, ops.elu, ops.gelu, ops.leaky_relu)),
        lambda x: ops.rsqrt(2 + x) + ops.reciprocal(2 + x) + (2 + x) ** x + ops.arctan2(x, 2 + x),
        lambda x: ops.logsumexp(x, 1) * ops.softmax(x)[:, 0] + ops.norm(x, axis=1),
        lambda x: ops.prod(x, 1) + ops.min(x, 1) + ops.std(x, 1) + ops.cumsum(x, 1)[:, 1],
        lambda x: ops.roll(x, 1, 1) * ops.flip(x, 1) * ops.take(x, [2, 2, 0], 1),
        lambda x: ops.einsum("ni,ij,nj->n", x, np.tri(3), x) + ops.sum(x[:, None] * x[..., None]),
        lambda x: ops.pad(ops.clip(x, -0.2, 0.4), [(0, 0), (1, 2)]) * ops.tile(ops.abs(x), (1, 2)),
        lambda x: ops.stack(ops.unstack(x, axis=1)[::-1], 1) * ops.where(x > 0, x, ops.floor(x)),
        lambda x: ops.sort(x, 1) * np.arange(3.0),
        lambda x: tf.function(lambda y: tf.sin(y) * y)(x),
        lambda x: ops.sin(x @ ops.inv(ops.cholesky(ops.eye(3, dtype="float64") + 1))),
        lambda x: x * ops.cast(ops.argmax(x, 1) - ops.argmin(x, 1), x.dtype)[:, None],
        lambda x: x * ops.floor_divide(x, 0.3) + ops.hard_sigmoid(4 * x),
        lambda x: ops.inner(x, np.arange(3.0)) ** 2,
    ],
)
def test_an_operation_and_its_gradient_are_tensorflows(function):
    for ours, theirs in zip(*written(function, np.random.default_rng(0).uniform(-1, 1, (5, 3)))):  # noqa: B905
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-12)


@given(st.tuples(*[st.none() | st.integers(-4, 4)] * 2), st.sampled_from([1, 2, -1]))
def test_a_slice_is_tensorflows(ends, step):
    x = np.arange(6.0).reshape(2, 3)
    ours, theirs = written(lambda x: tf.square(x[..., None, ends[0] : ends[1] : step]), x)
    assert all(map(np.array_equal, ours, theirs))


def test_a_payoff_may_hold_keras_layers(tmp_path):
    keras.utils.set_random_seed(0)
    payoff = keras.Sequential(
        [keras.Input((2,)), keras.layers.Dense(4, "tanh"), keras.layers.Dense(1)]
    )
    pde = PDE.from_functions(2, 1.0, 0.0, diffusion=lambda dw: dw, terminal=lambda x: payoff(x))
    (solver := untrained(pde)).export(tmp_path / "learned.py", format="numpy")
    x = np.array([[0.3, -0.2]], "float32")
    assert imported(tmp_path / "learned.py").predict(x, 0.9) == pytest.approx(
        solver.predict(x, 0.9), 1e-4
    )


def test_an_operation_that_numpy_lacks_is_refused_by_name(tmp_path):
    pde = PDE.from_functions(
        1, 1.0, 0.0, diffusion=lambda dw: dw, terminal=lambda x: tf.math.bessel_i0(x)
    )
    with pytest.raises(ValueError, match="operation BesselI0"):
        untrained(pde).export(tmp_path / "wave.py", format="numpy")
    assert not [*tmp_path.iterdir()]


def test_names_stay_text_and_every_query_matches(named, tmp_path):
    solver, path = named
    assert not any(name in path.read_text(encoding="utf-8") for name in [*HOSTILE, "σ"])
    assert_exported_alike(solver, tmp_path)
    assert imported(path).predict(np.zeros((0, 2)), parameters={"σ": 1}).shape == (0, 2)


def test_bad_queries_are_refused_and_doubtful_ones_warn(named):
    module, usual = imported(named[1]), {"parameters": {"σ": 0.7}}
    for query, message in [
        ({"X": [1, 2, 3]}, "`X` must have shape"),
        ({"X": [np.nan, 0]}, "`X` must be finite"),
        ({"X": pd.DataFrame([[0, 0]], columns=HOSTILE[::-1])}, "in that order"),
        ({"t": 1.1}, r"`t` must lie in \[0, 1\]"),
        ({"X": np.zeros((3, 2)), "t": [0, 1]}, "one for each of the points"),
        ({"parameters": None}, "a value for each of"),
        ({"wrt": "y"}, "`wrt` must be one of"),
    ]:
        with pytest.raises(ValueError, match=message):
            module.predict_gradient(**usual | query)
    with pytest.raises(ValueError, match="no term that gives `predict_control`"):
        module.predict_control(**usual)
    with pytest.warns(module.ExtrapolationWarning, match="1 of 2 points lie far"):
        module.predict([[0, 0], [50, 50]], 0.5, **usual)
    with pytest.warns(module.ExtrapolationWarning, match="outside the range .* of `σ`"):
        assert np.isnan(module.predict(t=0.5, parameters={"σ": 1.01})).all()
    with pytest.raises(ValueError, match="in that order"):
        module.predict(pd.DataFrame([[0, 0]], columns=["x2", "x1"]), **usual)
    assert (module.predict(parameters=pd.Series({"σ": 0.7})) == module.predict(**usual)).all()


def test_only_an_export_is_replaced_and_the_two_files_belong_together(named, fitted, tmp_path):
    (own := tmp_path / "pricing.py").write_text("import numpy")
    with pytest.raises(ValueError, match="which is no export"):
        fitted.export(own, format="numpy")
    with pytest.raises(ValueError, match="must end in .py"):
        fitted.export(tmp_path / "folder", format="numpy")
    with pytest.raises(ValueError, match="`format` must be one of"):
        fitted.export(own, format="onnx")
    assert own.read_text() == "import numpy"
    (path := tmp_path / "hjb.py").write_bytes(named[1].read_bytes())
    fitted.export(path, format="numpy")
    assert imported(path).predict() == pytest.approx(fitted.predict(), rel=1e-6)
    path.with_suffix(".npz").write_bytes(named[1].with_suffix(".npz").read_bytes())
    with pytest.raises(ImportError, match="from another export"):
        imported(path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("release", "name"), [(each, k) for each in (stored_5, stored_6, stored_7) for k in each.CASES]
)
def test_a_stored_solver_is_exported(release, name, tmp_path):
    build = np.ravel(release.CASES[name])[0]  # some come with their settings
    solver = ShotgunSolver.load(release.FOLDER / f"{name}.keras", build())
    assert_exported_alike(solver, tmp_path)
