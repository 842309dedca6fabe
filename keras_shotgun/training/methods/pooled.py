"""Gauss-Newton on the pooled network, with residuals from the jets of its features."""

from dataclasses import replace

import tensorflow as tf

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.pooled import features, sizes
from keras_shotgun.basics import Stream
from keras_shotgun.plan import Plan
from keras_shotgun.training.batches import candidates_for
from keras_shotgun.training.controller import Offer
from keras_shotgun.training.methods.base import Allowance
from keras_shotgun.training.methods.gauss_newton import SHARPENING, GaussNewtonRounds
from keras_shotgun.training.methods.profiles import is_sum_of_curves
from keras_shotgun.training.methods.small_network import REACH_OF_SOAP, SmallNetworkRounds

# The multiply-adds of a matrix product that take as long as one number of the network does in all
# of an iteration's passes, and as one number of the features does.
_NETWORK_COST, _FEATURE_COST = 400, 40
# A term's layer takes a step in about this share of the iterations.
_STEPS_OF_TERM = 0.15
# Profiles that leave less than this unexplained would seldom be beaten.
_REACH = 1e-3
# Of the usual unit of work. Without terms, this keeps a fit within twice the time that SOAP takes.
# Dates give the network much more to learn, and a policy needs its gradient to several digits.
_UNITS, _UNITS_WITH_TERMS, _UNITS_WITH_POLICY = 0.7, 1.4, 1.9
# In hundreds of dimensions, one unit for so many of them pays for a second round.
_DIM_PER_UNIT = 200
# SOAP leaves about this much where u is no sum of curves.
_USUAL_FOR_SOAP = 1.5e-2
# Where the small network is affordable it may find further digits, unless so little is left.
_REACH_OF_SMALL_NETWORK = 3e-4


class PooledRounds(GaussNewtonRounds):
    """The method for many dimensions: one small network that all like elements share."""

    name, own_best = "pooled", "best_of_pooled"
    # Each has nearly twice the weights of the one before.
    sizes = [
        {"width": width, "element_width": element_width, "sums": sums}
        for width, element_width, sums in [(14, 12, 10), (18, 18, 16), (24, 26, 24), (34, 36, 32)]
    ]
    iterations = 30
    # A first round then takes about three minutes, and still gains ten times more than SOAP.
    most_work_of_iteration = 1 / 18

    def units_of_work(self) -> float:
        equation, has_policy = self.model.equation, bool(self.model.solution.term_layers)
        units = (
            _UNITS_WITH_POLICY if has_policy else _UNITS_WITH_TERMS if equation.terms else _UNITS
        )
        return max(units, equation.dim / _DIM_PER_UNIT)

    def start_steps(self) -> int:
        """Its first u is the rounded g, which a policy can follow at once."""
        return 0

    def describes_model(self) -> bool:
        return self.model.uses_gauss_newton and self.model.plan.is_pooled

    def suffices_below(self) -> float:
        # The others are far behind wherever a term's formula or a set of walls is built in.
        if self.model.plan.pooled.formula or self.model.equation.is_bounded:
            return _USUAL_FOR_SOAP
        if SmallNetworkRounds.name in self.model.record.methods:
            return _REACH_OF_SMALL_NETWORK
        # The pilot's aim is what SOAP can be expected to leave of such an equation.
        return min(max(self.model.plan.aim, REACH_OF_SOAP), _USUAL_FOR_SOAP)

    def first_round(self) -> list[Offer]:
        if is_sum_of_curves(self.model.plan):
            return []
        reach = _REACH if self.model.record.rounds and self.is_default_fit else 0.0
        return [replace(offer, reach=reach) for offer in super().first_round()]

    def further_rounds(self, left: Allowance) -> list[Offer]:
        """A first round that starts far from u may spend all the work on getting near it.

        A second then gains more than another method would from nothing, so it is always allowed.
        """
        first, *later = self.model.record.rounds_of(self.name)
        if not later and _USUAL_FOR_SOAP < first.unexplained < 1:
            left = left._replace(work=max(left.work, first.work))
        return super().further_rounds(left)

    def first_inputs(self, usual: Inputs) -> Inputs | None:
        if not usual.plan.pooled.sets:
            return None
        options = tuple({**self.sizes[0], "policy_width": 12}.items())
        plan = replace(usual.plan, network="pooled", network_options=options)
        plan = replace(plan, youngest_layer=plan.shot_dt / SHARPENING)
        return replace(
            usual, plan=replace(plan, terminal_form="hard", hinges=0, taps=0, profiles=0)
        )

    def initialise(self) -> None:
        model = self.model
        points = model.sampler.draw(Stream.start(0, 0, tf.range(128)))
        model.solution.network.standardise(features.values(model.solution.inputs, *points[:2]))

    def weight_count(self, plan: Plan) -> int:
        return sizes.weight_count(plan)

    def cost_of_residuals(self, plan: Plan) -> tuple[float, float]:
        equation, candidates = self.model.equation, candidates_for(plan)
        # A gradient, and each further value that a term reads, take about half a pass with jets.
        passes = 1 + equation.needs_gradient + sum(e.network_calls(1) for e in equation.effects) / 2
        passes *= 1 + _STEPS_OF_TERM * len(self.model.solution.term_layers)
        network = _NETWORK_COST * passes * sizes.network_numbers(plan, equation.noise_dim)
        shots = sizes.feature_numbers(plan, equation.noise_dim)
        # Two batches' jets are kept besides the candidates'. In float32, those of a point take a
        # fifth as many bytes as its shots compute numbers.
        return network + _FEATURE_COST * candidates * shots, (2 + candidates) * shots / 5
