"""A refit solves the new equation, leaves the old solver alone, and traces no step again."""

import numpy as np
import pytest
from closed_forms import heat
from keras import ops
from pooled_models import TINY
from scipy import integrate, special

from keras_shotgun import PDE, ShotgunModel, ShotgunSolver
from keras_shotgun.error.walker import Walker
from keras_shotgun.training.methods import PooledRounds

pytestmark = pytest.mark.filterwarnings("ignore:.*has not converged")


def parabola(vol=1.0, x0=0.5, shift=0.2):
    return PDE.from_functions(
        2, 1.0, x0, 0.2,
        diffusion=lambda dw, vol: vol * dw,
        terminal=lambda x, shift: ops.sum(x**2, axis=1) + shift * x[:, 0] * x[:, 1],
        constants={"vol": vol, "shift": shift},
    )  # fmt: skip


def forbid_tracing(monkeypatch):
    def advance(*_):
        raise AssertionError("a step was traced again")

    monkeypatch.setattr(ShotgunModel, "loss_blocks", advance)
    monkeypatch.setattr(Walker, "advance", advance)


@pytest.mark.usefixtures("one_core")
def test_other_constants_and_another_start_run_on_the_same_graphs(monkeypatch, tmp_path):
    old = ShotgunSolver(parabola(), steps=300, features=False, random_state=0, verbose=0).fit()
    before, moved = old.predict(), parabola(1.1, 0.6, 0.3)
    with monkeypatch.context() as patch:
        forbid_tracing(patch)
        new = old.refit(moved)
    assert new.predict()[0] == pytest.approx(0.72 + 0.3 * 0.36 + 2 * 1.21, rel=0.02)
    assert new.error_ < 0.03 and new.pde is moved and new.steps == 300
    assert old.predict() == before and old.pde is not moved
    new.save(tmp_path / "new.keras")
    assert ShotgunSolver.load(tmp_path / "new.keras", moved).predict() == new.predict()
    with pytest.raises(ValueError, match="differs|not the"):
        ShotgunSolver.load(tmp_path / "new.keras", parabola())


def test_an_equation_of_another_form_is_refused(fitted):
    with pytest.raises(ValueError, match="differs in `dim`"):
        fitted.refit(heat(3))
    with pytest.raises(ValueError, match="no parameter 'step'"):
        fitted.refit(fitted.pde, step=3)


def best_of_five(vol, strike, is_named=True):
    pde = PDE.from_functions(
        5, 1.0, 0.0,
        diffusion=lambda dw, vol=vol: vol * dw,
        terminal=lambda x, strike=strike: ops.relu(ops.max(x, axis=1) - strike),
        constants={"vol": vol, "strike": strike} if is_named else None,
    )  # fmt: skip
    return pde, integrate.quad(lambda z: 1 - special.ndtr(z / vol) ** 5, strike, 12)[0]


@pytest.mark.slow
def test_the_pooled_network_follows_a_new_strike(monkeypatch):
    monkeypatch.setattr(PooledRounds, "sizes", TINY[1:])
    monkeypatch.setattr(PooledRounds, "suffices_below", lambda _: 1.0)
    old = ShotgunSolver(best_of_five(1.1, 1.2)[0], random_state=0, verbose=0).fit()
    pde, truth = best_of_five(1.15, 1.1)
    with monkeypatch.context() as patch:
        forbid_tracing(patch)
        named = old.refit(pde)
    # With its numbers written into the functions, it has other graphs but the same weights.
    written = old.refit(best_of_five(1.15, 1.1, is_named=False)[0])
    for new in (named, written):
        assert new.method_ == "pooled" and new.predict()[0] == pytest.approx(truth, rel=0.01)
        assert new.predict(np.full(5, 1.2), 1.0)[0] == pytest.approx(0.1, abs=1e-4)
        assert len(new.history_) < len(old.history_)
