"""The tables of results/accuracy.md, and the README's."""

from __future__ import annotations

import pandas as pd

from reporting.runs import (
    KINDS,
    TRIVIAL,
    at_x0,
    default_fits,
    default_fits_of,
    interval,
    made_from,
    picked,
    read,
    yes,
)

# The solver is at its best on the first kind, so the README shows as many of the second.
HEADLINE = {
    "radial, or a sum of curves": {
        "HJB": "`HJB`",
        "BlackScholesBarenblatt": "`BlackScholesBarenblatt`",
        "waves": "Heat, from a wave along each coordinate",
        "double_wells": "Controlled double wells",
        "option_book": "A book of options",
        "exchange_book": "A book of exchange options",
    },
    "neither of those": {
        "MaxCall": "`MaxCall`",
        "AnisotropicHJB": "`AnisotropicHJB`",
        "mixture": "The log density of a normal mixture",
        "joint_survival": "The chance that eight firms all survive",
        "rare_geometric": "A basket option far out of the money",
        "arithmetic_book": "A book of options on arithmetic baskets",
    },
}
WITH_TERMS = [
    "unequal_bermudan_20", "unequal_bermudan_100", "bermudan_swaption", "smiling_basket_put",
    "worst_of_autocallable", "knock_out_best_of", "credit_adjustment", "two_sector_bermudan",
    "crashing_max_call", "collateral_cost",
]  # fmt: skip
PRICES = {
    "put": "American put",
    "heston_put": "American put, Heston",
    "geometric_call_100": "American geometric call, 100 assets",
    "max_call_5": "Bermudan max-call, 5 assets",
    "max_call_500": "Bermudan max-call, 500 assets",
    "asian": "Asian option",
    "barrier_250_dates": "Barrier on 250 dates",
    "autocallable_10": "Autocallable, 10 assets",
    "merton_basket_50": "Basket with jumps, 50 assets",
    "heston_basket": "Basket under five Heston models",
    "highest_rate_bond": "Bond at the highest of 100 rates",
}
# A fit with any error above this is listed as a miss.
MISS = 0.01


def _range(values: pd.Series, form: str) -> str:
    low, high = (format(value, form) for value in (values.min(), values.max()))
    return low if low == high else f"{low} to {high}"


def headline() -> pd.DataFrame:
    """Errors and seconds range over the seeds. The trivial answers' errors are medians."""
    runs, rows = read("headline").assign(file="results/headline.csv"), []
    held_back = default_fits().query("held_back")["equation"].tolist()
    for kind, labels in HEADLINE.items():
        rows.append({"Equation": f"**{kind.capitalize()}**", "Dimensions": ""})
        for name, label in labels.items():
            seeds = runs[runs["equation"] == name]
            rows.append(
                {
                    "Equation": label + " †" * (name in held_back),
                    "Dimensions": int(seeds["dim"].iloc[0]),
                    "Error": _range(seeds["value_error"], ".0e"),
                    "Unexplained": _range(seeds["unexplained"], ".0e"),
                    "The best constant": seeds["constant_error"].median(),
                    "g itself": seeds["terminal_error"].median(),
                    "Seconds": _range(seeds["fit_s"], ".0f"),
                }
            )
    return made_from(runs, pd.DataFrame(rows))


def _summary(name: str, runs: pd.DataFrame) -> dict[str, object]:
    medians = runs[["error", *TRIVIAL, "fit_s"]].median()
    return {
        "Kind": name,
        "Problems": len(runs),
        "Median error": medians["error"],
        "Worst": runs["error"].max(),
        **{title: medians[column] for column, title in TRIVIAL.items()},
        "Seconds": round(medians["fit_s"]),
    }


def overall() -> pd.DataFrame:
    runs = default_fits()
    groups = {"Used in development": ~runs["held_back"], "Held back": runs["held_back"]}
    table = pd.DataFrame(_summary(name, runs[rows]) for name, rows in groups.items())
    return made_from(runs, table.rename(columns={"Kind": "Equations"}))


def by_kind() -> pd.DataFrame:
    runs = default_fits()
    groups = ((title, runs[runs["kind"] == kind]) for kind, title in KINDS.items())
    rows = (_summary(f"[{title}]({group['file'].iloc[0]})", group) for title, group in groups)
    return made_from(runs, pd.DataFrame(rows))


def misses() -> pd.DataFrame:
    runs = default_fits()
    # A problem's own points include x0, where u may be too near zero for a relative error.
    runs["point_error"] = runs["points_error"].fillna(runs["x0_error"])
    runs = runs[(runs[["error", "point_error"]].max(axis=1) > MISS) | runs["warned"]]
    runs = runs.assign(warned=yes(runs["warned"])).sort_values("error", ascending=False)
    columns = {"label": "Problem", "dim": "dim", "error": "Error", "estimated_error": "`error_`"}
    columns |= {"point_error": "At points", "unexplained": "Unexplained"}
    return picked(runs, **columns, **TRIVIAL, warned="Warned")


def built_in() -> pd.DataFrame:
    runs = default_fits().query("kind == 'accuracy'")
    columns = {"equation": "Equation", "dim": "dim", "error": "Error", "gradient_error": "Gradient"}
    return picked(runs, **columns, **TRIVIAL, fit_s="Seconds", solved_by="Solved by")


def nested_payoffs() -> pd.DataFrame:
    runs = read("nested_payoffs").sort_values("held_back", kind="stable")
    runs["label"] = runs["equation"] + runs["held_back"].map({True: " †", False: ""})
    columns = {"label": "Payoff", "dim": "dim", "unexplained": "Unexplained"}
    columns |= {"delta_error": "Deltas", "x0_error": "At x0", "value_error": "Error"}
    return picked(runs, **columns, estimated_error="`error_`", **TRIVIAL, fit_s="Seconds")


def hard_cases() -> pd.DataFrame:
    runs = read("hard_cases")
    runs["label"] = runs["equation"] + runs["held_back"].map({True: " †", False: ""})
    runs["warned"] = yes(runs["warned"])
    columns = {"label": "Problem", "dim": "dim", "solved_by": "Method", "value_error": "Error"}
    columns |= {"worst_error": "At the worst point", "estimated_error": "`error_`"}
    return picked(runs, **columns, **TRIVIAL, warned="Warned", fit_s="Seconds")


def with_terms() -> pd.DataFrame:
    runs = at_x0()
    runs = runs[runs["equation"].isin(WITH_TERMS)].sort_values("held_back", kind="stable")
    unknowns = runs["unknown"].map(lambda name: f", {name}" if isinstance(name, str) else "")
    runs = runs.assign(
        name=runs["equation"] + unknowns + runs["held_back"].map({True: " †", False: ""}),
        truth=interval(runs["truth_low"], runs["truth_high"]),
        network=runs["network"].map("{:.6g}".format),
        ours=interval(runs["low"], runs["high"]),
        reliable=yes(runs["reliable"]),
    )
    columns = {"name": "Problem", "dim": "dim", "truth": "Reference", "network": "`predict`"}
    columns |= {"x0_error": "Its error", "x0_terminal_error": "Error of g", "ours": "`estimate`"}
    return picked(runs, **columns, reliable="Reliable", fit_s="Seconds of the fit")


def agents() -> pd.DataFrame:
    runs = read("agents")
    runs["name"] = runs["equation"] + runs["held_back"].map({True: " †", False: ""})
    runs["name"] += runs["by_hand"].map({True: ", as a source in the gradient", False: ""})
    columns = {"name": "Problem", "dim": "dim", "x0_error": "At x0", "value_error": "Error"}
    columns |= {"estimated_error": "`error_`", **TRIVIAL, "gradient_error": "Gradient"}
    columns |= {"estimated_gradient_error": "`gradient_error_`", "avoiding_error": "Avoiding part"}
    return picked(runs, **columns, fit_s="Seconds")


def prices() -> pd.DataFrame:
    runs = at_x0().set_index("equation").loc[list(PRICES)]
    runs = runs.assign(
        name=pd.Series(PRICES),
        truth=interval(runs["truth_low"], runs["truth_high"]),
        ours=interval(runs["low"], runs["high"]),
        network=runs["network"].map("{:.6g}".format),
        seconds=runs["fit_s"] + runs["estimate_s"],
    )
    columns = {"name": "Contract", "truth": "Reference", "ours": "`estimate`"}
    columns |= {"network": "`predict`", "x0_terminal_error": "Error of g"}
    return picked(runs, **columns, seconds="Seconds")


def greeks() -> pd.DataFrame:
    runs = default_fits().query("kind == 'families'")
    columns = {"label": "Family", "error": "Error", **TRIVIAL, "delta_error": "Delta"}
    columns |= {"gamma_error": "Gamma", "theta_error": "Theta"}
    return picked(runs, **columns, fit_s="Seconds")


def recovered() -> pd.DataFrame:
    runs = read("families").dropna(subset="calibration_s")
    return picked(runs, calibration_errors="Relative error of each number", calibration_s="Seconds")


def ablation() -> pd.DataFrame:
    without = read("ablation")
    whole = default_fits_of(without["equation"])
    table = pd.DataFrame(
        {
            "Part": without["without"],
            "Equation": whole["label"],
            "dim": whole["dim"],
            "Error with it": whole["error"],
            "Without": without["value_error"],
            "Seconds with it": whole["fit_s"],
            "Seconds without": without["fit_s"],
            **{title: whole[column] for column, title in TRIVIAL.items()},
        }
    )
    return made_from(pd.concat([without, whole]), table)


def different_rates() -> pd.DataFrame:
    columns = {"lower": "Lower bound", "upper": "Upper bound", "std_error": "Standard error"}
    runs = read("different_rates")
    runs[list(columns)] = runs[list(columns)].map("{:.3f}".format)
    return picked(runs, **columns)


TABLES = [
    headline,
    overall,
    by_kind,
    misses,
    built_in,
    nested_payoffs,
    with_terms,
    hard_cases,
    agents,
    prices,
    greeks,
    recovered,
    ablation,
    different_rates,
]
