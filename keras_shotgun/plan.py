"""What the solver decides from pilot paths, before it trains."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, NamedTuple

from keras_shotgun.legacy.modules import ABSENT_TERM_OPTIONS


class Pooled(NamedTuple):
    """The features that the graphs of the equation give the pooled network.

    Attributes:
        expression: The operations that compute them, as JSON. Its columns are the rounded g, the
            envelopes, the context, the summaries, the operands, and then the sets.
        envelopes: How many factors, which vanish at the horizon, multiply the network's outputs.
        context: How many columns no noise moves: those of the time, and any parameters.
        summaries: How many further columns belong to no set.
        operands: How many columns follow those, which only the `formula` reads.
        formula: What the terms make of u on their next date, as steps (operation, *earlier steps).
            The first step is u just after the date, and the next are the operands.
        sets: For each set, how many elements it has, and how many inputs each of those has.
        coupled: The numbers of the sets whose noises are correlated, which get sums over pairs.
        embedded: The numbers of the sets whose elements differ, and learn how they do.
        own_noises: The most noises that move one element of the first set and no other; or 0, if
            the features take a shot along every noise.
        shared_noises: How many other noises there are.
        reductions: The expression's nodes at which the first set is reduced to a few numbers.
        reduced: How many numbers those are. Each needs shots of its own.
        is_rotated: Whether those noises are along the `aligned_axes`.
    """

    expression: str = ""
    envelopes: int = 0
    context: int = 0
    summaries: int = 0
    operands: int = 0
    formula: tuple[tuple[Any, ...], ...] = ()
    sets: tuple[tuple[int, int], ...] = ()
    coupled: tuple[int, ...] = ()
    embedded: tuple[int, ...] = ()
    own_noises: int = 0
    shared_noises: int = 0
    reductions: tuple[int, ...] = ()
    reduced: int = 0
    is_rotated: bool = False

    @property
    def summary_width(self) -> int:
        """The number of columns before the sets."""
        return 1 + self.envelopes + self.context + self.summaries + self.operands

    @property
    def has_steps(self) -> bool:
        """Whether g or a term jumps in x. The layers of those steps are the second envelope."""
        return self.envelopes > 1 + bool(self.formula)

    def __repr__(self) -> str:
        return f"Pooled(summaries={self.summaries}, sets={self.sets})"


@dataclass(frozen=True)
class Plan:
    """The decisions that shape a model. The numbers that go with them are its `Findings`.

    Attributes:
        time_scale: The horizon. Without one, the time to diffuse across the domain; or without
            that, how long training paths run.
        discount: On an infinite horizon, the mean rate at which the source discounts.
        varied_noise: Whether each step of a training path has a noise level of its own.
        shot_dt: The length of a shot, in the equation's time units.
        substeps: Euler steps between two times of a coarse path.
        steps: Training steps in a fit's first round.
        most_steps: The budget of a default fit, which takes a second round if it misses `aim`.
        start_steps: If Gauss-Newton trains the network, the steps that SOAP takes first; else 0.
        first_step: The count of steps at which this network began to train, after another.
        youngest_layer: The age of the sharpest layer that u may have, if that is not a shot's.
        transform: What is trained in place of u: "log", "negative_log" for -log(-u), "rest_shape"
            for a density over its shape at rest, or "" for u itself.
        first_solution: "quadratic" if the network learns what a quadratic in x leaves of u, "peak"
            if what a normal density leaves, or else "".
        has_noise: False if the diffusion is zero throughout the tube of a first solution.
        aim: The share of u's variation that a default fit may leave unexplained.
        shot_multiple: What multiplies `shots`, once a fit has grown.
        paths: Paths in a training step.
        scaling: Whether t, x and u are standardised.
        terminal: What g is: "smooth", "kinked", "discontinuous", "constant" or "none".
        terminal_form: "hard" if g is built into u, or "soft" if the loss matches g.
        boundary_layer: Whether u may change fast near the horizon.
        network: Which network is trained: one of the package's, or "user".
        network_options: Its sizes, as (name, value) pairs.
        profiles: How many one-dimensional profiles the network adds up.
        spare_profiles: In an older file: how many it gets if a round falls short without any.
        profile_degrees: Their degrees in the tap and in time, once least squares has set them.
        profile_width: Within so many spreads of a smooth tap, its polynomials resolve the most.
        taps: How many numbers g and the source pass through a nonlinear operation.
        kinked_taps: How many of those, the last ones, have a kink or a jump.
        tap_shots: The shots at a point that give the taps' drift and variance without noise.
        aligned_tap_shots: Whether those follow the `aligned_axes`, or else the coordinates.
        tap_expression: The operations that compute the taps, as JSON.
        date_steps: For g and each dated term with steps or kinks in x: its place, as JSON the
            operations that compute the distances to those, and how many, the first, are steps.
        pooled: What the pooled network would see, if it has any `sets`.
        not_pooled: Why the equation cannot have that network, if it cannot.
        hinges: How many rounded hinges the network adds at g's one kink, if it has just one.
        features: The summaries of x that the network sees.
        aligned_axes: How many directions the shots are aligned with.
        turned_shots: Whether they are aligned with the gradient of g at each point instead.
        self_turned_shots: Whether they are aligned with the network's own gradient instead.
        framed_shots: Whether each two shots are orthogonal, which is exact for two noises.
        steering: Whether some points follow the drift of the linearised equation.
        singular_source: Whether the source has no derivative at grad u = 0, like |grad u|.
        transient: The time, much shorter than the horizon, in which u may leave g; or 0.
        candidates: Among how many candidates each point is chosen, by the size of its residual.
        local_weights: Whether each residual is weighed by the equation's time scale there.
        absorption: How much the domain's sides hold u: 1 if it has values there, 0 if none does.
        term_options: What the terms have decided, as (name, value) pairs. Each is an attribute too.
        doubts: What the pilot could not make sure of. `estimate` repeats it.
        refusals: Why no fit may begin from this plan. `fit` raises the first.
        needs_float64: Whether x is so much larger than it varies that float32 would not do.
        positive_coordinates: How many coordinates cannot cross zero.
        fast_coordinates: How many coordinates revert to a level many times within the horizon.
        noiseless_coordinates: How many coordinates are the same on every path.
    """

    time_scale: float
    shot_dt: float
    substeps: int
    steps: int
    paths: int
    scaling: bool
    terminal: str = "none"
    terminal_form: str = "soft"
    boundary_layer: bool = False
    features: tuple[str, ...] = ()
    aligned_axes: int = 0
    steering: bool = False
    singular_source: bool = False
    positive_coordinates: int = 0
    fast_coordinates: int = 0
    noiseless_coordinates: int = 0
    turned_shots: bool = False
    transient: float = 0.0
    candidates: int = 1
    local_weights: bool = False
    profiles: int = 0
    spare_profiles: int = 0
    profile_degrees: tuple[int, ...] = ()
    profile_width: float = 3.0
    taps: int = 0
    kinked_taps: int = 0
    tap_shots: int = 0
    aligned_tap_shots: bool = False
    tap_expression: str = field(default="", repr=False)
    date_steps: tuple[tuple[str, str, int], ...] = field(default=(), repr=False)
    hinges: int = 0
    most_steps: int = 0
    aim: float = 1.0
    transform: str = ""
    start_steps: int = 0
    youngest_layer: float = 0.0
    shot_multiple: int = 1
    self_turned_shots: bool = False
    framed_shots: bool = False
    absorption: float = 1.0
    term_options: tuple[tuple[str, Any], ...] = ()
    doubts: tuple[str, ...] = ()
    network: str = "gated"
    network_options: tuple[tuple[str, float], ...] = ()
    discount: float = 0.0
    varied_noise: bool = False
    refusals: tuple[str, ...] = ()
    needs_float64: bool = False
    first_step: int = 0
    pooled: Pooled = Pooled()
    not_pooled: str = ""
    first_solution: str = ""
    has_noise: bool = True

    @property
    def is_for_gauss_newton(self) -> bool:
        """Whether the network is a small one, which Gauss-Newton trains."""
        return bool(self.start_steps) or self.is_pooled

    @property
    def is_pooled(self) -> bool:
        return self.network == "pooled"

    @property
    def resolution(self) -> float:
        """The shortest time that training resolves."""
        return self.youngest_layer or self.shot_dt

    def with_term_options(self, **options: Any) -> Plan:
        merged = dict(self.term_options) | options
        return replace(self, term_options=tuple(sorted(merged.items())))

    def __getattr__(self, name: str) -> Any:
        options = {"barrier_form": "none"} | dict(vars(self).get("term_options", ()))
        if name not in options:
            raise AttributeError(f"A plan has no {name!r}.")
        return options[name]

    def to_dict(self) -> dict[str, Any]:
        """Returns the fields as files hold them, with the terms' options among the others."""
        own = asdict(self)
        return dict(own.pop("term_options")) | own

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Plan:
        left = {name: _tuples(value) for name, value in stored.items()}
        left["pooled"] = Pooled(*left.get("pooled", ()))
        plan = cls(**{f.name: left.pop(f.name) for f in fields(cls) if f.name in left})
        decided = {k: v for k, v in left.items() if v != ABSENT_TERM_OPTIONS.get(k)}
        return plan.with_term_options(**decided)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(self.from_dict(state)))


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list | tuple) else value
