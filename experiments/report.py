"""Rewrites the tables in results/*.md and the README, and redraws the plots, from the CSV files.

A table follows a comment with its name: <!-- misses -->
"""

from __future__ import annotations

import re
from pathlib import Path

import common
import pandas as pd
from reporting import accuracy, figures, paper, speed, trust

PAGES = [*sorted(common.RESULTS.glob("*.md")), common.RESULTS.parent / "README.md"]
TABLES = {
    table.__name__: table for page in (accuracy, trust, speed, paper) for table in page.TABLES
}
PLACE = re.compile(r"<!-- (\w+) -->\n(?:\|.*\n)*(?:\n\*For commit.*\n)?")
# A caption with more links than this points to the list of all files instead.
_MOST_LINKS = 4


def caption(table: pd.DataFrame) -> str:
    facts = (
        f"{name}{'s' * (len(values) > 1)} {', '.join(map(str, values))}"
        for name, values in (("commit", table.attrs["commits"]), ("seed", table.attrs["seeds"]))
    )
    links = [f"[{Path(path).name}]({path})" for path in table.attrs["files"]]
    if len(links) > _MOST_LINKS:
        links = [f"[{len(links)} files](README.md#the-data)"]
    return f"*For {'; '.join(facts)}. Data: {', '.join(links)}.*"


def refreshed(page: str) -> str:
    def filled(found: re.Match[str]) -> str:
        table = TABLES[found[1]]()
        return f"<!-- {found[1]} -->\n{common.markdown(table)}\n\n{caption(table)}\n"

    return PLACE.sub(filled, page)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(refreshed(page.read_text()))
    for name, draw in figures.FIGURES.items():
        draw().savefig(common.RESULTS / f"{name}.png", dpi=90)
