"""Finds the times, coordinates and parameters in a table of points."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from keras_shotgun.basics import files
from keras_shotgun.basics.spreadsheets import clean
from keras_shotgun.cli.cells import looks_numeric, read_numbers
from keras_shotgun.cli.rows import Row, note_skipped, read_rows

_TIME_NAMES = ("t", "time")
_SUMMARY_LABELS = {"total", "totals", "grand total", "sum"}
# What spreadsheets and statistics packages write for a value that is missing.
_MISSING = re.compile(r"#[a-z/0]+[!?]|#?n/?a|null|none|-+")
_COORDINATE = re.compile(r"x[ _\[(-]?(\d+)[\])]?")


class PointsFile(NamedTuple):
    """`t` is None without a time column. `cells` is the whole table, indexed by line."""

    t: np.ndarray | None
    x: np.ndarray
    cells: pd.DataFrame
    coordinates: list[str]
    parameters: dict[str, np.ndarray]

    @property
    def by_position(self) -> bool:
        """Whether the coordinates were taken in the file's order, for want of numbered names."""
        return _coordinate_number(self.coordinates[0]) is None


def read_points(
    path: str | Path,
    dim: int,
    decimal: str | None = None,
    parameters: Sequence[str] = (),
    encoding: str | None = None,
) -> PointsFile:
    """Columns named x1, x2, ... are the coordinates; without such names, all but `t` are.

    Every row below the header is a point, or else the file is refused.

    Args:
        path: A CSV file, with or without a header.
        dim: The number of coordinates.
        decimal: "." or ",", where the file leaves it open.
        parameters: The names of further columns that the file must have.
        encoding: That of the text, unless it is Unicode.
    """
    try:
        with files.local_copy(path) as local:
            separator, rows = read_rows(local.read_bytes(), dim + len(parameters), encoding)
        header, rows = _find_header(rows, dim, parameters)
        if {clean(cell).rstrip(":") for cell in rows[-1].cells} & _SUMMARY_LABELS:
            raise ValueError(f"row {rows[-1].line} is a total, not a point. Remove it.")
        named = [_parameter_column(header, name, parameters) for name in parameters]
        others = ["" if index in named else name for index, name in enumerate(header)]
        time_column, columns = _choose_columns(others, dim)
        wanted = [index for index in (time_column, *named, *columns) if index is not None]
        values = read_numbers(rows, header, wanted, separator, decimal)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    cells = pd.DataFrame([row.cells + [""] * (len(header) - len(row.cells)) for row in rows])
    is_used = [bool(name) or any(cells[index]) for index, name in enumerate(header)]
    cells[wanted] = values
    cells.columns, cells.index = header, [row.line for row in rows]
    return PointsFile(
        None if time_column is None else values[:, 0],
        values[:, -dim:],
        cells.loc[:, is_used],
        [header[i].strip() for i in columns],
        {name: values[:, wanted.index(i)] for name, i in zip(parameters, named, strict=True)},
    )


def _find_header(
    rows: list[Row], dim: int, parameters: Sequence[str]
) -> tuple[list[str], list[Row]]:
    """The header names x1, x2, ..., or else is the last row before the numbers."""
    names = (sum(_coordinate_number(cell) is not None for cell in row.cells) for row in rows)
    place = next((index for index, count in enumerate(names) if count >= dim), None)
    if place is not None:
        header, titles, points = rows[place].cells, rows[:place], rows[place + 1 :]
        doubtful = [row for row in titles if _numbers_in(row) >= max(dim, row.width)]
    else:
        first = next((index for index, row in enumerate(rows) if _is_numbers(row)), len(rows))
        titles, points = rows[:first], rows[first:]
        above = titles[-1] if titles else Row(0, [])
        if (
            points
            and above.width >= dim
            and (dim > 1 or len(above.cells) >= _numbers_in(points[0]))
        ):
            header = titles.pop().cells
            _refuse_missing_values(above)
        else:
            header = _implied_header(points, dim, parameters)
        # Without numbered names, a title as wide as the table may be the header of a faulty row.
        doubtful = [
            row
            for row in titles[-1:]
            if row.width >= dim and row.line + 1 == rows[len(titles)].line
        ]
    if not points:
        raise ValueError("there is no row of numbers. Put one point in each row.")
    if doubtful:
        raise ValueError(
            f"row {doubtful[0].line} is no plain title, so the table may begin there or in row "
            f"{rows[len(titles)].line}. Begin the file with a header, x1 to x{dim}."
        )
    if titles:
        note_skipped([row.line for row in titles], "above the table")
    return header, points


def _numbers_in(row: Row) -> int:
    return sum(map(looks_numeric, row.cells))


def _is_numbers(row: Row) -> bool:
    return 2 * _numbers_in(row) >= row.width


def _refuse_missing_values(header: Row) -> None:
    for column, cell in enumerate(header.cells, start=1):
        if _MISSING.fullmatch(clean(cell)):
            raise ValueError(
                f"row {header.line}, column {column}: {cell!r} is neither a name nor a number."
            )


def _implied_header(rows: list[Row], dim: int, parameters: Sequence[str]) -> list[str]:
    """Returns x1, x2, ... for the columns of a table that has no header."""
    if not rows:
        return []
    if parameters:
        raise ValueError(
            f"there is no header. Add one that names x1 to x{dim} and {', '.join(parameters)}."
        )
    used = sorted({i for row in rows for i, cell in enumerate(row.cells) if cell.strip()})
    if len(used) != dim:
        raise ValueError(
            f"there are {len(used)} columns and no header, but dim is {dim}. Add a header row "
            f"that names the coordinates x1 to x{dim}, and the time t if there is one."
        )
    if [rows[0].cells[i : i + 1] for i in used] == [[str(n)] for n in range(dim)] and len(rows) > 1:
        raise ValueError(
            f"line {rows[0].line} could be a point or column numbers. Add a header, x1 to x{dim}."
        )
    return [f"x{used.index(i) + 1}" if i in used else "" for i in range(used[-1] + 1)]


def _coordinate_number(name: str) -> int | None:
    found = _COORDINATE.fullmatch(clean(name).lstrip("# "))
    return int(found[1]) if found else None


def _parameter_column(header: list[str], name: str, parameters: Sequence[str]) -> int:
    """Letter case counts only where it tells the name from another parameter, or from the time."""
    other_names = {*_TIME_NAMES, *(clean(other) for other in parameters if other != name)}
    found = [i for i, cell in enumerate(header) if clean(cell).lstrip("# ") == clean(name)]
    if clean(name) in other_names:
        found = [i for i in found if name in header[i]]
    if len(found) != 1:
        raise ValueError(
            f"the parameter {name!r} needs one column of that name; there are {len(found)}."
        )
    return found[0]


def _choose_columns(header: list[str], dim: int) -> tuple[int | None, list[int]]:
    """Returns the number of the time's column, if there is one, and those of the coordinates."""
    names = [clean(name).lstrip("# ") for name in header]
    times = [i for i, name in enumerate(names) if name in _TIME_NAMES]
    alike = [i for i, name in enumerate(names) if re.split(r"[- _(\[]", name)[0] in _TIME_NAMES]
    if alike and not times:  # it may be the time that is left, or be counted in other units
        raise ValueError(
            f"the column {header[alike[0]]!r} may or may not be the time t, counted from the start "
            "in the units of the horizon. If it is, call it t; if not, rename it or add a column t."
        )
    if len(times) > 1:
        raise ValueError("two columns are named as the time. Keep one, called t.")
    numbered = sorted(
        (n, i) for i, name in enumerate(header) if (n := _coordinate_number(name)) is not None
    )
    if numbered:
        numbers, columns = [number for number, _ in numbered], [i for _, i in numbered]
        if numbers not in (list(range(dim)), list(range(1, dim + 1))):
            shown = ", ".join(header[i] for i in columns[:12])
            raise ValueError(
                f"dim is {dim}, so the header needs x1 to x{dim} once each; it has {shown}."
            )
    else:
        columns = [i for i, name in enumerate(names) if name and i not in times]
        if len(columns) != dim:
            raise ValueError(
                f"dim is {dim}, but the header has {len(columns)} columns besides the time. Name "
                f"the coordinates x1 to x{dim}, and other columns are passed through."
            )
    return times[0] if times else None, columns
