"""What the terms make of u on their next date, as a formula in the value just after it.

That value is an output of the network, so a kink whose place depends on u, as that of a right to
stop does, is built into u too. Saved solvers depend on these operations.
"""

from collections.abc import Callable, Sequence
from typing import Any

from keras_shotgun.ansatz.pooled.jet import Jet


def evaluated(formula: Sequence[Sequence[Any]], after: Jet, operands: Jet, width: Jet) -> Jet:
    """Returns the last step of the `formula`, with its maxima and minima rounded by `width`."""
    operations: dict[str, Callable[..., Jet]] = {
        "add": Jet.plus,
        "subtract": Jet.minus,
        "multiply": Jet.product,
        "maximum": lambda a, b: b.plus(a.minus(b).hinge(width)),
        "minimum": lambda a, b: a.minus(a.minus(b).hinge(width)),
        "select": lambda chance, a, b: b.plus(chance.product(a.minus(b))),
    }
    steps = [after, *(operands.columns(k, k + 1) for k in range(operands.value.shape[1]))]
    for name, *earlier in formula:
        steps.append(operations[name](*(steps[k] for k in earlier)))
    return steps[-1]
