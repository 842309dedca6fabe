"""Rewrites the tables in results/README.md, and redraws its plots, from the CSV files beside it."""

from __future__ import annotations

import re

import common
from reporting import decisions, families, figures, own, paper, rivals, unlike

PAGE = common.RESULTS / "README.md"
TABLES = (
    own.TABLES | paper.TABLES | rivals.TABLES | unlike.TABLES | decisions.TABLES | families.TABLES
)


def refreshed(page: str) -> str:
    return re.sub(
        r"<!-- (\w+) -->\n(\|.*\n)*",
        lambda found: f"<!-- {found[1]} -->\n{common.markdown(TABLES[found[1]]())}\n",
        page,
    )


if __name__ == "__main__":
    PAGE.write_text(refreshed(PAGE.read_text()))
    for name, draw in figures.FIGURES.items():
        draw().savefig(common.RESULTS / f"{name}.png", dpi=90)
