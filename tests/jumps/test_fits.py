import numpy as np
import pytest
from problems import jumping

from keras_shotgun import ShotgunSolver


@pytest.mark.slow
def test_an_american_put_with_jumps_is_bounded_around_the_grids_value():
    pde = jumping.merton_put(american=True)
    truth = pde.exact(np.zeros((1, 1)), pde.x0[None]).item()
    solver = ShotgunSolver(pde, steps=2000, random_state=0, verbose=0).fit()
    row = solver.estimate(paths=500).iloc[0]
    assert row["network"] == pytest.approx(truth, rel=0.01)
    assert row["low"] < truth < row["high"] < row["low"] + 0.03 * truth


@pytest.mark.slow
def test_an_american_put_with_rare_crashes_has_its_published_value():
    solver = ShotgunSolver(
        jumping.american_put_with_crashes(), steps=2000, random_state=0, verbose=0
    )
    assert solver.fit().predict() == pytest.approx(3.2412, rel=2e-3)
