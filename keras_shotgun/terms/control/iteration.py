"""Policy iteration, with a network for the control that ascends the Hamiltonian."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.solution import ExercisePenalty, Policy, Reporting, Solution
from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.error.derivatives import linearised_residuals
from keras_shotgun.findings import TINY, Findings
from keras_shotgun.paths.sample import Sample
from keras_shotgun.paths.shots import frame_size
from keras_shotgun.pilot.roles import Calibrated, Prepared
from keras_shotgun.plan import Plan
from keras_shotgun.problem import PDEAdapter, State, gradient_of
from keras_shotgun.problem.perpetuity import zero_state
from keras_shotgun.problem.term import Steering
from keras_shotgun.terms.control import constraint
from keras_shotgun.terms.control.hamiltonian import RAN_AWAY, Hamiltonian, Trials
from keras_shotgun.terms.control.nominal import best_constant
from keras_shotgun.terms.control.policy import Policy as PolicyNetwork
from keras_shotgun.terms.control.scales import exploration, policy_scales, start_spreads
from keras_shotgun.training.blocks import AddsBlocks, Batch, Block

# In the pilot's units: a steeper slope of the Hamiltonian, as next to a kink, counts for no more.
_STEEPEST = 3.0
# Plain paths try controls within about so many units of the nominal one.
_EXPLORED = 2.0
# In units: a change of the control that is short, and still shows the Hamiltonian's curvature.
_TRIAL = 0.05
# Of u's scale over the horizon. A larger residual comes from a wild control, not from u.
_LARGEST_RESIDUAL = 10.0
# Until u has taken shape, in about so many steps, its Hamiltonian would lead the policy astray.
_WARM_UP_STEPS = 100
# Of the control's units: a policy that has gone so far has no optimum to stop at.
_FARTHEST = 300
# A larger frame for the Hessian's trace costs more than its noise does.
_MOST_DIRECTIONS = 32
# A control holds x still if it leaves at most this share of the drift.
_NEARLY_STILL = 0.1
# A trained u may have the wrong curvature at a few points, but not at this share of them.
_MOST_UNBOUNDED = 0.4


class PolicyIteration(Steering, Policy, Prepared, Calibrated, Reporting, AddsBlocks):
    """Its state is described in `scales.py`. "resting_control" is the nominal control."""

    advice_on_divergence = " If the control runs away, give `Control` bounds."

    def __init__(self, equation: PDEAdapter, terms: Mapping[str, Any]) -> None:
        super().__init__(equation, terms)
        (self.term,) = terms.values()
        self.output_widths = {"control": self.term.dim}
        self.nominal = self.state.get("resting_control", self.term._inside())
        self.moves_noise = "control" in equation.names["diffusion"]

    def aim(self) -> tuple[int, Array, Array]:
        return self.term._sense, self.term.low, self.term.high

    def pressure(self, state: State, normal: Tensor) -> Tensor:
        control = self.control(state.x) if state.control is None else state.control
        normal = tf.convert_to_tensor(normal)
        return constraint.pressure(
            self.equation, self.term, state._replace(control=control), normal
        )

    def probe_arguments(self, given: Mapping[str, Tensor]) -> dict[str, Tensor]:
        shares = np.random.RandomState(1).uniform(0.5, 1, (len(given["x"]), self.term.dim))
        return {"control": tf.constant(self.term._inside(shares), self.equation.dtype)}

    def prepare(self, starts: Array | None, draw: Callable[[PDEAdapter], Sample]) -> dict[str, Any]:
        """Paths under the best constant control show how far the pilot's own must vary it."""
        equation = self.equation
        named = {name for name, names in equation.users.names.items() if "control" in names}
        if not named:
            raise ValueError(
                "`terms` has a `Control`, but no coefficient names `control`. Add that argument to "
                "`drift`, `diffusion` or `source`, or remove the term."
            )
        if equation.has("transition") and named - {"source"}:
            raise ValueError(
                "`transition` cannot describe paths that a `control` moves. Remove it."
            )
        nominal = best_constant(equation, self.term, starts)
        state = {"resting_control": nominal}
        trial = draw(equation.calibrated(state))
        if (spreads := start_spreads(trial)).any():
            state["start_spreads"] = spreads
            trial = draw(equation.calibrated(state))
        return state | exploration(trial, self.term, nominal)

    def scatter(self, x: Tensor, stream: Stream) -> Tensor:
        """The policy needs grad u, which paths from one point without noise would not show."""
        if "start_spreads" not in self.state:
            return x
        shares = 2 * stream.fork(-11).uniform(x.shape[1], x.dtype.name) - 1
        change = 3**0.5 * shares * self.state["start_spreads"]
        # By a factor where possible, since the equation may hold for one sign only.
        factor = tf.exp(tf.tanh(tf.math.divide_no_nan(change, tf.abs(x))))
        moved = tf.where(x == 0, change, x * factor)
        return tf.where(self.equation.is_alive(0 * x[:, :1], moved), moved, x)

    def calibrate(self, plan: Plan, findings: Findings, sample: Sample) -> tuple[Plan, Findings]:
        numbers = policy_scales(sample, self.term, findings.scales, plan.time_scale)
        return plan, findings.with_numbers(numbers)

    def control(self, x: Tensor, stream: Stream | None = None) -> Tensor:
        """Random trials reach states that no noise does."""
        term, dtype = self.term, self.equation.dtype
        if stream is None or "exploration" not in self.state:
            nominal = tf.cast(tf.convert_to_tensor(self.nominal), dtype)
            return tf.broadcast_to(nominal, (tf.shape(x)[0], term.dim))
        tried = stream.normal(term.dim, dtype) * self.state["exploration"] + self.nominal
        return tf.clip_by_value(tried, term.low, term.high)

    def _drift(self, x: Tensor, control: Tensor) -> Tensor:
        return self.equation.users.drift(zero_state(self.equation, x, control))

    def holding_control(self, x: Tensor) -> Tensor:
        """One step of steepest descent from the nominal control. Saved solvers depend on it."""
        nominal, term = self.control(x), self.term
        slope = gradient_of(lambda control: tf.square(self._drift(x, control)) / 2, nominal)[1]
        way = slope / tf.sqrt(tf.reduce_sum(tf.square(slope), 1, True) + 1e-20)
        drift, trial = self._drift(x, nominal), _TRIAL * np.abs(term._inside()).min()
        change = (self._drift(x, nominal + trial * way) - drift) / trial
        length = tf.reduce_sum(drift * change, 1, True)
        length /= tf.reduce_sum(tf.square(change), 1, True) + 1e-20
        # A bound may be singular.
        low, high = (
            bound + (nominal[:1] - np.nan_to_num(bound, posinf=0, neginf=0)) / 10
            for bound in (term.low, term.high)
        )
        return tf.minimum(tf.maximum(nominal - length * way, low), high)

    def first_control(self, state: State, progress: Tensor) -> Tensor:
        """As in policy iteration, u is first that of a simple control.

        The best control for an untrained u can lead to another root of the equation. On an infinite
        horizon a constant control may explode, so it is one that holds x still, where there is one.
        """
        first = self.control(state.x)
        if self.equation.region.has_false_roots:
            holding = self.holding_control(state.x)
            left, whole = (
                tf.norm(self._drift(state.x, a), axis=1, keepdims=True) for a in (holding, first)
            )
            first = tf.stop_gradient(
                tf.where(left <= _NEARLY_STILL * whole, holding, state.control)
            )
        return first + tf.clip_by_value(2 * progress - 0.75, 0, 1) * (state.control - first)

    def layers(self, inputs: Inputs, seed: int) -> dict[str, Any]:
        return {"policy": PolicyNetwork(inputs, self.term.dim, seed)}

    def project(self, change: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the control for the policy's `change`, and how many units the bounds cut off."""
        units, (below, above) = self.state["control_units"], tf.unstack(self.state["open_bounds"])
        change = change * units
        # A bound at which the equation is singular is approached, and never reached.
        root = tf.sqrt(1 + 2 * (tf.nn.relu(-change) * below + tf.nn.relu(change) * above))
        wanted = self.nominal + 2 * change / (root * (1 + root))
        allowed = tf.clip_by_value(wanted, self.term.low, self.term.high)
        return allowed, (wanted - allowed) / units

    def _change(self, solution: Solution, state: State) -> Tensor:
        return solution.policy.change(solution.inputs, state, self.term._is_free)

    def decide(self, solution: Solution, state: State) -> State:
        """The control is a constant to whatever descends the residual."""
        control = self.project(self._change(solution, state))[0]
        control = constraint.kept_inside(
            solution.inputs, self.term, state._replace(control=control)
        )
        return state._replace(control=tf.stop_gradient(control))

    def outputs(self, solution: Solution, t: Tensor, x: Tensor) -> dict[str, Tensor]:
        return {"control": solution.state(self.equation.just_after(t), x, True)[0].control}

    def network_calls(self, shots: int) -> int:
        return 2 * self.moves_noise

    def _unexplored(self, state: State) -> Tensor:
        """Returns by how many units the control lies beyond those that plain paths try."""
        change = (state.control - self.nominal) / self.state["control_units"]
        return change - tf.clip_by_value(change, -_EXPLORED, _EXPLORED)

    def limit_outliers(
        self, solution: Solution, state: State, residuals: Tensor
    ) -> tuple[State, Tensor]:
        """Where u does not yet solve its equation, a wild control must not rule paths or loss."""
        excess = self._unexplored(state)
        control = state.control - _misfit(residuals) * (excess * self.state["control_units"])
        if self.moves_noise:  # such a control scales the residual by its square
            residuals /= 1 + tf.reduce_max(tf.square(excess * self.state["noise_controls"]), axis=1)
        if self.term._is_free:
            size = tf.stop_gradient(tf.reduce_max(tf.abs(residuals), axis=0))
            residuals /= tf.maximum(size / _LARGEST_RESIDUAL, 1)
        return state._replace(control=control), residuals

    def blocks(self, batch: Batch) -> list[Block]:
        """The Hamiltonian's slope in the control, as the distance to a target for the policy."""
        if batch.step is None and not batch.is_exact:
            return []
        solution, state = batch.solution, batch.state.map(tf.stop_gradient)
        change = self._change(solution, state)
        pull, move = self._pull(batch, state, change), change - tf.stop_gradient(change)
        if batch.is_exact:
            # Newton's step for a slope of zero, but of no more than a unit.
            further = change + _TRIAL * tf.sign(pull)
            fall = tf.abs(pull - self._pull(batch, state, further)) / _TRIAL
            gaps = tf.stop_gradient(tf.maximum(fall, tf.abs(pull))) * move - pull
            if not solution.inputs.plan.is_pooled:
                return [Block("policy", tf.transpose(gaps), batch.weights)]
            # Its rows are costly. One sum with random signs has the same mean square, in one row.
            signs = batch.points.stream.fork(8).signs(self.term.dim, gaps.dtype.name)
            return [Block("policy", tf.reduce_sum(signs * gaps, axis=1)[None], batch.weights)]
        is_warm = batch.step >= min(_WARM_UP_STEPS, batch.sampler.plan.steps // 10)
        weights = tf.cast(is_warm, move.dtype) * batch.weights
        return [Block("policy", tf.transpose(move - pull / 2), weights)]

    def _pull(self, batch: Batch, state: State, change: Tensor) -> Tensor:
        """Returns which way the policy's `change` should go, and how much that would gain."""
        solution, (control, cut_off) = batch.solution, self.project(change)
        state, count = state._replace(control=control), self._directions if batch.is_exact else 1
        slope = Hamiltonian.of(solution, self.term, batch.points.stream.fork(7), count).slope(state)
        slope = slope * self.state["control_units"] * solution.residual_unit
        slope = tf.clip_by_value(slope, -_STEEPEST, _STEEPEST)
        # The policy settles a unit beyond a bound, from where it can come back.
        pull = slope - tf.abs(slope) * cut_off
        if self.moves_noise:  # a wrong curvature of u would feed a runaway
            excess = self._unexplored(state) * self.state["noise_controls"]
            pull -= _STEEPEST * _misfit(batch.residuals) * tf.tanh(excess)
        return tf.stop_gradient(pull)

    @property
    def _directions(self) -> int:
        return min(frame_size(self.equation.noise_dim), _MOST_DIRECTIONS)

    def _trials(self, solution: Solution, state: State, change: Tensor = 0.0) -> Trials:
        stream = Stream.start(0, 8, tf.range(len(state.x)))
        return Hamiltonian.of(solution, self.term, stream, self._directions).trials(state, change)

    def check_fit(self, solution: Solution, t: Tensor, x: Tensor) -> None:
        if not self.term._is_free:
            return
        state = solution.state(t, x, True)[0]
        distance = np.abs((state.control - self.nominal) / self.state["control_units"]).max(axis=1)
        is_unbounded = self._trials(solution, state).unbounded_share() > _MOST_UNBOUNDED
        if is_unbounded or not np.median(distance) < _FARTHEST:
            raise ValueError(RAN_AWAY)

    def shortfall(
        self, solution: Solution, t: Array, x: Array, gradient_errors: Sequence[Tensor] = ()
    ) -> Array:
        """What the best of some other controls adds to the Hamiltonian.

        The best value differs from the policy's by at most that gap's integral along the best
        paths. The network stands in for the policy's value, so its derivatives are also varied by
        as much as they may be wrong.
        """
        t, x = tf.constant(t, self.equation.dtype), tf.constant(x, self.equation.dtype)
        state, trace_error, found = solution.state(t, x, True)[0], 0.0, []
        if gradient_errors and self.moves_noise:  # about as large as the residual
            stream = Stream.start(0, 9, tf.range(len(x)))
            residuals = linearised_residuals(solution, t, x, stream, self._directions)[1]
            trace_error = np.abs(np.mean(residuals, axis=(0, 1)))
        for index, change in enumerate(gradient_errors or (0.0,)):
            trials = self._trials(solution, state, change)
            share = np.minimum(trace_error / (np.abs(trials.curvature) + TINY), 2)
            found.append(trials.best_gains(1 + (-1) ** (index // 2) * share))
        stops = np.zeros(len(x), bool)  # where no control matters
        for right in self.equation.playing(ExercisePenalty):
            stops |= right.stopping_bounds(solution).offer(state)[1].numpy()[:, 0]
        return self.term._sense * np.mean(found, axis=0) * ~stops


def _misfit(residuals: Tensor) -> Tensor:
    """Returns 0 where u solves its equation, rising to 1 where it is far from that: (n, 1)."""
    return tf.stop_gradient(tf.tanh(tf.square(tf.reduce_mean(residuals, axis=0))))[:, None]
