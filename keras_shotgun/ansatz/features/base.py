"""What a feature is: a summary of x that knows when it applies."""

from dataclasses import dataclass, field

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.basics import Array, Tensor
from keras_shotgun.paths.sample import Sample


@dataclass(frozen=True)
class Finding:
    """`explains` is the share of g that the feature accounts for."""

    numbers: Array | None = None
    explains: float = 0.0


@dataclass(frozen=True)
class Evidence:
    """grad g at the late points (t, x), zero if it has none, and the features found so far."""

    inputs: Inputs
    sample: Sample
    t: Tensor
    x: Tensor
    slopes: Array
    cost_slopes: Array | None
    found: dict[str, Finding] = field(default_factory=dict)


class Feature:
    """Saved solvers depend on every formula and constant: a change needs a new name."""

    # Whether the feature fades in with time.
    late = False
    # Whether the pilot centres and scales its columns.
    standardised = True

    def detect(self, evidence: Evidence) -> Finding | None:
        raise NotImplementedError

    def columns(self, inputs: Inputs, numbers: Tensor, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        """Shape (n, k). `z` holds the standardised coordinates."""
        raise NotImplementedError
