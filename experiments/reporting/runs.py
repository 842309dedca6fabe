"""The rows of the CSV files, in the forms that several pages need."""

from __future__ import annotations

import common
import pandas as pd

from reporting.references import judged

# The files of default fits, or the groups in defaults.csv, in the order of the pages.
KINDS = {
    "accuracy": "Built in",
    "coupled": "Every coordinate matters",
    "awkward": "Fronts, layers, rare payoffs",
    "bounded": "Barriers and boundaries",
    "densities": "Densities",
    "decisions": "Early exercise and controls",
    "dates": "Dates, curves and surfaces",
    "families": "Families",
    "many_assets": "Prices on many assets",
    "jumps": "Jumps",
    "systems": "Systems",
    "infinite_horizon": "Infinite horizons",
}
TRIVIAL = {"constant_error": "Constant", "terminal_error": "g"}
_WITH_INTERVALS = ["decisions", "dates", "many_assets", "jumps", "systems", "infinite_horizon"]


def read(name: str) -> pd.DataFrame:
    return common.read(name).assign(file=f"{name}.csv")


def picked(runs: pd.DataFrame, **titles: str) -> pd.DataFrame:
    return made_from(runs, runs[list(titles)].rename(columns=titles))


def made_from(runs: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """Notes for the table's caption the files of the `runs`, and the commits and seeds of ours."""
    ours = runs[runs["solver"].fillna("ours") == "ours"] if "solver" in runs else runs
    table.attrs = {
        "commits": list(ours["versions"].str.extract(r"commit ([^;]+)")[0].unique()),
        "seeds": sorted(ours["seed"].astype(int).unique()),
        "files": list(runs["file"].unique()),
    }
    return table


def add_trivial_rows(table: pd.DataFrame, runs: pd.DataFrame) -> None:
    """For a table with a column for each equation."""
    for column, title in TRIVIAL.items():
        table.loc[title] = runs.groupby("equation")[column].median()


def at_x0() -> pd.DataFrame:
    """The problems with a known u(0, x0) and an interval for it: a row for each unknown."""
    runs = pd.concat([read(name).assign(kind=name) for name in _WITH_INTERVALS], ignore_index=True)
    low, high = runs["truth_low"], runs["truth_high"]
    # An error below the uncertainty of its reference is not claimed.
    return runs.assign(x0_error=runs["x0_error"].clip(lower=((high - low) / (high + low)).abs()))


def default_fits() -> pd.DataFrame:
    """A row for each problem. Its `error` is along paths if u is known there, and else at x0."""
    unlike = read("defaults").query("training == 'default'")
    unlike = unlike.assign(
        kind=unlike["group"].str.removesuffix(", held back"),
        held_back=unlike["group"].str.endswith("held back"),
    )
    worst_unknown = (
        at_x0().sort_values("x0_error").drop_duplicates(["kind", "equation"], keep="last")
    )
    built_in = judged(read("accuracy")).assign(kind="accuracy", held_back=False)
    families = read("families").assign(kind="families")
    runs = pd.concat([built_in, unlike, worst_unknown.sort_index(), families], ignore_index=True)
    along_paths = runs["value_error"].notna()
    return runs.assign(
        label=runs["equation"] + runs["held_back"].map({True: " †", False: ""}),
        error=runs["value_error"].where(along_paths, runs["x0_error"]),
        terminal_error=runs["terminal_error"].where(along_paths, runs["x0_terminal_error"]),
    )


def default_fits_of(equations: pd.Series | list[str]) -> pd.DataFrame:
    return default_fits().set_index("equation").loc[equations].reset_index()


def interval(low: pd.Series, high: pd.Series) -> list[str]:
    return [f"{a:.6g}" if a == b else f"{a:.6g} to {b:.6g}" for a, b in zip(low, high, strict=True)]


def yes(flags: pd.Series) -> pd.Series:
    return flags.map({True: "yes", False: "no"})
