import keras
import numpy as np
import pytest
import tensorflow as tf
from closed_forms import heat, total
from keras import ops

from keras_shotgun import ShotgunModel, ShotgunSolver, pdes
from keras_shotgun.domains import Box

FAULTS = {
    "not reduced": ({"terminal": lambda x: x**2}, r"`terminal`.*shape.*axis=-1"),
    "broadcast": ({"source": lambda x, u: u + ops.sum(x, axis=-1)}, r"`source`.*keepdims"),
    "hidden broadcast": (
        {"source": lambda x, u: ops.mean(u + ops.sum(x, axis=-1), axis=-1)},
        r"`source` depends on the other rows",
    ),
    "batch reduced": ({"terminal": lambda x: ops.sum(x**2)}, r"`terminal`.*batch axis"),
    "wrong axis": ({"drift": lambda x: ops.mean(x, axis=0)}, r"`drift`.*batch axis"),
    "rows mixed": ({"drift": lambda x: ops.mean(x, axis=0) - x}, r"`drift` depends on the other"),
    "rows summed": ({"terminal": lambda x: ops.cumsum(x[:, 0])}, r"`terminal` depends on the"),
    "one column": ({"drift": lambda t: t}, r"`drift`.*\(n, 3\)"),
    "NaN in g": ({"terminal": lambda x: ops.log(x[:, 0])}, r"`terminal` returns NaN"),
    "NaN in the drift": ({"drift": lambda x: ops.sqrt(x)}, r"`drift` returns NaN"),
    "infinite source": ({"source": lambda u: u / 0.0}, r"`source` returns NaN or infinity"),
    "NumPy": (
        {"terminal": lambda x: np.sum(np.sin(x), axis=1)},
        r"(?s)`terminal` failed.*keras.ops",
    ),
    "branch": ({"source": lambda u: u if u[0] > 0 else -u}, r"(?s)`source` failed.*ops.where"),
    "call into Python": ({"source": lambda u: tf.numpy_function(np.sin, [u], u.dtype)}, "XLA"),
    "no dw": ({"diffusion": lambda x: x}, r"`diffusion` must name `dw`"),
    "affine": ({"diffusion": lambda dw: dw + 1}, r"not linear in `dw`"),
    "absolute": ({"diffusion": lambda dw: ops.abs(dw)}, r"not linear in `dw`"),
    "unknown name": ({"source": lambda y: y}, r"`source`.*`y`.*grad_u"),
    "z in the drift": ({"drift": lambda z: z}, r"`drift`.*`z`"),
    "not a function": ({"drift": 0.1}, r"`drift` must be a function"),
    "no return": ({"source": lambda u: None}, r"`source` returned None"),
    "no diffusion": ({"diffusion": None}, r"no `diffusion`"),
    "no terminal": ({"terminal": None}, r"no `terminal`"),
    "no boundary value": ({"domain": Box(0, 1)}, r"Define `boundary`"),
    "no domain": ({"boundary": lambda x: total(x)}, r"`boundary` needs a `domain`"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_equation_is_refused_by_name(fault):
    coefficients, message = FAULTS[fault]
    with pytest.raises((ValueError, TypeError), match=message):
        ShotgunSolver(heat(**coefficients)).fit()


@pytest.mark.parametrize(
    "setting",
    [
        {"steps": 0},
        {"steps": 1.5},
        {"tolerance": 0},
        {"tolerance": 1e-8},
        {"tolerance": 5},
        {"time_limit": "1 min"},
        {"time_limit": float("inf")},
        {"paths": -1},
        {"path_steps": True},
        {"shots": 1},
        {"shot_dt": 2.0},
        {"shot_distribution": "uniform"},
        {"loss": "mse"},
        {"dtype": "float16"},
        {"optimizer": "newton"},
        {"learning_rate": float("nan")},
        {"network": "resnet"},
        {"features": "yes"},
        {"random_state": -1},
        {"verbose": "loud"},
        {"shots": 10**9},
    ],
    ids=str,
)
def test_a_bad_setting_is_refused_by_name(setting):
    with pytest.raises((ValueError, TypeError), match=f"`{next(iter(setting))}`"):
        ShotgunSolver(heat(), **setting).fit()


def test_the_memory_limit_is_stated():
    with pytest.raises(ValueError, match=r"`memory_limit` is 1,024.0 MiB"):
        ShotgunSolver(heat(), path_steps=10**7).fit()


def test_a_log_transform_needs_a_positive_terminal_value():
    with pytest.raises(ValueError, match="positive solution.*`terminal`"):
        ShotgunSolver(pdes.LogTransform(pdes.MaxCall(2))).fit()


def test_a_kink_cannot_be_a_hard_condition():
    with pytest.raises(ValueError, match="kinked"):
        ShotgunSolver(pdes.MaxCall(2), terminal_form="hard").fit()


def test_constants_defaults_and_tf_operations_are_accepted():
    pde = heat(
        drift=lambda: np.array([1.0, 2, 3]),
        source=lambda u, rate=0.5: rate * tf.nn.relu(u),
        terminal=lambda x: 1.0,
    )
    assert ShotgunModel(pde).plan.terminal == "constant"


def test_a_state_that_float32_would_round_away_gets_float64():
    assert ShotgunModel(heat(x0=1e5)).dtype == "float64"
    assert ShotgunModel(heat(x0=10.0)).dtype == "float32"


def test_a_state_that_no_allowed_type_resolves_is_refused():
    own = keras.Sequential([keras.layers.Dense(1)])
    for pde, settings in ((heat(x0=1e5), {"network": own}), (heat(x0=1e14), {})):
        with pytest.raises(ValueError, match="round"):
            ShotgunSolver(pde, **settings).fit()
