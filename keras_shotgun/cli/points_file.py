"""Finds the times, coordinates and parameters in a table of points."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from keras_shotgun.basics import files
from keras_shotgun.basics.spreadsheets import clean
from keras_shotgun.cli.cells import looks_numeric, read_numbers
from keras_shotgun.cli.rows import Row, read_rows

_TIME_NAMES = ("t", "time")
_SUMMARY_LABELS = {"total", "totals", "grand total", "sum"}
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
    path: str | Path, dim: int, decimal: str | None = None, parameters: Sequence[str] = ()
) -> PointsFile:
    """Columns named x1, x2, ... are the coordinates; without such names, all but `t` are.

    Args:
        path: A CSV file, with or without a header.
        dim: The number of coordinates.
        decimal: "." or ",", where the file leaves it open.
        parameters: The names of further columns that the file must have.
    """
    try:
        with files.local_copy(path) as local:
            separator, rows = read_rows(local.read_bytes(), dim + len(parameters))
        header, rows = _find_header(rows, dim, parameters)
        if {clean(cell).rstrip(":") for cell in rows[-1].cells} & _SUMMARY_LABELS:
            raise ValueError(f"row {rows[-1].line} is a total, not a point. Remove it.")
        named = [_parameter_column(header, name, parameters) for name in parameters]
        others = ["" if index in named else name for index, name in enumerate(header)]
        time_column, columns = _choose_columns(others, dim)
        wanted = [index for index in (time_column, *named, *columns) if index is not None]
        values = read_numbers(rows, header, wanted, separator, decimal)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None
    cells = pd.DataFrame([(row.cells + [""] * len(header))[: len(header)] for row in rows])
    cells[wanted] = values
    cells.columns, cells.index = header, [row.line for row in rows]
    cells = cells.loc[:, [bool(name) or index in wanted for index, name in enumerate(header)]]
    return PointsFile(
        None if time_column is None else values[:, 0],
        values[:, -dim:],
        cells,
        [header[i] for i in columns],
        {name: values[:, wanted.index(i)] for name, i in zip(parameters, named, strict=True)},
    )


def _find_header(
    rows: list[Row], dim: int, parameters: Sequence[str]
) -> tuple[list[str], list[Row]]:
    """The header is the last row before the numbers. Titles above it are dropped."""
    rows = [
        row
        for row in rows
        if not row.cells[0].startswith("#")
        or any(map(looks_numeric, row.cells[1:]))
        or row is rows[0]
    ]
    for index, row in enumerate(rows):
        if sum(bool(_COORDINATE.fullmatch(clean(cell))) for cell in row.cells) >= dim:
            return _with_data(row.cells, rows[index + 1 :])
    counts = [sum(map(looks_numeric, row.cells)) for row in rows]
    first = next(
        (
            i
            for i, count in enumerate(counts)
            if count and 2 * count >= sum(map(bool, rows[i].cells))
        ),
        None,
    )
    if first is None:
        raise ValueError("there is no row of numbers. Put one point in each row.")
    above = rows[first - 1].cells if first else []
    if sum(map(bool, above)) >= dim and (dim > 1 or len(above) >= counts[first]):
        return above, rows[first:]
    if parameters:
        raise ValueError(
            f"there is no header. Add one that names x1 to x{dim} and {', '.join(parameters)}."
        )
    rows = rows[first:]
    used = [
        i
        for i in range(max(len(row.cells) for row in rows))
        if any(row.cells[i : i + 1] not in ([], [""]) for row in rows)
    ]
    if len(used) != dim:
        raise ValueError(
            f"there are {len(used)} columns and no header, but dim is {dim}. Add a header row "
            f"that names the coordinates x1 to x{dim}, and the time t if there is one."
        )
    if [rows[0].cells[i : i + 1] for i in used] == [[str(n)] for n in range(dim)] and len(rows) > 1:
        raise ValueError(
            f"line {rows[0].line} could be a point or column numbers. Add a header, x1 to x{dim}."
        )
    return [f"x{used.index(i) + 1}" if i in used else "" for i in range(used[-1] + 1)], rows


def _with_data(header: list[str], rows: list[Row]) -> tuple[list[str], list[Row]]:
    if not rows:
        raise ValueError("there is a header but no row of numbers. Put one point in each row.")
    return header, [row for row in rows if row.cells != header]


def _coordinate_number(name: str) -> int | None:
    found = _COORDINATE.fullmatch(clean(name).lstrip("# "))
    return int(found[1]) if found else None


def _parameter_column(header: list[str], name: str, parameters: Sequence[str]) -> int:
    """Letter case counts only where it tells the name from another parameter, or from the time."""
    rivals = {*_TIME_NAMES, *(clean(other) for other in parameters if other != name)}
    found = [i for i, cell in enumerate(header) if clean(cell).lstrip("# ") == clean(name)]
    if clean(name) in rivals:
        found = [i for i in found if name in header[i]]
    if len(found) != 1:
        raise ValueError(
            f"the parameter {name!r} needs one column of that name; there are {len(found)}."
        )
    return found[0]


def _choose_columns(header: list[str], dim: int) -> tuple[int | None, list[int]]:
    names = [clean(name).lstrip("# ") for name in header]
    times = [i for i, name in enumerate(names) if re.split(r"[ _(\[]", name)[0] in _TIME_NAMES]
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
