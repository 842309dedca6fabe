"""Small equations for the pooled network, and models that have it with random weights."""

import numpy as np
from closed_forms import heat
from keras import ops

from keras_shotgun import ShotgunModel
from keras_shotgun.training.controller import Offer
from keras_shotgun.training.methods import PooledRounds

TINY = [{"width": 4, "element_width": 3, "sums": 2}, {"width": 6, "element_width": 5, "sums": 3}]


def call_on_the_best(x):
    return ops.relu(ops.max(x, axis=1) - 1)


def claim(terminal=call_on_the_best, dim=6, **options):
    """On independent Brownian motions with unequal noises."""
    noises = np.linspace(0.6, 1.2, dim)
    parts = {"diffusion": lambda dw: noises * dw, "terminal": terminal, "exact": None}
    return heat(dim, **parts | options)


def correlated(dim):
    root = np.linalg.cholesky(0.4 + 0.6 * np.eye(dim)) * np.linspace(0.6, 1.2, dim)[:, None]
    return lambda dw: dw @ root.T


def pooled_model(pde, **settings):
    model, rng = ShotgunModel(pde, random_state=0, **settings), np.random.default_rng(0)
    model.compile()
    assert PooledRounds(model, lambda: True).begin(Offer("pooled", 0)), model.plan.not_pooled
    for weight in model.trainable_weights:
        weight.assign(weight.numpy() + 0.2 * rng.standard_normal(weight.shape))
    return model
