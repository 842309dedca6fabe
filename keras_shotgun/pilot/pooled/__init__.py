"""Studies an equation for the pooled network: its features, its sets, and their shots."""

from dataclasses import replace

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.paths.sample import Sample
from keras_shotgun.pilot.graphs.elements import FEWEST_ELEMENTS
from keras_shotgun.pilot.graphs.reader import Unreadable
from keras_shotgun.pilot.pooled.features import FeatureBuilder
from keras_shotgun.pilot.pooled.shots import with_fewest_shots
from keras_shotgun.pilot.unevenness import has_rare_payoff

# With more, one iteration of Gauss-Newton would take longer than a fit may.
_MOST_COORDINATES = 1000


def with_pooled_features(inputs: Inputs, sample: Sample) -> Inputs:
    """Returns the inputs with the plan's `pooled` features, or with the reason for none."""
    try:
        _check_kind(inputs, sample)
        return with_fewest_shots(FeatureBuilder(inputs, sample).stored(), sample)
    except Unreadable as error:
        return replace(inputs, plan=replace(inputs.plan, not_pooled=str(error)))


def _check_kind(inputs: Inputs, sample: Sample) -> None:
    equation = inputs.equation
    # In few dimensions a network of the coordinates does better, unless its loss would miss g.
    is_rare = equation.timed and has_rare_payoff(sample)
    is_small = equation.stated.dim < FEWEST_ELEMENTS and not is_rare
    reasons = {
        f"it has fewer than {FEWEST_ELEMENTS} coordinates": is_small,
        f"it has over {_MOST_COORDINATES} coordinates": equation.stated.dim > _MOST_COORDINATES,
        'its `terminal_form` is "hard", which is another form of u': inputs.plan.terminal_form
        == "hard",
        "it has no horizon": not equation.timed,
        "it has a domain": not equation.has_paths,
        "its noise depends on the solution or on a control": bool(
            {*equation.names["diffusion"]} - {"t", "x", "dw"}
        ),
    }
    for reason, holds in reasons.items():
        if holds:
            raise Unreadable(reason)
