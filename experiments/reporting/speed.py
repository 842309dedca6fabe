"""The tables of results/speed.md."""

from __future__ import annotations

import pandas as pd
from work_precision import EQUATIONS, METHODS

from reporting.references import judged
from reporting.runs import (
    TRIVIAL,
    add_trivial_rows,
    default_fits_of,
    interval,
    made_from,
    picked,
    read,
)

_PEERS = ["DeepBSDE", "deep-fbsde-nn", "Un-EM-BSDE", "DeepXDE", "DRDM"]
_EQUATIONS = {
    "allen_cahn": "Allen-Cahn",
    "barenblatt": "Barenblatt",
    "hjb": "HJB",
    "heat": "Heat, dim=1",
    "burgers": "Burgers, dim=1",
}


def _peer_runs() -> list[pd.DataFrame]:
    """The runs of each script, with their `error` by the measure that the peer allows."""
    first, more, drdm = judged(read("peers")), read("more_peers"), read("drdm")
    at_x0 = first.assign(
        error=first["x0_error"],
        constant_error=None,
        terminal_error=first["x0_terminal_error"],
    )
    return [
        at_x0.query("solver != 'Un-EM-BSDE'"),
        first.query("solver != 'DeepBSDE'").assign(error=first["value_error"]),
        more.assign(error=more["value_error"], equation=more["equation"].map(_EQUATIONS)),
        drdm.assign(error=drdm["diagonal_error"], equation="QLP-1, dim=" + drdm["dim"].astype(str)),
    ]


def peers() -> pd.DataFrame:
    """Each peer's best run, beside our default fit."""
    scripts, rows = _peer_runs(), []
    for runs in scripts:
        is_ours = runs["solver"] == "ours"
        ours = runs[is_ours & runs["settings"].str.endswith("default")].set_index("equation")
        for _, best in runs[~is_ours].sort_values("error").drop_duplicates("equation").iterrows():
            own = ours.loc[best["equation"]]
            row = {"Solver": best["solver"], "Equation": best["equation"]}
            row |= {"Its error": best["error"], "Our error": own["error"]}
            row |= {"Its seconds": best["seconds"], "Our seconds": own["seconds"]}
            rows.append(row | {title: own[column] for column, title in TRIVIAL.items()})
    rows.sort(key=lambda row: (_PEERS.index(row["Solver"]), row["Equation"]))
    sources = pd.concat([runs[["solver", "seed", "versions", "file"]] for runs in scripts])
    return made_from(sources, pd.DataFrame(rows))


def _with_standard_errors(values: pd.Series, errors: pd.Series) -> pd.Series:
    return values.map("{:.4f}".format) + errors.map(" ± {:.4f}".format)


def regression() -> pd.DataFrame:
    runs = read("many_assets").dropna(subset="regression_value")
    runs = runs.assign(
        theirs=_with_standard_errors(runs["regression_value"], runs["regression_std_error"]),
        ours=_with_standard_errors(runs["value"], runs["std_error"]),
        seconds=runs["fit_s"] + runs["estimate_s"],
    )
    columns = {"equation": "Problem", "theirs": "Its policy", "ours": "Our policy"}
    return picked(runs, **columns, regression_s="Its seconds", seconds="Our seconds")


def working_day() -> pd.DataFrame:
    runs = read("working_day").query("task in ('fit', 'refit', 'deltas', 'vegas')")
    columns = {"task": "Task", "seconds": "Seconds", "error": "Error at x0"}
    columns |= {"estimated_error": "`error_`", "network_error": "Before the correction"}
    return picked(runs, **columns, half_width="Half-width")


def sobol_race() -> pd.DataFrame:
    runs = read("working_day").query("task == 'states'")
    runs = runs.assign(states=runs["states"].astype(int))
    columns = {"states": "States", "seconds": "Our seconds", "sobol_s": "Sobol's seconds"}
    return picked(runs, **columns, error="Our deltas' error", sobol_error="Sobol's")


def longstaff_schwartz() -> pd.DataFrame:
    theirs = read("longstaff_schwartz").assign(solver="QuantLib")
    ours = default_fits_of(theirs["equation"])

    table = pd.DataFrame(
        {
            "Problem": theirs["equation"],
            "Reference": interval(ours["truth_low"], ours["truth_high"]),
            "Its policy": _with_standard_errors(theirs["value"], theirs["std_error"]),
            "Our policy": _with_standard_errors(ours["value"], ours["std_error"]),
            "Its seconds": theirs["seconds"],
            "Our seconds": ours["fit_s"] + ours["estimate_s"],
        }
    )
    return made_from(pd.concat([theirs, ours], ignore_index=True), table)


def work_precision() -> pd.DataFrame:
    runs = read("work_precision")
    last = runs[runs["budget_s"] == runs["budget_s"].max()]
    errors = last["value_error"].fillna(last["x0_error"]).map("{:.1e}".format)
    last = last.assign(cell=errors + last["train_s"].map(" in {:.0f} s".format))
    table = last.pivot(index="method", columns="equation", values="cell").loc[METHODS, EQUATIONS]
    table = table.astype(object)  # numbers join columns of text
    table["Set-up, seconds"] = last.groupby("method")["setup_s"].mean()
    add_trivial_rows(table, runs)
    table = table.rename(index={"DeepBSDE": "DeepBSDE, at x0"}).reset_index(names="Method")
    return made_from(runs, table)


def time_limit() -> pd.DataFrame:
    longer = read("more_time").query("setting == 'time_limit'").reset_index()
    default = default_fits_of(longer["equation"])
    table = pd.DataFrame(
        {
            "Equation": default["label"],
            "Solved by": default["solved_by"],
            "Default: error": default["error"],
            "Default: seconds": default["fit_s"],
            "Longer: error": longer["value_error"],
            "Longer: seconds": longer["fit_s"],
            **{title: default[column] for column, title in TRIVIAL.items()},
        }
    )
    return made_from(pd.concat([longer, default], ignore_index=True), table)


def scaling() -> pd.DataFrame:
    runs = read("scaling").sort_values(["quantity", "size"])
    return picked(runs, quantity="Of", size="Number", seconds="Seconds", added_gib="GiB added")


def cores() -> pd.DataFrame:
    runs = read("cores")
    seconds = runs.pivot(index="equation", columns="cores", values="seconds")
    seconds.columns = ["Seconds on one core", "On two"]
    return made_from(runs, seconds.reset_index(names="Equation"))


def start_up() -> pd.DataFrame:
    runs = read("start_up")
    columns = {"fit_s": "Fit, s", "set_up_s": "Set-up, s", "second_set_up_s": "Second set-up, s"}
    columns |= {"predict_ms": "`predict`, ms", "numpy_ms": "In NumPy, ms", "value_error": "Error"}
    medians = runs.groupby("cache")[[*columns, *TRIVIAL]].median().rename(columns=columns | TRIVIAL)
    return made_from(runs, medians.reset_index(names="The cache"))


TABLES = [
    peers,
    longstaff_schwartz,
    regression,
    working_day,
    sobol_race,
    work_precision,
    time_limit,
    scaling,
    cores,
    start_up,
]
