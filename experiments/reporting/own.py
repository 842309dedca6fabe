"""The tables about the default solver: accuracy, calibration and cost."""

from __future__ import annotations

import pandas as pd
from accuracy import EVERY_CASE
from common import read

from reporting.paper import picked
from reporting.references import judged, resolved, uncertain_truths

ALONG_PATHS = {"value_error": "Value", "constant_error": "Constant", "terminal_error": "g"}
NAMES = {
    "value_error": "value",
    "gradient_error": "gradient",
    "x0_error": "at x0",
    "max_abs_error": "largest",
}


def accuracy() -> pd.DataFrame:
    runs, rows = judged(read("accuracy")).sort_values("seed"), []
    for name, case in EVERY_CASE.items():
        seeds = runs[runs["equation"] == name]
        median = seeds.median(numeric_only=True)
        measure, *further = case.shown
        terminal = "x0_terminal_error" if measure == "x0_error" else "terminal_error"
        beside = {"Unexplained": "unexplained", "Constant": "constant_error", "g": terminal}
        beside |= {"Seconds": "seconds", "GiB": "peak_gib"}
        first = {"Equation": name, **_by_seed(seeds, measure)}
        rows.append(first | {title: median[column] for title, column in beside.items()})
        rows += [{"Equation": "", **_by_seed(seeds, measure)} for measure in further]
    return pd.DataFrame(rows)


def _by_seed(seeds: pd.DataFrame, measure: str) -> dict[str, str]:
    errors = map(resolved, seeds[measure], seeds["resolution"])
    return {"Error": NAMES[measure], "Each seed": ", ".join(errors)}


def calibration() -> pd.DataFrame:
    runs = read("calibration")
    for equation, truth in uncertain_truths().items():
        runs.loc[runs["equation"] == equation, ["truth", "truth_uncertainty"]] = truth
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

    groups = [*runs.groupby("equation"), *runs.groupby("training"), ("all", runs)]
    return pd.DataFrame([summary(*group) for group in groups])


def different_rates() -> pd.DataFrame:
    return picked(
        read("different_rates").round(3).astype(str),
        borrowing_throughout="Borrowing throughout",
        lower="Lower bound",
        upper="Upper bound",
        std_error="Standard error",
    )


def estimate_cost() -> pd.DataFrame:
    return picked(
        read("estimate_cost"),
        equation="Equation",
        check_over_fit="`error_`, over the fit's time",
        estimate_over_fit="`estimate`, over the fit's time",
        network_error="Network at x0",
        corrected_error="Corrected",
        std_error="Standard error",
        variance_over_plain="Over plain Monte Carlo",
    )


def start_up() -> pd.DataFrame:
    runs = read("start_up").groupby("version", sort=False).median(numeric_only=True)
    times = {"fit_s": "Fit, s", "set_up_s": "Set-up, s", "second_set_up_s": "Second set-up, s"}
    times |= {"predict_ms": "One prediction, ms", "numpy_ms": "By the export to NumPy, ms"}
    runs["ratio"] = runs["fit_s"] / runs["fit_s"].iloc[-1]
    times = {"ratio": "Fit, over the last row's"} | times
    return picked(runs.reset_index(), version="Version", **times, **ALONG_PATHS)


def benchmark() -> pd.DataFrame:
    return picked(
        read("benchmark"),
        **{name: f"`{name}`" for name in ("dim", "paths", "path_steps", "shots")},
        step_ms="Step, ms",
        floor_ms="Products, ms",
        step_over_floor="Step over products",
        no_xla_over_step="Gain from XLA",
        compile_s="Compiling, s",
        first_step_s="First step, s",
        peak_gib="Peak GiB",
        idle_gib="Idle GiB",
    )


def scaling() -> pd.DataFrame:
    runs = read("scaling").sort_values("size")
    usual, large = (runs.groupby("quantity").nth(k).set_index("quantity") for k in (0, 1))
    table = usual[["size", "seconds", "added_gib"]].set_axis(
        ["Usual size", "Seconds", "GiB"], axis=1
    )
    table[["Tenfold: seconds", "Tenfold: GiB"]] = large[["seconds", "added_gib"]]
    table["Time grows by"] = large["seconds"] / usual["seconds"]
    return table.reset_index(names="Of")


def cores() -> pd.DataFrame:
    seconds = read("cores").pivot(index="equation", columns="cores", values="seconds")
    seconds["Ratio"] = seconds[2] / seconds[1]
    return seconds.rename(columns={1: "One core, s", 2: "Two, s"}).reset_index(names="Equation")


def time_to_accuracy() -> pd.DataFrame:
    runs = read("time_to_accuracy").sort_values("steps")
    return picked(runs, steps="Steps", seconds="Seconds", **ALONG_PATHS)


TABLES = {
    table.__name__: table
    for table in (
        accuracy,
        calibration,
        different_rates,
        estimate_cost,
        start_up,
        benchmark,
        scaling,
        cores,
        time_to_accuracy,
    )
}
