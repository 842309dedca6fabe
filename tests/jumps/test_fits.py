import numpy as np
import pytest
from problems import jumping

from keras_shotgun import ShotgunSolver


@pytest.mark.slow
def test_an_american_put_with_jumps_is_bounded_around_the_grids_value():
    pde = jumping.merton_put(american=True)
    truth = pde.exact(np.zeros((1, 1)), pde.x0[None]).item()
    row = ShotgunSolver(pde, steps=600, random_state=0, verbose=0).fit().estimate(paths=500).iloc[0]
    assert row["network"] == pytest.approx(truth, rel=0.04)  # the fit is very short
    assert row["low"] < truth < row["high"] < row["low"] + 0.08 * truth
