"""The tables of results/paper.md."""

from __future__ import annotations

import numpy as np
import pandas as pd
from ablation import EQUATIONS, SETTINGS

from reporting.runs import TRIVIAL, add_trivial_rows, made_from, picked, read

# Xu and Zhang's errors for f = x² and Δt = 4^-4, by M.
LAPLACE = {4: 1.16, 16: 4.06e-1, 64: 1.22e-1, 256: 2.70e-2, 1024: 9.32e-3, 4096: 2.06e-3}
ERRORS = {"value_error": "Error", "gradient_error": "Gradient", **TRIVIAL}


def laplace() -> pd.DataFrame:
    runs = read("laplace").query("f == 'x^2' and dt_power == 4 and not direct")
    runs = runs.sort_values(["recipe", "steps", "shots"], ascending=[False, True, True])
    theirs = runs["shots"].map(LAPLACE)
    runs = runs.assign(theirs=theirs.where(runs["recipe"] == "paper"))
    columns = {"recipe": "Recipe", "steps": "Steps", "shots": "M", "theirs": "The paper's error"}
    columns |= {"last_error": "Ours", "averaged_error": "With averaged weights"}
    return picked(runs, **columns, constant_error="Constant")


def allen_cahn() -> pd.DataFrame:
    runs = read("allen_cahn")
    run = runs.iloc[0]
    values = {
        "spectral": run["spectral"],
        "the paper": 0.05280,
        f"our estimate, in [{run['low']:.7f}, {run['high']:.7f}]": run["value"],
        "g": 0.5,
    }
    table = pd.DataFrame(
        {"Source": name, "u(0, 0)": f"{value:.7g}", "Error": abs(value / run["spectral"] - 1)}
        for name, value in values.items()
    )
    return made_from(runs, table)


def barenblatt_shots() -> pd.DataFrame:
    runs = read("barenblatt_shots").sort_values("count")
    shots = runs.query("method == 'shotgun'")
    exponents = {
        title: f"{np.polyfit(np.log(shots['count']), np.log(shots[column]), 1)[0]:.2f}"
        for column, title in ERRORS.items()
        if column not in TRIVIAL
    }
    rows = picked(runs, method="Method", count="M or N", **ERRORS).to_dict("records")
    rows.append({"Method": "fitted exponent of M", "M or N": "", **exponents})
    return made_from(runs, pd.DataFrame(rows))


def barenblatt_log() -> pd.DataFrame:
    runs = read("barenblatt_log").sort_values(["horizon", "dim"])
    worst = {"worst_mean_plus_two_std": "Worst mean + 2 sd"}
    return picked(runs, dim="dim", horizon="T", **worst, **ERRORS)


def ablation_without() -> pd.DataFrame:
    runs = read("ablation_without")
    table = runs.pivot(index="without", columns="equation", values="value_error")
    table = table.loc[SETTINGS, EQUATIONS]
    add_trivial_rows(table, runs)
    return made_from(runs, table.reset_index(names="Set back to the paper's"))


TABLES = [laplace, allen_cahn, barenblatt_shots, barenblatt_log, ablation_without]
