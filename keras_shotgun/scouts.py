"""Scouts: points that follow the drift of the linearised equation.

With a source that is nonlinear in grad u, u(0, x0) depends on the states that the drift
`drift - d source / d grad u` leads to: for a control problem, the optimally controlled ones.
Plain paths may never go there, and coarse steps cannot follow so stiff a drift. So one scout
for each path takes one fine step per training step, with the gradient that the residual needs
anyway. At the horizon it starts again, or branches off its plain path at a random time: the
values there depend on steered futures too.

A scout is a row (t, x, where it last reached the horizon).
"""

from __future__ import annotations

import tensorflow as tf

from keras_shotgun.arguments import Tensor
from keras_shotgun.collocation import Points
from keras_shotgun.features import Features
from keras_shotgun.paths import Dynamics
from keras_shotgun.pdes.equation import State
from keras_shotgun.randomness import Stream

_STEPS = 48
# In place of a time: a scout with no position, and one that only knows where it last landed.
_NEW, _BRANCHING = -1.0, -2.0


def place(scouts: Tensor, plain: Points, stream: Stream) -> Points:
    """The scouts' points. One without a position takes a random point of its plain path."""
    count, dim = scouts.shape[0], plain.x.shape[1]
    fresh = plain.one_each(stream.fork(0))
    t, x, ends = tf.split(scouts, [1, dim, dim], axis=1)
    return Points(
        tf.where(t < 0, fresh.t, t),
        tf.where(t < 0, fresh.x, x),
        stream.fork(1),
        tf.where(t == _NEW, plain.ends[-count:], ends),
    )


def advance(features: Features, dynamics: Dynamics, scouts: Points, state: State) -> Tensor:
    """The rows after one step, from the solution's `state` at the scouts."""
    equation, stream = features.equation, scouts.stream
    steps = max(_STEPS, 9 * dynamics.substeps)
    span = equation.horizon / steps * (0.5 + stream.fork(0).uniform(1, equation.dtype))
    arrives = scouts.t + span >= equation.horizon
    span = tf.minimum(span, equation.horizon - scouts.t)
    # An untrained network may push anywhere, so the push is bounded and the state boxed in.
    bound = 0.5 * features.units(state.x)
    push = tf.clip_by_value(span * equation.source_slopes(state)[1], -bound, bound)
    x = dynamics.step(state, span, dynamics.increment(stream.fork(1), span))
    x = dynamics.confine(dynamics.reflect(x - push))
    next_time = _BRANCHING * (stream.fork(3).signs(1, equation.dtype) + 1) / 2
    restarted = tf.concat([next_time, dynamics.start(stream.fork(2)), x], axis=1)
    return tf.where(arrives, restarted, tf.concat([scouts.t + span, x, scouts.ends], axis=1))
