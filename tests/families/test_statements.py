"""How a family is stated, what its equation then is, and what is refused before training."""

import copy
import pickle

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from problems import families
from truth import assert_exact_solves

from keras_shotgun import PDE, ShotgunModel, pdes, shotgun_residual
from keras_shotgun.baselines import DeepBSDESolver
from keras_shotgun.basics import Stream
from keras_shotgun.cli.points_file import read_points
from keras_shotgun.io import serving
from keras_shotgun.pilot.fingerprint import differences
from keras_shotgun.problem import adapted


def heat(parameters, **parts):
    parts = {"diffusion": lambda dw, vol: vol * dw, "terminal": lambda x: 1 + x**2, **parts}
    return PDE.from_functions(1, 1.0, 1.0, parameters=parameters, **parts)


REFUSED = {
    r"range `parameters\['vol'\]` is empty": {"vol": (0.3, 0.3)},
    "0.6 is not below 0.1": {"vol": (0.6, 0.1)},
    r"must be a range \(low, high\)": {"vol": 0.3},
    "must be finite": {"vol": (0, np.inf)},
    "must map names to ranges": ["vol"],
    "'dw', which is reserved": {"vol": (1, 2), "dw": (1, 2)},
    "'lambda', which no argument": {"vol": (1, 2), "lambda": (1, 2)},
    "'rate', but no function": {"vol": (1, 2), "rate": (1, 2)},
    "`diffusion`.*vol": {"sigma": (1, 2)},
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_faulty_parameter_is_refused_by_name(message):
    with pytest.raises((ValueError, TypeError), match=message):
        ShotgunModel(heat(REFUSED[message]))


def test_deep_bsde_refuses_a_family():
    with pytest.raises(ValueError, match="`parameters`"):
        DeepBSDESolver(families.puts()).fit()


@pytest.mark.parametrize("build", [families.puts, families.rods, lambda: families.regulators(3)])
def test_the_members_solutions_solve_the_one_equation(build):
    assert_exact_solves(adapted(build(), "float64").pde)


def test_the_logarithm_of_a_family_has_the_logarithm_as_its_solution():
    def log_u(t, x):
        return tf.math.log(1 + x[:, :1] ** 2 + x[:, 1:] ** 2 * (1 - t))

    pde, x = pdes.LogTransform(heat({"vol": (0.5, 2)})), np.array([[0.3, 0.5], [1.0, 2.0]])
    residuals = shotgun_residual(pde, log_u, 0.4, x, seed=0, shot_dt=1e-7)
    np.testing.assert_allclose(residuals, 0, atol=1e-5)


@given(st.floats(-1e3, 1e3), st.floats(1e-2, 1e3), st.integers(0, 1000))
def test_paths_draw_their_parameters_from_the_whole_range(low, width, seed):
    family = adapted(heat({"vol": (low, low + width)}), "float64").pde
    x = family._scattered(tf.ones((2000, 2), "float64"), Stream.start(seed, 0, tf.range(2000)))
    shares = (x.numpy()[:, 1] - low) / width
    assert np.all(x[:, 0] == 1) and np.all(np.abs(shares - 0.5) < 0.5 + 1e-4)
    assert np.histogram(shares, 10, (0, 1))[0].min() > 80


def test_another_range_is_another_equation():
    findings = ShotgunModel(heat({"vol": (1, 2)})).findings
    assert not differences(adapted(heat({"vol": (1, 2)}), "float32"), findings)
    assert differences(adapted(heat({"vol": (0.5, 2.5)}), "float32"), findings)


class Scaled(PDE):
    def __init__(self, **further):
        super().__init__(1, 1.0, 0.0, **further)
        self.parameters = "the user's own"

    def diffusion(self, dw, vol=3.0):
        return vol * dw

    def terminal(self, x):
        return x**2


def test_a_subclass_keeps_its_own_attribute_and_defaults_and_its_copies_their_ranges():
    assert not adapted(Scaled(), "float32").ranges
    for duplicate in (copy.deepcopy, lambda pde: pickle.loads(pickle.dumps(pde))):
        pde = duplicate(Scaled(parameters={"vol": (1, 2)}))
        assert pde.parameters == "the user's own"
        assert adapted(pde, "float32").ranges == {"vol": (1, 2)}


@pytest.mark.parametrize(
    "text",
    [
        "x1,t,vol,T\n9.5,0.5,0.2,11\n",
        "Quotes\n\n VOL ;T;Spot;t\n0,2;11;9,5;0,5\n",
        "T\tVol\ttime\tX1\tnote\n11\t0.2\t0.5\t9.5\tfirst\n",
    ],
)
def test_a_file_of_points_has_a_column_for_each_parameter(text, tmp_path):
    (tmp_path / "points.csv").write_text(text)
    points = read_points(tmp_path / "points.csv", 1, parameters=["vol", "T"])
    assert (points.x.tolist(), points.t.tolist()) == ([[9.5]], [0.5])
    assert {k: v.tolist() for k, v in points.parameters.items()} == {"vol": [0.2], "T": [11]}


@pytest.mark.parametrize("text", ["x1,t\n9.5,0\n", "x1,vol,Vol\n9.5,1,2\n", "9.5,0.2\n"])
def test_a_file_without_one_column_for_a_parameter_names_it(text, tmp_path):
    (tmp_path / "points.csv").write_text(text)
    with pytest.raises(ValueError, match="vol"):
        read_points(tmp_path / "points.csv", 1, parameters=["vol"])


def test_any_names_of_parameters_are_exported(tmp_path):
    def terminal(x, T, σ, vol):
        return x * T + σ**2 * vol

    ranges = dict.fromkeys(["T", "σ", "vol"], (0.5, 1.5))
    pde = PDE.from_functions(
        1, 1.0, 0.0, diffusion=lambda dw: dw, terminal=terminal, parameters=ranges
    )
    model = ShotgunModel(pde, terminal_form="hard")
    serving.export(model.solution, model.sampler.is_untrained, tmp_path / "1")
    module = tf.saved_model.load(str(tmp_path / "1"))
    t, x, values = tf.ones(1), tf.ones((1, 1)), [tf.constant([v]) for v in (0.6, 0.7, 0.8)]
    inputs = dict(zip(["parameter_1", "parameter_2", "vol"], values, strict=True))
    for served in (
        module.serve(t=t, x=x, **dict(zip(ranges, values, strict=True))),
        module.signatures["serving_default"](t=t, x=x, **inputs),
    ):
        found = [served[name].numpy()[0] for name in ("u", "du_dT", "du_dσ", "du_dvol")]
        assert found == pytest.approx([0.6 + 0.49 * 0.8, 1, 1.4 * 0.8, 0.49], rel=1e-5)
