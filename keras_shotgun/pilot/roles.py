"""The roles of terms that measure something in the pilot, and keep it in their state."""

from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

from keras_shotgun.basics import Array
from keras_shotgun.findings import Findings
from keras_shotgun.paths.sample import Sample
from keras_shotgun.plan import Plan
from keras_shotgun.problem import PDEAdapter


@runtime_checkable
class Prepared(Protocol):
    """The role of a term that must measure something before the pilot's paths can be drawn."""

    def prepare(self, starts: Array | None, draw: Callable[[PDEAdapter], Sample]) -> dict[str, Any]:
        """Returns the state that the pilot's paths need. `draw` simulates a trial set of them."""


@runtime_checkable
class Calibrated(Protocol):
    """The role of a term that takes its scales and its options from the pilot's paths."""

    def calibrate(self, plan: Plan, findings: Findings, sample: Sample) -> tuple[Plan, Findings]:
        """Returns both, with any `term_options` and `numbers` of its own."""
