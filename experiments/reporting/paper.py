"""The tables that repeat the paper's experiments."""

from __future__ import annotations

import numpy as np
import pandas as pd
from common import read

# Xu and Zhang's errors for f = x²: for each M, those at Δt = 4^-1 to 4^-6.
LAPLACE = {
    4: [1.12, 1.18, 1.26, 1.16, 1.34, 1.26],
    16: [4.00e-1, 4.10e-1, 3.91e-1, 4.06e-1, 3.28e-1, 2.19e-1],
    64: [1.65e-1, 1.16e-1, 1.19e-1, 1.22e-1, 1.25e-1, 1.51e-1],
    256: [1.19e-1, 3.25e-2, 2.88e-2, 2.70e-2, 3.15e-2, 3.62e-2],
    1024: [1.49e-1, 1.54e-2, 8.15e-3, 9.32e-3, 8.12e-3, 7.48e-3],
    4096: [1.72e-1, 9.83e-3, 3.30e-3, 2.06e-3, 2.45e-3, 2.87e-3],
}
ERRORS = {
    "value_error": "Value",
    "gradient_error": "Gradient",
    "mean_rel_error": "Mean relative",
    "constant_error": "Constant",
    "terminal_error": "g",
}


def picked(table: pd.DataFrame, **names: str) -> pd.DataFrame:
    return table[list(names)].rename(columns=names)


def laplace(measure: str) -> pd.DataFrame:
    runs, rows = read("laplace").query("f == 'x^2'"), []
    for (recipe, direct, steps, shots), cells in runs.groupby(
        ["recipe", "direct", "steps", "shots"]
    ):
        label = "ours" if recipe == "ours" else "paper's" + ", no cubics" * bool(direct)
        row = {"Loss and shots": label, "Steps": steps, "M": shots}
        for power, error in zip(cells["dt_power"], cells[measure], strict=True):
            text, theirs = f"{error:.1e}", LAPLACE[shots][power - 1]
            if recipe == "paper":
                text = f"{text if 0.5 < error / theirs < 2 else f'**{text}**'} ({theirs:.1e})"
            row[f"Δt = 4^-{power}"] = text
        rows.append(row | {"Constant": cells["constant_error"].median()})
    lengths = [f"Δt = 4^-{power}" for power in range(1, 7)]
    columns = ["Loss and shots", "Steps", "M", *lengths, "Constant"]
    return pd.DataFrame(rows, columns=columns).sort_values(
        "Loss and shots", key=lambda labels: labels == "ours", kind="stable"
    )


def allen_cahn() -> pd.DataFrame:
    run = read("allen_cahn").iloc[0]
    values = {
        "spectral": run["spectral"],
        "the paper": 0.05280,
        f"our estimate, in [{run['low']:.7f}, {run['high']:.7f}]": run["value"],
        "g": 0.5,
    }
    return pd.DataFrame(
        {"Source": name, "u(0, 0)": f"{value:.7g}", "Error": abs(value / run["spectral"] - 1)}
        for name, value in values.items()
    )


def barenblatt_rate() -> pd.DataFrame:
    runs = read("barenblatt_shots").query("method == 'shotgun'")
    rates = {
        ERRORS[name]: f"{np.polyfit(np.log(runs['count']), np.log(runs[name]), 1)[0]:.2f}"
        for name in list(ERRORS)[:3]
    }
    return pd.DataFrame([{"": "fitted exponent of M", **rates, "The paper": "-0.5"}])


def barenblatt_log() -> pd.DataFrame:
    runs = read("barenblatt_log").sort_values(["horizon", "dim"])
    worst = {"worst_mean_plus_two_std": "Worst mean + 2 sd"}
    return picked(runs, dim="dim", horizon="T", **worst, **ERRORS)


TABLES = {
    "laplace_last": lambda: laplace("last_error"),
    "laplace_averaged": lambda: laplace("averaged_error"),
    "allen_cahn": allen_cahn,
    "barenblatt_shots": lambda: picked(
        read("barenblatt_shots").sort_values("count"), method="Method", count="M or N", **ERRORS
    ),
    "barenblatt_rate": barenblatt_rate,
    "barenblatt_log": barenblatt_log,
}
