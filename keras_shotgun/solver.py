"""`ShotgunSolver`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from keras_shotgun.base_solver import Solver
from keras_shotgun.problem import PDE
from keras_shotgun.settings import ShotgunSettings
from keras_shotgun.training.model import ShotgunModel

_PAPER = {
    "steps": 10_000,
    "paths": 50,
    "substeps": 1,
    "shots": 64,
    "shot_dt": 4.0**-5,
    "shot_distribution": "gaussian",
    "loss": "squared",
    "coefficient_values": "euler",
    "network": "paper",
    "optimizer": "adam",
    "learning_rate": 1e-3,
    "schedule": "paper",
    "scaling": False,
    "features": False,
    "align_shots": False,
    "terminal_gradient": False,
    "time_weights": False,
    "steering": False,
}


@dataclass(eq=False, repr=False)
class ShotgunSolver(Solver, ShotgunSettings):
    """Solves a `PDE` by the deep shotgun method.

    A setting of None is chosen by the pilot: a study of a few hundred paths before training.

    Args:
        pde: The equation.
        steps: Training steps. With a `tolerance` or a `time_limit`, the most to take.
        tolerance: Train until `error_` is below this, and warn if that cannot be done.
        time_limit: Train for at most about so many seconds, set-up included.
        paths: Coarse paths in a step (M1 in the paper).
        path_steps: Steps of a coarse path (N).
        substeps: Euler steps within each of those.
        shots: Pairs of short, opposite random steps that estimate the residual at a point (M).
        shot_dt: The length of a shot (Δt), in the equation's time units.
        shot_distribution: "signs" for entries of ±1, or "gaussian".
        align_shots: Shoot along the directions in which g varies most.
        loss: "pairs", the unbiased mean of products of shots, or "squared", their squared mean.
        time_weights: Follow the equation's own time scales, and look where the residual is large.
            False also leaves out profiles and a second round, as does `scaling=False`.
        steering: Also train where a source that depends on grad u steers the paths.
        coefficient_values: The u that coefficients get: the "network"'s, or the paper's "euler" Y.
        terminal_form: "soft" matches g in the loss; "hard" trains u = g + (T - t) N.
        terminal_gradient: Match grad g as well.
        scaling: Standardise t, x, u and the loss.
        features: Give the default network summaries of x, such as g and the mean square of x,
            and solve for profiles along the equation's taps.
        network: None for the default, "paper", or a Keras model from (n, 1 + dim) rows of
            (t, x) to (n, 1). The solver trains a copy.
        optimizer: "auto" for SOAP, followed in few dimensions by Gauss-Newton unless `steps` fixes
            the fit's length. Or one alone: "soap", the name of a Keras optimizer, or an optimizer,
            which is copied.
        learning_rate: The peak rate of a named optimizer: 8e-3 for SOAP, else 3e-3.
        schedule: What multiplies the rate: "cosine" with a warm-up, the "paper"'s fifth after
            each quarter, or None.
        memory_limit: Bytes for one batch. A larger step is split, with the same result; least
            squares then takes its rows in turns.
        dtype: "float32" or "float64". A state that float32 would round away gets float64.
        random_state: An integer makes the fit repeatable. None draws one from NumPy's global
            generator, which `keras.utils.set_random_seed` seeds.
        verbose: 0 for silence, 1 for a line of progress.
        warm_start: Make `fit` train a fitted solver further.

    Attributes:
        model_: The trained `ShotgunModel`.
        error_: An estimate of ‖network - u‖ / ‖u‖ over the trained region.
        gradient_error_: The same for sigma^T grad u.
        method_: The method whose answer was kept: "profiles", "pooled", "Gauss-Newton", "SOAP" or
            "profiles and SOAP". Another optimizer's name stands in place of "SOAP".
        history_: A DataFrame with one row for each epoch, which names its `method` too.
        plan_: What was decided from the pilot paths.
        n_features_in_: The number of coordinates.
        feature_names_in_: The columns of `X`, if `fit` was given a DataFrame. Queries check them.

    Examples:
        >>> from keras_shotgun.pdes import HJB
        >>> solver = ShotgunSolver(HJB(dim=100), steps=100, random_state=0, verbose=0).fit()
        >>> print(f"{solver.predict()[0]:.1f}")
        4.6
    """

    _model_class = ShotgunModel

    @classmethod
    def paper(cls, pde: PDE, **overrides: Any) -> ShotgunSolver:
        """Algorithms 1 and 2 as published, with ten path steps a unit of time, and at least ten.

        Args:
            pde: The equation.
            **overrides: Settings to use in place of the paper's.

        Returns:
            An unfitted solver.
        """
        horizon = getattr(pde, "horizon", None) or 1.0
        recipe = {**_PAPER, "path_steps": max(round(10 * horizon), 10)}
        parts = (getattr(pde, name, None) for name in ("domain", "_terms", "_unknown_names"))
        if any(parts) or getattr(pde, "horizon", 1.0) is None:
            recipe["coefficient_values"] = "network"
        if not isinstance(overrides.get("optimizer", ""), str):
            recipe["learning_rate"] = None
        return cls(pde, **{**recipe, **overrides})
