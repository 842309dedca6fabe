"""Gauss-Newton on a small gated network, with exact derivatives. It suits few dimensions."""

from dataclasses import replace

import numpy as np

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.plan import Plan
from keras_shotgun.training.batches import CANDIDATES
from keras_shotgun.training.methods.gauss_newton import SHARPENING, GaussNewtonRounds, with_options

_SMALL = {"gates": 4, "policy_width": 12}
# SOAP's steps before the first iteration, at the least.
_START = 100
# SOAP has seldom left less than this unexplained where Gauss-Newton could not.
REACH_OF_SOAP = 5e-3
# The multiply-adds of a matrix product that take as long as one unit of the network does, with its
# derivatives along one direction at one point.
_UNIT_COST = 500


class SmallNetworkRounds(GaussNewtonRounds):
    """The method for few dimensions: a small network of the coordinates themselves."""

    name, own_best = "Gauss-Newton", "best_of_gauss_newton"
    # Each has about twice the weights of the one before, and so eight times the cost of a step.
    sizes = [{"width": width} for width in (16, 24, 32, 44)]
    # Smooth problems need about so many for five digits.
    iterations = 35
    # With more, a round would take as long as all of SOAP's.
    most_work_of_iteration = 1 / 75

    def describes_model(self) -> bool:
        return self.model.uses_gauss_newton and not self.model.plan.is_pooled

    def suffices_below(self) -> float:
        # The noise of shots would swamp the slight residual on which a long lifetime rests.
        return 1.0 if "lifetime" in self.model.findings.numbers else REACH_OF_SOAP

    def start_steps(self) -> int:
        return max(super().start_steps(), _START)

    def first_inputs(self, usual: Inputs) -> Inputs:
        plan = with_options(usual.plan, {**self.sizes[0], **_SMALL})
        plan = replace(plan, youngest_layer=plan.shot_dt / SHARPENING)
        # In few dimensions, the network may as well see the coordinates themselves.
        summaries = replace(usual.findings.summaries, directions=None, tap_slopes=None)
        return Inputs(usual.equation, plan, replace(usual.findings, summaries=summaries))

    def weight_count(self, plan: Plan) -> int:
        inputs, gates, width = self.model.solution.inputs, _SMALL["gates"], _width(plan)
        given = inputs.equation.width + inputs.clock(np.zeros((1, 1), self.model.dtype)).shape[1]
        given += inputs.findings.summaries.summary_scale.shape[0] if plan.features else 0
        outputs = 2 * width + 1 + gates + 3 * plan.hinges
        return (given + 1) * (width + gates) + (width + 1) * outputs

    def cost_of_residuals(self, plan: Plan) -> tuple[float, float]:
        equation = self.model.equation
        calls: float = equation.noise_dim if plan.has_noise else 1
        calls += sum(effect.network_calls(1) for effect in equation.effects) / 2
        units = (
            calls
            * (1 + len(self.model.solution.term_layers))
            * (3 * _width(plan) + 4 * equation.width)
        )
        # The candidates, the Jacobian, and two trial steps.
        return _UNIT_COST * (CANDIDATES + 8) * units / 2, 200 * units


def _width(plan: Plan) -> int:
    return int(dict(plan.network_options)["width"])
