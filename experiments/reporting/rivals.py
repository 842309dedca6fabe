"""The tables that compare methods, recipes and other solvers."""

from __future__ import annotations

import json

import numpy as np
import pandas as pd
from ablation import DOUBTFUL, STAGES
from common import read
from work_precision import EQUATIONS, METHODS

from reporting.paper import ERRORS, picked
from reporting.references import judged, resolved


def _joined(errors: pd.Series) -> str:
    return ", ".join(f"{error:.1e}" for error in errors)


def _with_trivial_rows(table: pd.DataFrame, runs: pd.DataFrame) -> pd.DataFrame:
    table = table.astype(object)  # numbers join columns of text
    for name in ("constant_error", "terminal_error"):
        table.loc[ERRORS[name]] = runs.groupby("equation")[name].median()
    return table


def work_precision() -> pd.DataFrame:
    runs = read("work_precision")
    runs["error"] = runs["value_error"].fillna(runs["x0_error"])
    table = runs.groupby(["method", "equation"])["error"].agg(_joined).unstack()
    table = table.loc[METHODS, EQUATIONS].rename(index={"DeepBSDE": "DeepBSDE, at x0"})
    table["Set-up, s"] = runs.groupby("method")["setup_s"].median()[METHODS].to_numpy()
    return _with_trivial_rows(table, runs).reset_index(names="Method")


def _time_to(error: float, fits: pd.DataFrame) -> float:
    """Seconds of training, interpolated on logarithmic axes; at least those of the shortest fit."""
    fits = fits.sort_values("value_error")
    logs = np.log(fits[["value_error", "train_s"]].to_numpy()).T
    return float(np.exp(np.interp(np.log(error), *logs, left=np.nan)))


def time_ratios() -> pd.DataFrame:
    rows = []
    for equation, runs in read("work_precision").groupby("equation", sort=False):
        ours = runs[runs["method"] == "Shotgun"]
        last = runs.drop(ours.index).groupby("method").tail(1)
        best = last.loc[last["value_error"].idxmin()]
        seconds, setup = _time_to(best["value_error"], ours), ours["setup_s"].iloc[0]
        rows.append(
            {
                "Equation": equation,
                "Best baseline": best["method"],
                "Its error": best["value_error"],
                "Its seconds": best["train_s"],
                "Ours to that error": seconds,
                "Our time over its": f"{seconds / best['train_s']:.2f}",
                "With set-up": f"{(seconds + setup) / (best['train_s'] + best['setup_s']):.2f}",
            }
        )
    return pd.DataFrame(rows)


def baseline_defaults() -> pd.DataFrame:
    at_x0 = {"x0_error": "At x0", "x0_terminal_error": "g at x0"}
    along = {name: ERRORS[name] for name in ("value_error", "constant_error")}
    return picked(read("baseline_defaults"), method="Method", seconds="Seconds", **at_x0, **along)


def _by_equation(runs: pd.DataFrame, change: str, order: list[str], title: str) -> pd.DataFrame:
    table = runs.pivot(index=change, columns="equation", values="cell")
    table = table.loc[order, runs["equation"].unique()]
    return _with_trivial_rows(table, runs).reset_index(names=title)


def ablation() -> pd.DataFrame:
    runs = read("ablation")
    runs["cell"] = runs["value_error"].map("{:.1e}".format) + runs["steps"].map(" ({})".format)
    return _by_equation(runs, "stage", list(STAGES), "Each row adds")


def ablation_without() -> pd.DataFrame:
    runs = read("ablation_without").rename(columns={"value_error": "cell"})
    return _by_equation(runs, "without", DOUBTFUL, "Set back to the paper's")


def _peer_settings(run: pd.Series) -> str:
    if run["solver"] != "Un-EM-BSDE":
        return run["settings"]
    loss, hard, width, path_steps, shots, rate, steps = json.loads(run["settings"])
    form = "hard" if hard else "soft"
    return f"{loss}, {form}, width {width}, N={path_steps}, M={shots}, rate {rate}, {steps} steps"


def peers() -> pd.DataFrame:
    runs = judged(read("peers")).sort_values(["equation", "solver", "seconds"])
    runs["x0_error"] = list(map(resolved, runs["x0_error"], runs["resolution"]))
    runs["settings"] = runs.apply(_peer_settings, axis=1)
    runs["x0_value"] = runs["x0_value"].map("{:.7g}".format)
    labels = {name: name.capitalize() for name in ("equation", "solver", "settings", "seconds")}
    at_x0 = {"x0_value": "u(0, x0)", "x0_error": "At x0", "x0_terminal_error": "g at x0"}
    along = {name: ERRORS[name] for name in ("value_error", "constant_error", "terminal_error")}
    return picked(runs, **labels, **at_x0, **along)


def time_to_deep_bsde() -> pd.DataFrame:
    runs, rows = judged(read("peers")).sort_values("seconds"), []
    for _, theirs in runs[runs["solver"] == "DeepBSDE"].iterrows():
        ours = runs[(runs["solver"] == "ours") & (runs["equation"] == theirs["equation"])]
        first = ours[ours["x0_error"] <= theirs["x0_error"]].iloc[0]
        ratio = f"{first['seconds'] / theirs['seconds']:.3f}"
        rows.append([theirs["equation"], first["settings"], ratio])
    return pd.DataFrame(rows, columns=["Equation", "Our first fit as good", "Our time over its"])


def more_peers() -> pd.DataFrame:
    runs = read("more_peers").sort_values(["equation", "solver", "seconds"])
    labels = {name: name.capitalize() for name in ("equation", "solver", "settings", "seconds")}
    return picked(
        runs, **labels, value_error="Error", constant_error="Constant", terminal_error="g"
    )


def drdm() -> pd.DataFrame:
    labels = {"dim": "Dimensions", "solver": "Solver", "settings": "Settings"}
    labels |= {"steps_taken": "Steps", "seconds": "Seconds"}
    trivial = {name: ERRORS[name] for name in ("constant_error", "terminal_error")}
    runs = read("drdm").astype({"steps_taken": int}).sort_values(["dim", "solver", "seconds"])
    return picked(runs, **labels, diagonal_error="Error", **trivial)


TABLES = {
    table.__name__: table
    for table in (
        work_precision,
        time_ratios,
        baseline_defaults,
        ablation,
        ablation_without,
        peers,
        time_to_deep_bsde,
        more_peers,
        drdm,
    )
}
