"""Numbers as spreadsheets write them."""

import math
import re

import numpy as np

from keras_shotgun.basics.spreadsheets import PLAIN, clean, is_plain
from keras_shotgun.cli.rows import Row

_ACCOUNTING = re.compile(r"\( *([\d.,][^()]*?) *\)|([\d.,].*?) *-")


def _signed(cell: str) -> str:
    """The cleaned cell, with an accountant's (3.5) or 3.5- written as -3.5."""
    found = _ACCOUNTING.fullmatch(text := clean(cell))
    return f"-{found[1] or found[2]}" if found else text


def looks_numeric(cell: str) -> bool:
    """Returns whether a cell is a number, with any kind of separators."""
    return is_plain(re.sub(r"[,.' ]", "", _signed(cell))) or clean(cell) in ("nan", "inf", "-inf")


def read_numbers(
    rows: list[Row], header: list[str], wanted: list[int], separator: str, decimal: str | None
) -> np.ndarray:
    """Returns the numbers in the `wanted` columns.

    A cell that could be read in two ways is refused.
    """

    def place(row: Row, column: int) -> str:
        return f"row {row.line}, column {column + 1} ({header[column]})"

    cells = []
    for row in rows:
        if len(row.cells) > len(header):
            raise ValueError(
                f"row {row.line} has {len(row.cells)} cells and the header {len(header)}. If the "
                "numbers have decimal commas, save the file with semicolons."
            )
        cells += [(row, i, _signed(row.cells[i]) if i < len(row.cells) else "") for i in wanted]

    marks = {decimal} if decimal else {_decimal_mark(text) for *_, text in cells} - {None}
    if not marks and separator == "," and not any("," in text for *_, text in cells):
        marks = {"."}
    values = []
    for row, column, text in cells:
        readings = {_parse(text, mark) for mark in marks or ".,"} - {None}
        if len(readings) == 2 and not marks and "," not in text and separator != ";":
            readings = {_parse(text, ".")}
        if len(readings) != 1:
            original = row.cells[column] if column < len(row.cells) else ""
            if readings:
                problem = f'{original!r} is ambiguous. Pass --decimal "." or --decimal ","'
            else:
                problem = f"{original!r} is not a finite number" if text else "the cell is empty"
            raise ValueError(f"{place(row, column)}: {problem}.")
        values.append(readings.pop())
    return np.array(values, float).reshape(len(rows), len(wanted))


def _decimal_mark(text: str) -> str | None:
    """The decimal mark that a number proves, if it can be read in only one way."""
    fits = [mark for mark in ".," if _parse(text, mark) is not None]
    return fits[0] if len(fits) == 1 else None


def _parse(text: str, decimal: str | None) -> float | None:
    grouping = "[,' ]" if decimal == "." else "[.' ]"
    whole, mark, fraction = text.partition(decimal or ".")
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}({grouping}\d{{3}})+", whole):
        whole = re.sub(grouping, "", whole)
    elif "." in whole:
        return None
    plain = f"{whole}.{fraction}" if mark else whole
    return float(plain) if PLAIN.fullmatch(plain) and math.isfinite(float(plain)) else None
