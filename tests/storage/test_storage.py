import inspect
import json
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from closed_forms import heat, total
from keras import ops

from keras_shotgun import PDE, ShotgunModel, ShotgunSolver, pdes
from keras_shotgun.domains import Ball, Box, Sampled
from keras_shotgun.terms import Barrier

FIXTURES = Path(__file__).parent.parent / "fixtures"
POINTS = np.random.default_rng(0).standard_normal((7, 10))


@keras.saving.register_keras_serializable("tests")
class Registered(PDE):
    def __init__(self, slope, **kwargs):
        super().__init__(2, 1.0, **kwargs)
        self.slope = slope

    def diffusion(self, dw):
        return dw

    def terminal(self, x):
        return total(x * self.slope)

    def boundary(self, x):
        return total(x * self.slope)


def checkpoint(folder, pde, **settings):
    ShotgunModel(pde, **settings).save(folder / "model.keras")
    return folder / "model.keras"


def with_config(source, target, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        description = json.loads(old.read("config.json"))
        change(description["config"])
        for name in old.namelist():
            new.writestr(name, json.dumps(description) if name == "config.json" else old.read(name))
    return target


def test_a_loaded_solver_is_bit_identical(fitted, saved):
    loaded = ShotgunSolver.load(saved)
    for method in ("predict", "predict_gradient"):
        np.testing.assert_array_equal(*(getattr(s, method)(POINTS, 0.5) for s in (fitted, loaded)))
    assert repr(loaded) == repr(fitted) and loaded.plan_ == fitted.plan_
    pd.testing.assert_frame_equal(loaded.history_, fitted.history_)
    for pair in zip(*(s.model_.optimizer.variables for s in (fitted, loaded)), strict=True):
        np.testing.assert_array_equal(*pair)
    assert isinstance(keras.saving.load_model(saved), ShotgunModel)


def test_format_1_still_opens_and_trains_further():
    solver = ShotgunSolver.load(FIXTURES / "format-1.keras")
    assert not solver.plan_.turned_shots
    expected = pd.read_csv(FIXTURES / "format-1.csv")
    X, t = expected[["x1", "x2"]], expected["t"]
    np.testing.assert_allclose(solver.predict(X, t), expected["u"], rtol=1e-5)
    gradient = expected[["grad_u1", "grad_u2"]]
    np.testing.assert_allclose(solver.predict_gradient(X, t), gradient, rtol=1e-4)
    before = solver.error_table(time_steps=10).attrs["rel_l2_error"]
    solver.set_params(warm_start=True, steps=600, verbose=0).fit()
    assert solver.history_["step"].iloc[[0, -1]].tolist() == [20, 800]
    assert solver.error_table(time_steps=10).attrs["rel_l2_error"] < 0.7 * before


def test_an_equation_that_is_code_must_be_passed_and_must_match(tmp_path):
    path = checkpoint(tmp_path, heat())
    assert b"lambda" not in zipfile.ZipFile(path).read("config.json")
    with pytest.raises(ValueError, match=r"load\(path, pde=...\)"):
        ShotgunSolver.load(path)
    assert ShotgunSolver.load(path, pde=heat()).pde.dim == 3
    changes = {
        "dim": heat(4),
        "horizon": heat(horizon=2.0),
        "x0": heat(x0=0.6),
        "source": heat(source=lambda u: 0.01 * u),
        "diffusion": heat(diffusion=lambda dw: 1.001 * dw),
        "terminal": heat(terminal=lambda x: total(x**2) + 0.01),
    }
    for part, other in changes.items():
        with pytest.raises(ValueError, match=f"not the one that was trained on.*{part}"):
            ShotgunSolver.load(path, pde=other)


def test_a_registered_equation_and_a_users_network_load_by_themselves(tmp_path):
    network = keras.Sequential([keras.layers.Dense(4, "tanh"), keras.layers.Dense(1)])
    pde = Registered(np.array([1.0, 2.0]), domain=Box(0, [1, 2]))
    model = ShotgunModel(pde, network=network, optimizer=keras.optimizers.SGD(0.5))
    model.save(tmp_path / "model.keras")
    loaded = ShotgunSolver.load(tmp_path / "model.keras")
    assert loaded.pde.slope.tolist() == loaded.pde.domain.high.tolist() == [1, 2]
    assert loaded.predict() == pytest.approx(float(model((np.zeros((1, 1)), pde.x0[None]))[0, 0]))


def test_an_equation_changed_after_construction_is_not_rebuilt_wrongly(tmp_path):
    pde = pdes.HJB(3)
    pde.strength = 2.0
    with pytest.raises(ValueError, match="Pass the equation"):
        ShotgunSolver.load(checkpoint(tmp_path, pde))


@pytest.mark.filterwarnings("ignore:The object being serialized includes a `lambda`")
def test_a_lambda_in_the_network_is_not_saved(tmp_path):
    network = keras.Sequential([keras.layers.Dense(1), keras.layers.Lambda(lambda v: v)])
    with pytest.raises(ValueError, match="cannot be saved as data"):
        checkpoint(tmp_path, heat(), network=network)


def test_files_that_are_not_whole_solvers_get_a_clear_error(saved, tmp_path):
    (tmp_path / "cut.keras").write_bytes(saved.read_bytes()[:5000])
    keras.Sequential([keras.Input((1,)), keras.layers.Dense(1)]).save(tmp_path / "foreign.keras")
    with_config(saved, tmp_path / "newer.keras", lambda config: config.update(format=99))
    function = {"class": "builtins>print", "config": {}}
    with_config(saved, tmp_path / "code.keras", lambda config: config.update(equation=function))
    messages = {
        "cut": "truncated",
        "foreign": "not one saved by",
        "newer": "Upgrade",
        "code": "Pass",
    }
    for name, message in messages.items():
        with pytest.raises(ValueError, match=message):
            ShotgunSolver.load(tmp_path / f"{name}.keras")


def test_a_failed_save_leaves_the_old_file_whole(fitted, tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError("No space left on device")

    (path := tmp_path / "solver.keras").write_text("old")
    monkeypatch.setattr("os.fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        fitted.save(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
    with pytest.raises(ValueError, match=r"must end in \.keras"):
        fitted.save(tmp_path / "solver.h5")


@pytest.mark.parametrize(
    ("method", "name"), [("save_weights", "a.weights.h5"), ("save", "a.keras")]
)
def test_a_failed_checkpoint_leaves_the_last_one_whole(method, name, tmp_path, monkeypatch):
    def die_half_way(self, filepath, *options):
        Path(filepath).write_text("half")
        raise OSError("No space left on device")

    model, path = ShotgunModel(heat()), tmp_path / name
    getattr(model, method)(path)
    whole = path.read_bytes()
    monkeypatch.setattr(keras.Model, method, die_half_way)
    with pytest.raises(OSError, match="No space"):
        getattr(model, method)(path)
    assert path.read_bytes() == whole


CLIENT = """
import json, sys
sys.modules["keras_shotgun"] = None
import tensorflow as tf
serve = tf.saved_model.load(sys.argv[1]).signatures["serving_default"]
x = tf.constant(json.loads(sys.argv[2]))
answers = [serve(t=tf.fill((n,), 0.5), x=x[:n]) for n in (1, 7)]
print(json.dumps([{key: part.numpy().tolist() for key, part in a.items()} for a in answers]))
"""


def test_the_export_serves_without_this_package(fitted, tmp_path):
    for _ in range(2):
        fitted.export(tmp_path / "1")
    command = [sys.executable, "-c", CLIENT, tmp_path / "1", json.dumps(POINTS.tolist())]
    one, seven = json.loads(subprocess.check_output(command))
    np.testing.assert_allclose(one["u"], fitted.predict(POINTS[0], 0.5), rtol=1e-5)
    np.testing.assert_allclose(seven["u"], fitted.predict(POINTS, 0.5), rtol=1e-5)
    np.testing.assert_allclose(seven["grad_u"], fitted.predict_gradient(POINTS, 0.5), atol=1e-5)


def test_the_export_never_replaces_other_files(fitted, tmp_path):
    (tmp_path / "thesis.tex").write_text("")
    with pytest.raises(ValueError, match="other than a SavedModel"):
        fitted.export(tmp_path)


def test_another_export_keeps_what_serving_needs(fitted, tmp_path):
    fitted.export(tmp_path)
    (tmp_path / "assets.extra").mkdir()
    (warm_up := tmp_path / "assets.extra" / "tf_serving_warmup_requests").write_text("requests")
    fitted.export(tmp_path)
    assert warm_up.read_text() == "requests"


def test_tensorflows_file_systems_are_used(fitted, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for _ in range(2):
        fitted.save("ram://m/solver.keras")
        fitted.export("ram://m/1")
    fitted.error_table("ram://m/errors.csv", time_steps=1)
    assert ShotgunSolver.load("ram://m/solver.keras").predict() == fitted.predict()
    serve = tf.saved_model.load("ram://m/1").signatures["serving_default"]
    assert serve(t=tf.zeros(1), x=tf.zeros((1, 10)))["u"].numpy() == pytest.approx(fitted.predict())
    assert tf.io.gfile.GFile("ram://m/errors.csv").read().startswith("t,")
    with pytest.raises(ValueError, match="no file system"):
        fitted.save("unknown://m/solver.keras")
    assert not list(tmp_path.iterdir())


def test_a_checkpoint_is_on_the_disk_before_it_takes_its_name(tmp_path, monkeypatch):
    named, path = [], tmp_path / "a.weights.h5"
    monkeypatch.setattr("os.fsync", lambda descriptor: named.append(path.exists()))
    ShotgunModel(heat()).save_weights(path)
    assert named == [False, True]


def test_every_argument_of_an_equation_is_in_its_fingerprint(tmp_path):
    def cloud(width):
        return Sampled(*[lambda n, rng: rng.uniform(-width, width, (n, 3))] * 2)

    on_paths = {"transition": lambda x, dw: x + dw}
    in_a_box = {"domain": Box(-1, 1), "boundary": lambda: 0.0}
    rare = {"terminal": lambda x: ops.relu(x[:, 0] - 2.7)}
    family = {"parameters": {"rate": (0, 1)}, "source": lambda u, rate: rate * u}
    named = {"constants": {"rate": 0.1}, "source": family["source"]}
    changes = [
        (family, {"parameters": {"rate": (0, 1.1)}}),
        (named, {"constants": {"rate": 0.11}}),
        ({}, {"dim": 4}), ({}, {"horizon": 2.0}), ({}, {"x0": 0.6}), ({}, {"spread": 0.1}),
        ({}, {"unknowns": 1}), ({}, {"noise_dim": 4}), ({}, {"summaries": lambda x: x}),
        ({}, {"terms": [Barrier(lambda x: 9 - x)]}),
        ({}, {"drift": lambda: 0.01}), ({}, {"source": lambda u: 0.01 * u}),
        ({}, {"diffusion": lambda dw: 1.001 * dw}), ({}, on_paths),
        (rare, {"terminal": lambda x: ops.relu(x[:, 0] - 2.8)}),
        (on_paths, {"transition": None}), (on_paths, {"transition": lambda x, dw: x + 1.01 * dw}),
        (in_a_box, {"boundary": lambda: 0.1}), (in_a_box, {"domain": Box(-2, 2)}),
        (in_a_box, {"domain": Ball(0, 1)}), (in_a_box, {"domain": Box(-1, [1, 1, 1.01])}),
        (in_a_box | {"domain": cloud(1)}, {"domain": cloud(1.2)}),
    ]  # fmt: skip
    saved = {}
    for base, change in changes:
        if id(base := base or None) not in saved:
            saved[id(base)] = checkpoint(Path(tempfile.mkdtemp(dir=tmp_path)), heat(**base or {}))
            ShotgunSolver.load(saved[id(base)], heat(**base or {}))
        part = next(iter(change)).replace("constants", "source")  # which names the constant
        with pytest.raises(ValueError, match=f"differs in.*{part}"):
            ShotgunSolver.load(saved[id(base)], heat(**(base or {}) | change))
    covered = {name for _, change in changes for name in change}
    assert covered | {"exact"} == set(inspect.signature(PDE.from_functions).parameters)


READER = """
import sys
from keras_shotgun import ShotgunSolver
print(*ShotgunSolver.load(sys.argv[1]).predict([0.1, -0.05]))
"""


def test_a_built_in_equation_loads_in_a_program_that_never_imported_it():
    printed = subprocess.check_output([sys.executable, "-c", READER, FIXTURES / "format-1.keras"])
    assert float(printed) == pytest.approx(pd.read_csv(FIXTURES / "format-1.csv")["u"][0], 1e-5)
