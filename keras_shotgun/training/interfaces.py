"""What the parts of training need of each other.

A step makes three choices. The function is the model's `Solution`, which its plan describes. An
`Estimator` gives the residuals of that function, and a `Descent` lowers their loss.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.solution import LocalGenerator, Solution
from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.error.fit_error import FitError
from keras_shotgun.findings import Findings
from keras_shotgun.io.optimizers import OptimizerSpec
from keras_shotgun.paths.sampler import Points, Sampler
from keras_shotgun.plan import Plan
from keras_shotgun.problem import PDEAdapter, State
from keras_shotgun.settings import Settings
from keras_shotgun.training.blocks import Batch, Block
from keras_shotgun.training.record import FitRecord
from keras_shotgun.training.reuse import Program

# Enough steps in one compiled call to hide Python's cost. SOAP's bases are refreshed as often, and
# one iteration of Gauss-Newton counts for as many.
STEPS_PER_CALL = 20


class Objective(NamedTuple):
    """A loss, in stages, so that an optimizer can evaluate the same points again.

    Attributes:
        points: From a stream with a row for each path, and the steered paths' memory or None.
        prepared: From the times and places of some of those points, their `jets`.
        blocks: From the points, and the count of steps or None outside a first-order step. It
            returns the blocks of the loss, and the next memory.
    """

    points: Callable[[Stream, Tensor], Any]
    blocks: Callable[[Any, Tensor], tuple[list[Block], Tensor]]
    prepared: Callable[[Tensor, Tensor], Tensor] = lambda t, x: x[:, :0]


class Estimator(Protocol):
    """A way to estimate the residual. Its saved state is in the plan, as `shot_dt` is."""

    def points(
        self, solution: Solution, sampler: Sampler, stream: Stream, memory: Tensor
    ) -> Points:
        """Returns points of paths, crowded wherever this estimate needs them."""

    def prepared(self, solution: Solution, t: Tensor, x: Tensor) -> Tensor:
        """Returns what it needs at each point that does not depend on the weights: (n, k)."""

    def local_generator(
        self, solution: Solution, points: Points, adjust: Callable[[State], State]
    ) -> tuple[LocalGenerator, State | None]:
        """Returns L u at the points, and the state at the paths' ends if the loss needs it.

        `adjust` may change the control that the coefficients are given.
        """

    def interior_block(self, batch: Batch) -> tuple[Block, State]:
        """Returns the block of the batch's residuals, and the state that steered paths follow."""


class Descent(Protocol):
    """An optimizer. Its saved state is a Keras optimizer's, or is in the model's `fit_state`."""

    def step(self, objective: Objective) -> Tensor:
        """Changes the weights to lower the loss, and returns that loss."""


class TrainedModel(Protocol):
    """What the parts of training read of the Keras model."""

    settings: Settings
    equation: PDEAdapter
    plan: Plan
    solution: Solution
    record: FitRecord
    optimizer_spec: OptimizerSpec
    # What an unfinished fit needs besides the weights, such as the weights of its best round.
    fit_state: dict[str, Any]
    # The inputs of each shape that the model has had, by the shapes of its weights.
    earlier_shapes: dict[tuple[Any, ...], Inputs]
    # Variables: the seed; the next step, and the first and last of the round; the steered paths.
    seed: Any
    progress: Any
    memory: Any
    # In a refit, the relative error that the earlier fit had reached; or else zero.
    error_to_regain: float
    # How many paths fit in memory at once.
    chunk: int
    # Whether the next `train_step` is an iteration of Gauss-Newton.
    is_second_order: bool
    may_use_gauss_newton: bool
    uses_gauss_newton: bool
    has_fixed_length: bool
    allows_xla: bool
    is_distributed: bool
    # Whether the step holds no code of the user's but the equation.
    is_standard: bool
    findings: Findings
    sampler: Sampler

    # As in Keras.
    optimizer: Any
    distribute_strategy: Any
    dtype: str
    compiled: bool
    jit_compile: bool
    run_eagerly: bool
    steps_per_execution: int
    stop_training: bool
    weights: list[Any]
    trainable_variables: list[Any]

    def compile(self) -> None: ...

    def compile_again(self, optimizer: Any) -> None: ...

    def get_weights(self) -> list[Array]: ...

    def set_weights(self, weights: Sequence[Array]) -> None: ...

    def train_step(self, data: Any) -> dict[str, Tensor]: ...

    def reshape(self, saved: Inputs) -> None: ...

    def program(
        self, function: Callable[..., Any], jit: bool = False, optimizes: bool = False
    ) -> Program: ...

    def graph(
        self, function: Callable[..., Any], signature: Any = None, variant: Any = None
    ) -> Program: ...

    def rows_per_path(self) -> int: ...

    def regularization_loss(self) -> Tensor: ...

    def shot_noise(self) -> float: ...

    def has_derivatives_for_gauss_newton(self) -> bool: ...

    def prepare_checks(self) -> None: ...

    def check_fit(self) -> None: ...

    def current_val_loss(self) -> float: ...

    def agreed_error(self) -> FitError: ...

    def agreed(self, value: float) -> float: ...
