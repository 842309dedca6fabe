"""Rounds of SOAP, or of the user's optimizer, each of which runs the whole schedule."""

from keras_shotgun.plan import Plan
from keras_shotgun.settings import Settings
from keras_shotgun.training import snapshots
from keras_shotgun.training.controller import GOOD_ENOUGH, Offer, least_unexplained
from keras_shotgun.training.growth import grow, grown_plan, with_spare_profiles
from keras_shotgun.training.interfaces import TrainedModel
from keras_shotgun.training.methods.base import START, Allowance, Method

# With a `tolerance`, the first round is short, so that an easy equation is soon done.
_SHORT_ROUND = 600
# A refit's first round takes this share of the usual steps.
_SHARE_OF_REFIT = 0.25
# Each round takes the steps so far to this multiple.
_GROWTH = 3
# Without `steps` or a `time_limit`, a `tolerance` gets so many times the plan's first round.
_LONGEST_STRETCH = 100
# A default fit's second round can be hoped to divide the error by so much.
_HOPED_GAIN = 3
# The unexplained share at which the noise of its shots stops the network, if they have much.
_NOISY_FLOOR = 2e-3
# With more dimensions, u varies so little that the network stops at that floor in any case.
_WIDE = 4096
# The network's own inputs follow fewer directions than this without any profile.
_MANY_TAPS = 4


def outline(settings: Settings, plan: Plan) -> tuple[int, int]:
    """Returns the steps of the first round, and the most steps of all rounds."""
    if not settings.has_goal:
        return settings.steps or plan.steps, settings.steps or max(plan.most_steps, plan.steps)
    budget = settings.steps or (10**8 if settings.time_limit else _LONGEST_STRETCH * plan.steps)
    return min(_SHORT_ROUND if settings.tolerance else plan.steps, budget), budget


def has_many_taps(model: TrainedModel) -> bool:
    """The network's own inputs follow up to three directions, and the layers at walls."""
    return min(model.plan.taps, model.equation.dim) >= _MANY_TAPS and not model.equation.is_bounded


class SoapRounds(Method):
    """The paper's method: random shots, with a first-order optimizer such as SOAP."""

    name = "SOAP"

    def applies(self) -> bool:
        return not self.model.plan.profile_degrees and self.describes_model()

    def describes_model(self) -> bool:
        return not self.model.uses_gauss_newton

    def most_steps(self) -> int:
        return outline(self.model.settings, self.model.plan)[1]

    def first_round(self) -> list[Offer]:
        can_start = START in snapshots.names(self.model) or not self.model.record.rounds
        return [self._first_offer()] if can_start else []

    def _first_offer(self) -> Offer:
        model = self.model
        if model.has_fixed_length:
            return self._offer(model.record.budget, 0.0)
        reach = 0.0 if model.settings.has_goal else self.floor
        steps = outline(model.settings, model.plan)[0]
        return self._offer(steps * (_SHARE_OF_REFIT if model.error_to_regain else 1), reach)

    @property
    def floor(self) -> float:
        """The unexplained share below which the noise of its shots lets it gain nothing."""
        is_noisy = has_many_taps(self.model) or self.model.equation.dim > _WIDE
        return _NOISY_FLOOR if is_noisy else GOOD_ENOUGH

    def _offer(self, steps: float, reach: float = 0.0, is_refined: bool = False) -> Offer:
        """The pilot has made `most_steps` as many as one unit of work pays for."""
        work = steps / max(self.model.plan.most_steps, self.model.plan.steps)
        return Offer(self.name, int(steps), work, reach, is_refined)

    def further_rounds(self, left: Allowance) -> list[Offer]:
        model, done = self.model, self._steps_done()
        if self.is_default_fit:
            steps = min(self.most_steps() - done, left.steps)
            reach = max(model.plan.aim, least_unexplained(model.record.rounds[-1:]) / _HOPED_GAIN)
            return [self._offer(steps, reach)] if steps > 0 else []
        length = (_GROWTH - 1) * done
        # A last round that is shorter than the one before would gain nothing.
        steps = left.steps if left.steps < 3 * length else length
        if steps < done / 2 and model.settings.time_limit:
            return []
        can_refine = done >= model.plan.steps and grown_plan(model, stalled=True) != model.plan
        return [self._offer(steps), *([self._offer(steps, is_refined=True)] if can_refine else [])]

    def _steps_done(self) -> int:
        model = self.model
        return int(model.progress.numpy()[0]) - max(model.record.start, model.plan.first_step)

    def begin(self, offer: Offer) -> bool:
        model, plan = self.model, self.model.plan
        if self.is_first_round:
            self._go_back_to_start()
            return True
        if self.is_default_fit:
            plan = with_spare_profiles(plan)
        elif self._steps_done() >= plan.steps and (
            offer.is_refined or not model.settings.time_limit
        ):
            plan = grown_plan(model, stalled=offer.is_refined)
        if plan != model.plan:
            grow(model, plan)
        return True

    def _go_back_to_start(self) -> None:
        """After another method's steps, the schedule and any first policy count from here."""
        model, step = self.model, int(self.model.progress.numpy()[0])
        if START in snapshots.names(model):
            snapshots.restore(model, START, first_step=step if step > model.record.start else None)
