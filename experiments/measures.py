"""A solver's errors beside those of the trivial answers, and fits of a given length in seconds."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np


def errors(solver: Any, quick: bool = False, quoted: float | None = None) -> dict[str, Any]:
    """On 100 fresh paths at 101 times, or if `quick` at 3. `quoted` stands in for u(0, x0)."""
    pde = getattr(solver.pde, "pde", solver.pde)  # a log transform's original
    start, table = pde.x0[None], solver.error_table(time_steps=2 if quick else 100)
    truth = quoted or pde.exact(solver.model_.equation.users_time(np.zeros((1, 1))), start)[0]
    value = float(solver.predict()[0])
    overall = {} if solver.model_.solution.start_only else table.attrs
    # On a domain, u(0, x0) is often zero.
    on_paths = pde.domain is None
    return {
        "value_error": overall.get("rel_l2_error"),
        "unexplained": overall.get("unexplained"),
        "estimated_error": solver.error_,
        "constant_error": overall.get("constant_rel_l2_error"),
        "terminal_error": overall.get("terminal_rel_l2_error"),
        "gradient_error": overall.get("gradient_rel_l2_error"),
        "mean_rel_error": overall.get("mean_rel_error"),
        "max_abs_error": overall.get("max_abs_error"),
        "x0_value": value,
        "x0_error": abs(value / truth - 1) if on_paths else None,
        "x0_terminal_error": abs(np.ravel(pde(start))[0] / truth - 1) if on_paths else None,
    }


def batch_clock() -> tuple[Any, list[float]]:
    """A callback, and the list in which it notes when each compiled call ends."""
    from keras.callbacks import LambdaCallback

    ends: list[float] = []
    return LambdaCallback(
        on_train_batch_end=lambda *_, **__: ends.append(time.perf_counter())
    ), ends


def fits_within(solver: Any, budgets: Sequence[float], steps: int | None) -> Iterator[dict]:
    """Trains `solver` afresh for about each number of seconds, and yields what that cost.

    The step is compiled once, by a fit of one step: that is `setup_s`. Every later fit starts from
    the same weights, with its own schedule. `steps` overrides the budgets, for a trial.
    """
    from keras.callbacks import LambdaCallback

    initial = []

    def remember(_: Any) -> None:
        keeper.model.compile(jit_compile=True)  # which a fit of one step would go without
        keeper.model.make_train_function()
        variables = [*keeper.model.weights, *keeper.model.optimizer.variables]
        initial.extend((variable, variable.numpy()) for variable in variables)

    def train(count: int) -> float:
        for variable, value in initial:
            variable.assign(value)
        clock, ends = batch_clock()
        began = time.perf_counter()
        solver.model_.fit(epochs=1, steps_per_epoch=count, callbacks=[clock], verbose=0)
        return ends[-1] - began

    keeper, began = LambdaCallback(on_train_begin=remember), time.perf_counter()
    solver.set_params(steps=1).fit(callbacks=[keeper])
    setup = time.perf_counter() - began
    count, seconds = 1, train(1)
    if not steps and seconds < 0.5:
        count = 20 if seconds > 0.1 else 60
        train(20)  # the optimizer's refresh is traced here
        seconds = train(count)
    for budget in budgets:
        for _ in range(2):  # again, if the first guess of the speed was poor
            count = steps or max(round(budget / seconds * count), 1)
            seconds = train(count)
            if steps or count < 10 or abs(seconds / budget - 1) < 0.2:
                break
        yield {"budget_s": budget, "steps": count, "train_s": seconds, "setup_s": setup}
