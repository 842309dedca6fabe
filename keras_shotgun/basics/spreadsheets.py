"""Text in the cells of a table, and what makes it safe to open in a spreadsheet."""

import re
import unicodedata

import pandas as pd

PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?")


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Quotes text that a spreadsheet would run as a formula."""

    def quoted(cell: object) -> object:
        risky = isinstance(cell, str) and cell[:1] in tuple("=+-@\t\r") and not is_plain(cell)
        return f"'{cell}" if risky else cell

    return table.map(quoted).rename(columns=quoted)


def clean(cell: str) -> str:
    """Returns a cell in lower case, without the marks and spaces that spreadsheets add."""
    return (
        unicodedata.normalize("NFKC", cell).replace("\u2212", "-").strip("\ufeff\u200b' \t").lower()
    )


def is_plain(cell: str) -> bool:
    """Returns whether a cell holds a number as Python would write it."""
    return bool(PLAIN.fullmatch(clean(cell)))
