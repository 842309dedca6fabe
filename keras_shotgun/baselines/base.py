"""What the baselines share: steps of the backward equation, points, and the conditions."""

from typing import Any, ClassVar

import tensorflow as tf

from keras_shotgun.basics import Stream, Tensor
from keras_shotgun.paths.sampler import Points
from keras_shotgun.paths.stepper import offset_grid
from keras_shotgun.pilot.survey import Requests
from keras_shotgun.problem import State
from keras_shotgun.problem.operator import backward_change
from keras_shotgun.training.blocks import Block, condition_blocks, total_loss
from keras_shotgun.training.interfaces import Objective
from keras_shotgun.training.path_model import PathModel
from keras_shotgun.training.weighting import time_weights


class BaselineModel(PathModel):
    """A method to compare with. It shares the pilot and the network, and has its own loss."""

    _takes_domains: ClassVar[bool] = False

    def train_step(self, data: Any) -> dict[str, Tensor]:
        """Descends the loss of the method's `_blocks`, on fresh paths. It ignores `data`."""
        objective = Objective(
            lambda stream, _: stream, lambda stream, _: (self._blocks(stream), None)
        )
        return {"loss": self.gradient_descent.step(objective)}

    def _blocks(self, stream: Stream) -> list[Block]:
        """Returns the residuals of one path for each row of `stream`."""
        raise NotImplementedError

    def _validation_loss(self, stream: Stream) -> Tensor:
        return total_loss(self._blocks(stream))

    def _requests(self) -> Requests:
        if self.equation.pde._terms:
            raise ValueError(
                f"This method cannot handle the {type(self.equation.pde._terms[0]).__name__} that "
                "`pde` has in its `terms`. Use `ShotgunSolver`."
            )
        if self.equation.unknowns or self.equation.region.has_false_roots:
            what = "`unknowns`" if self.equation.unknowns else self.equation.region.description
            raise ValueError(f"This method cannot handle {what}. Use `ShotgunSolver`.")
        if not (self.equation.has_paths or self._takes_domains):
            raise ValueError(
                "This method follows paths, which do not stop at a boundary, and `pde` has a "
                "`domain`. Use `PINNSolver` or `ShotgunSolver`."
            )
        return super()._requests()

    def _mismatches(self, times: Tensor, paths: Tensor) -> tuple[Tensor, State]:
        """u(next node) less one Euler step of Y from u, over its scale: shape (steps, paths).

        Also returns the state at the last nodes.
        """
        count = paths.shape[1]
        t, x = tf.reshape(times, (-1, 1)), tf.reshape(paths, (-1, self.equation.dim))
        state, varying = self.solution.state(t, x, True)
        here = state.map(lambda part: part[:-count])
        stepped = backward_change(self.equation, here, t[count:] - here.t, x[count:] - here.x)
        gaps = (varying[count:] - varying[:-count] - stepped) / self.solution.scale
        return tf.reshape(gaps, (-1, count)), state.map(lambda part: part[-count:])

    def _whole_paths(self, stream: Stream) -> tuple[Tensor, list[Block]]:
        """The mismatches from the start to the horizon, and the terminal blocks."""
        equation = self.equation
        # With a random offset the network is trained at all times, not only on a grid.
        times = offset_grid(stream.fork(0), equation.horizon, self.settings.path_steps, self.dtype)
        paths = self.sampler.stepper.simulate(self.solution.call, times, stream.fork(1))
        mismatches, end = self._mismatches(times, paths)
        end = end if self._matches_gradient else end._replace(grad_u=None)
        return mismatches, condition_blocks(self.solution, end, None)

    def _coarse_points(self, stream: Stream) -> Points:
        return self.sampler.draw(stream, self.plan.boundary_layer)

    def _with_conditions(self, residuals: Tensor, points: Points, **square: Any) -> list[Block]:
        """Returns the block of the `residuals` at the points, and those of the conditions."""
        inside = Block(
            "interior", residuals, time_weights(self.solution.inputs, points.t), **square
        )
        end = None
        if points.ends is not None and self.plan.terminal_form == "soft":
            t = self.equation.final_times(points.ends)
            end = self.solution.state(t, points.ends, self._matches_gradient)[0]
        return [inside, *condition_blocks(self.solution, end, points)]
