import numpy as np
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from keras_shotgun.basics.randomness import Stream


def stream(seed=0, step=0, rows=2000):
    return Stream.start(seed, step, tf.range(rows))


def test_draws_have_their_distributions():
    assert stats.kstest(np.ravel(stream().normal(100, "float64")), "norm").pvalue > 0.01
    assert stats.kstest(np.ravel(stream().uniform(100, "float32")), "uniform").pvalue > 0.01
    assert stats.chisquare(np.bincount(stream(rows=70_000).integers(7))).pvalue > 0.01
    values, counts = np.unique(stream().signs(100, "float32"), return_counts=True)
    assert values.tolist() == [-1, 1]
    assert stats.chisquare(counts).pvalue > 0.01


def test_columns_forks_tiles_steps_and_seeds_are_uncorrelated():
    rows = 50_000
    base = stream(rows=rows)
    others = [base, base.fork(0), base.fork(1), stream(1, 0, rows), stream(0, 1, rows)]
    draws = [part.signs(20, "float64") for part in others]
    draws += np.split(base.tile(2).signs(20, "float64").numpy(), 2)
    draws.append(np.roll(draws[0], 1, axis=0))
    scores = np.corrcoef(np.hstack(draws).T)[np.triu_indices(160, 1)] * np.sqrt(rows)
    assert np.abs(scores).max() < 5
    assert abs(scores.std() - 1) < 0.03


@given(st.integers(0, 2**31 - 1), st.lists(st.integers(0, 99), min_size=1, max_size=5))
def test_a_row_does_not_depend_on_its_batch(seed, rows):
    whole = stream(seed, 3, 100).fork(2).uniform(4, "float32").numpy()
    part = Stream.start(seed, 3, tf.constant(rows)).fork(2).uniform(4, "float32")
    np.testing.assert_array_equal(part, whole[rows])
