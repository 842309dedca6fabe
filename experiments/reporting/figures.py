"""The plots."""

from __future__ import annotations

import numpy as np
from common import read
from laplace import FUNCTIONS, STEPS
from matplotlib.figure import Figure
from work_precision import EQUATIONS, METHODS


def laplace() -> Figure:
    runs = read("laplace").query(f"not direct and shots <= 256 and steps == {STEPS}")
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    for ax, f in zip(figure.subplots(1, 3, sharey=True), FUNCTIONS, strict=True):
        cells = runs[runs["f"] == f].pivot(index=["recipe", "shots"], columns="dt_power")
        errors = np.log10(cells["averaged_error"].loc[["paper", "ours"]].astype(float))
        image = ax.imshow(errors, vmin=-3.5, vmax=0.5, aspect="auto")
        for (row, column), error in np.ndenumerate(errors):
            colour = "k" if error > -1.5 else "w"
            ax.text(column, row, f"{error:.1f}", ha="center", va="center", color=colour)
        ax.axhline(len(errors) - 1.5, color="w", linewidth=3)
        ax.set_xticks(range(errors.shape[1]), [f"$4^{{-{power}}}$" for power in errors.columns])
        ax.set_yticks(range(len(errors)), [f"{who}, M = {m}" for who, m in errors.index])
        ax.set(title=f"f = {f}", xlabel="Δt")
    figure.colorbar(image, label="log10 of the largest error")
    return figure


def work_precision() -> Figure:
    runs = read("work_precision")
    figure = Figure(figsize=(8, 6.5), layout="constrained")
    for (top, bottom), equation in zip(
        figure.subplots(2, len(EQUATIONS), sharex=True).T, EQUATIONS, strict=True
    ):
        here = runs[runs["equation"] == equation]
        for index, method in enumerate(METHODS):
            fits = here[here["method"] == method]
            style = {"color": f"C{index - 1}" if index else "k", "marker": "o", "markersize": 4}
            top.loglog(fits["train_s"], fits["value_error"], label=method, **style)
            bottom.loglog(fits["train_s"], fits["x0_error"], **style)
        top.axhline(here["constant_error"].mean(), color="grey", ls=":", label="best constant")
        top.set(title=equation)
        bottom.set(xlabel="seconds of training")
        bottom.set_xticks(budgets := sorted({*here["budget_s"]}), map(str, budgets))
        bottom.set_xticks([], minor=True)
    figure.axes[0].set_ylabel("error along paths")
    figure.axes[len(EQUATIONS)].set_ylabel("error at x0")
    figure.legend(*top.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


FIGURES = {"laplace": laplace, "work_precision": work_precision}
