"""The tables about the default solver: accuracy, calibration and cost."""

from __future__ import annotations

import pandas as pd
from accuracy import EVERY_CASE
from common import read

AS_QUOTED = "DifferentRates, against 21.299"
NAMES = {
    "value_error": "value",
    "gradient_error": "gradient",
    "x0_error": "at x0",
    "mean_rel_error": "mean relative",
    "max_abs_error": "max",
}


def different_rates_truth() -> tuple[float, float]:
    """The middle of the bounds, and how far from it the truth may be."""
    row = read("different_rates").iloc[0]
    return (row["lower"] + row["upper"]) / 2, (row["upper"] - row["lower"]) / 2 + 2 * row[
        "std_error"
    ]


def accuracy() -> pd.DataFrame:
    runs, rows = read("accuracy"), []
    cases = [(name, case, runs[runs["equation"] == name]) for name, case in EVERY_CASE.items()]
    position = list(EVERY_CASE).index("DifferentRates")
    _, case, seeds = cases[position]
    bounded = seeds.assign(x0_error=(seeds["x0_value"] / different_rates_truth()[0] - 1).abs())
    cases[position : position + 1] = [
        (AS_QUOTED, case, seeds),
        ("DifferentRates, against the bounds", case, bounded),
    ]
    for name, case, seeds in cases:
        median = seeds.median(numeric_only=True)
        for measure in case.shown:
            first = measure == case.shown[0]
            terminal = "x0_terminal_error" if measure == "x0_error" else "terminal_error"
            rows.append(
                {
                    "Equation": name if first else "",
                    "Error": NAMES[measure],
                    "Median": median[measure],
                    "Each seed": ", ".join(f"{e:.1e}" for e in seeds.sort_values("seed")[measure]),
                    "Constant": median["constant_error"] if first else float("nan"),
                    "g": median[terminal] if first else float("nan"),
                    "Seconds": seeds["seconds"].max() if first else float("nan"),
                    "GiB": seeds["peak_gib"].max() if first else float("nan"),
                }
            )
    return pd.DataFrame(rows)


def calibration() -> pd.DataFrame:
    runs = read("calibration")
    quoted = runs[runs["equation"] == "DifferentRates"].assign(equation=AS_QUOTED)
    runs.loc[quoted.index, ["truth", "truth_uncertainty"]] = different_rates_truth()
    runs = pd.concat([runs, quoted], ignore_index=True)
    runs["error"], runs["width"] = (runs["value"] - runs["truth"]).abs(), runs["high"] - runs["low"]
    excess = runs["error"] - runs["truth_uncertainty"]
    runs["covered"], runs["far"] = excess <= runs["width"] / 2, excess > 2 * runs["width"]

    def summary(name: str, rows: pd.DataFrame) -> dict[str, object]:
        reliable = rows[rows["reliable"]]
        default_start = rows[rows["at_x0"] & (rows["training"] == "default")]
        return {
            "Equation": name,
            "Intervals": len(rows),
            "Reliable": len(reliable),
            "Of those, covering": reliable["covered"].sum(),
            "Off by two widths": reliable["far"].sum(),
            "Width / error": reliable["width"].median() / reliable["error"].median(),
            "Default fits reliable at x0": default_start["reliable"].sum(),
        }

    counted = runs[runs["equation"] != AS_QUOTED]
    groups = [*counted.groupby("equation"), *counted.groupby("training"), ("all", counted)]
    groups.append((AS_QUOTED, runs[runs["equation"] == AS_QUOTED]))
    return pd.DataFrame([summary(*group) for group in groups])


def plain(name: str, *columns: str) -> pd.DataFrame:
    table = read(name).drop(columns=["seed", "versions", "hardware"])
    return table[list(columns)] if columns else table


def start_up() -> pd.DataFrame:
    runs = plain("start_up").drop(columns="turn")
    return runs.groupby("version", sort=False).median().reset_index()


TABLES = {
    "accuracy": accuracy,
    "calibration": calibration,
    "different_rates": lambda: plain("different_rates").round(3).astype(str).iloc[:, :4],
    "estimate_cost": lambda: plain("estimate_cost"),
    "start_up": start_up,
    "benchmark": lambda: plain("benchmark"),
    "time_to_accuracy": lambda: plain(
        "time_to_accuracy", "steps", "seconds", "value_error", "constant_error", "terminal_error"
    ).sort_values("steps"),
}
