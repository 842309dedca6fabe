"""Rewrites the tables in results/*.md and the README, and redraws the plots, from the CSV files.

A table follows a comment with its name and, if that differs, its file's: <!-- awkward: defaults -->
"""

from __future__ import annotations

import re
from pathlib import Path

import common
import pandas as pd
from reporting import decisions, families, figures, own, paper, rivals, unlike

PAGES = [*sorted(common.RESULTS.glob("*.md")), common.RESULTS.parent / "README.md"]
TABLES = (
    own.TABLES | paper.TABLES | rivals.TABLES | unlike.TABLES | decisions.TABLES | families.TABLES
)
PLACE = re.compile(r"(<!-- (\w+)(?:: (\w+))? -->\n)(?:\|.*\n)*(?:\n\*For commit.*\n)?")


def caption(file: str, table: pd.DataFrame) -> str:
    """A table of some rows, from one file or several, has those `runs` in its `attrs`."""
    runs = pd.DataFrame(table.attrs["runs"]) if "runs" in table.attrs else common.read(file)
    commits = runs["versions"].str.extract(r"commit ([^;]+)")[0].value_counts().index
    seeds = sorted(runs["seed"].dropna().astype(int).unique())
    facts = (
        f"{name}{'s' * (len(values) > 1)} {', '.join(map(str, values))}"
        for name, values in (("commit", commits), ("seed", seeds))
    )
    links = (f"[{Path(path).name}]({path})" for path in table.attrs.get("files", [f"{file}.csv"]))
    return f"*For {'; '.join(facts)}. Data: {', '.join(links)}.*"


def refreshed(page: str) -> str:
    def filled(found: re.Match[str]) -> str:
        comment, name, file = found.groups()
        table = TABLES[name]()
        return f"{comment}{common.markdown(table)}\n\n{caption(file or name, table)}\n"

    return PLACE.sub(filled, page)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(refreshed(page.read_text()))
    for name, draw in figures.FIGURES.items():
        draw().savefig(common.RESULTS / f"{name}.png", dpi=90)
