"""The solution whose function is the pooled network."""

from typing import Any

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.pooled import features, shots
from keras_shotgun.ansatz.pooled.features import FeatureJets
from keras_shotgun.ansatz.pooled.formula import evaluated
from keras_shotgun.ansatz.pooled.jet import Jet
from keras_shotgun.ansatz.pooled.network import PooledNetwork
from keras_shotgun.ansatz.solution import LocalGenerator, Solution
from keras_shotgun.basics import Tensor
from keras_shotgun.problem import State, operator


class PooledSolution(Solution):
    """It equals g at the horizon, and has a generator without noise, by Itô's formula."""

    def _new_network(self, network: Any, seed: int, copies: int | None) -> PooledNetwork:
        return PooledNetwork(self.inputs, seed)

    def varying(self, t: Tensor, x: Tensor) -> Tensor:
        """Its features already hold all that is built in, such as the sizes of unknowns."""
        return self._jet(features.values(self.inputs, t, self.inputs.equation.wrap(x))).value

    def _jet(self, given: FeatureJets) -> Jet:
        """Returns that of u less its offset."""
        correction, after, operands, width = self.network.call(given)
        if width is None:
            return correction.plus(after).scaled(self.scale)
        after, width = after.scaled(self.scale).shifted(self.offset), width.scaled(self.scale)
        before = evaluated(self.inputs.plan.pooled.formula, after, operands, width)
        return before.shifted(-self.offset).plus(correction.scaled(self.scale))

    def date_gap(self, t: Tensor, x: Tensor, after: Tensor, before: Tensor) -> Tensor:
        """The terms' formula is built in, so it is its input that must agree with u `after`."""
        own = self.network.call(features.values(self.inputs, t, self.inputs.equation.wrap(x))).after
        return self.offset + self.scale * own.value - after

    def feature_jets(self, t: Tensor, x: Tensor) -> Tensor:
        """Returns a table of them, with a row for each point. It holds for any weights."""
        return shots.shot_table(self.inputs, t, x, not self._adds_drift)

    def generator_from_jets(self, t: Tensor, x: Tensor, table: Tensor) -> LocalGenerator:
        """Returns L u at the points that the `table` of `feature_jets` is for."""
        equation = self.inputs.equation
        centre, generator, *_ = self._jet(shots.jets_of(self.inputs, table))
        if self._adds_drift or equation.needs_gradient:
            state = self.state(t, x, True)[0]
        else:
            state = self.decided(State(t, x, self.offset + centre))
        if self._adds_drift:
            generator += operator.transport(equation, state)
        frame = operator.whole_frame(equation, x.shape[0])
        return LocalGenerator(generator[None], state, centre, frame, self.inputs.plan.shot_dt, True)

    def generator_without_drift(self, t: Tensor, x: Tensor) -> Tensor:
        """Returns du/dt + 1/2 Tr(sigma sigma^T Hess u): (n, 1)."""
        jets = shots.jets_of(self.inputs, shots.shot_table(self.inputs, t, x, False))
        return self._jet(jets).generator

    @property
    def _adds_drift(self) -> bool:
        """Whether the drift depends on the solution, so that the features' jets cannot hold it."""
        return bool({*self.inputs.equation.names["drift"]} - {"t", "x"})


def solution_for(inputs: Inputs, network: Any, seed: int) -> Solution:
    """Returns the solution that the plan describes, with its first weights."""
    return (PooledSolution if inputs.plan.is_pooled else Solution)(inputs, network, seed)
