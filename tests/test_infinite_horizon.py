"""With `horizon=None` and no domain, u is the value of a discounted problem."""

import pytest
import tensorflow as tf
from keras import ops
from problems import perpetual

from keras_shotgun import PDE, ShotgunModel, baselines


def rent(**changes):
    stated = {"drift": lambda x: -x, "diffusion": lambda dw: dw}
    return PDE.from_functions(1, None, 1.0, **stated | changes)


@pytest.mark.parametrize(
    "source",
    [None, lambda x: x, lambda x, u: x - 0.1 * u, lambda x, u: -(x**2) * u],
    ids=["none", "no u", "growth", "growth with x"],
)
def test_a_source_that_does_not_discount_is_refused(source):
    with pytest.raises(ValueError, match="`source` must discount"):
        ShotgunModel(rent(source=source))


def test_what_needs_a_last_time_is_refused():
    pde = rent(source=lambda x, u: u - x)
    with pytest.raises(ValueError, match="`terminal` needs a `horizon`"):
        ShotgunModel(rent(source=lambda u: u, terminal=lambda x: x))
    with pytest.raises(ValueError, match="needs a finite `horizon`"):
        ShotgunModel(pde, terminal_form="hard")
    with pytest.raises(ValueError, match="an infinite `horizon`"):
        baselines.DeepBSDESolver(pde).fit()


def test_a_discount_that_depends_on_x_is_averaged_along_paths():
    # It is zero at x0, and its mean is 0.15 where paths settle.
    model = ShotgunModel(rent(source=lambda x, u: 0.1 * ops.square(x - 1) * u - 1))
    assert model.plan.discount == pytest.approx(0.15, rel=0.25)


@pytest.mark.parametrize("root", [1, -1])
def test_only_the_stable_root_of_a_riccati_equation_is_accepted(root, monkeypatch):
    model = ShotgunModel(perpetual.unstable_regulator(has_control=False).pde, steps=1000)
    assert model.plan.time_scale < 10  # since plain paths explode
    form = 0.45 + root * (0.45**2 + 1) ** 0.5

    def varying(self, t, x):
        return form * (tf.square(x) + 0.3**2 / 0.1) - self.offset

    monkeypatch.setattr(type(model.solution), "varying", varying)
    error = model.measured_error()
    if root > 0:
        assert error.relative < 1e-3 and not error.doubt()
    else:
        assert error.relative >= 1 and "not stable" in error.doubt()


@pytest.mark.parametrize("spent", [0.25, 2.0])
def test_a_root_whose_paths_leave_the_equations_region_is_not_accepted(spent, monkeypatch):
    """u = x has no residual. But if much is spent, x runs below zero, where the drift is NaN."""

    def drift(x):
        return ops.sqrt(x) - x / 2 - spent

    pde = rent(drift=drift, diffusion=lambda dw: 0 * dw, source=lambda x, u: u - x + drift(x))
    model = ShotgunModel(pde)
    monkeypatch.setattr(type(model.solution), "varying", lambda self, t, x: x - self.offset)
    error = model.measured_error()
    if spent < 0.5:
        assert error.relative < 1e-3 and not error.doubt()
    else:
        assert error.relative >= 1 and error.doubt()
