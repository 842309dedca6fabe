"""Reads a table of points as spreadsheets write it."""

from __future__ import annotations

import codecs
import csv
import io
import math
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from keras_shotgun.basics import files

_TIME_NAMES = ("t", "time")
_SUMMARY_LABELS = {"total", "totals", "grand total", "sum"}
_COORDINATE = re.compile(r"x[ _\[(-]?(\d+)[\])]?")
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?")
_RULE = re.compile(r"(?=.*\|)(?=.*--)[-:| ]+")
_ACCOUNTING = re.compile(r"\( *([\d.,][^()]*?) *\)|([\d.,].*?) *-")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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


class _Row(NamedTuple):
    line: int
    cells: list[str]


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
            separator, rows = _split(
                _without_markdown(_decode(local.read_bytes())), dim + len(parameters)
            )
        header, rows = _find_header(rows, dim, parameters)
        if {_clean(cell).rstrip(":") for cell in rows[-1].cells} & _SUMMARY_LABELS:
            raise ValueError(f"row {rows[-1].line} is a total, not a point. Remove it.")
        named = [_parameter_column(header, name, parameters) for name in parameters]
        others = ["" if index in named else name for index, name in enumerate(header)]
        time_column, columns = _choose_columns(others, dim)
        wanted = [index for index in (time_column, *named, *columns) if index is not None]
        values = _numbers(rows, header, wanted, separator, decimal)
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


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Quotes text that a spreadsheet would run as a formula."""

    def quoted(cell: object) -> object:
        risky = isinstance(cell, str) and cell[:1] in tuple("=+-@\t\r") and not _is_plain(cell)
        return f"'{cell}" if risky else cell

    return table.map(quoted).rename(columns=quoted)


def _decode(content: bytes) -> str:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError("this is a workbook or an archive, not text. Save the table as CSV.")
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding)
    if content.count(0) > len(content) // 4:
        return content.decode(
            "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
        )
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        # Only labels can differ between code pages: the digits are the same in all of them.
        return content.decode("cp1252", errors="replace")


def _without_markdown(text: str) -> str:
    """Blanks what surrounds a fenced table, and the bars and rule of a Markdown one."""
    lines = re.split(r"\r\n|\r|\n", text)
    fences = [i for i, line in enumerate(lines) if line.lstrip().startswith(("```", "~~~"))]
    if len(fences) > 2:
        raise ValueError("there are several fenced blocks. Keep the one that holds the points.")
    if len(fences) == 2:
        lines = [line if fences[0] < i < fences[1] else "" for i, line in enumerate(lines)]
    elif fences:
        lines[fences[0]] = ""
    if any(_RULE.fullmatch(line) for line in lines):
        lines = [
            "" if _RULE.fullmatch(line) else re.sub(r"^\s*\||\|\s*$", "", line) for line in lines
        ]
    return "\n".join(lines)


def _split(text: str, dim: int) -> tuple[str, list[_Row]]:
    """The separator, and the rows that are not empty."""
    text = text.rstrip("\x1a\0")
    declared = re.match(r'"?sep=(.)"?[,;\s]*?[\r\n]', text, re.IGNORECASE)

    def rows_by(separator: str) -> list[_Row]:
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True
        )
        rows = [_Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        return [row for row in rows[bool(declared) :] if any(row.cells)]

    # The comma comes late, because beside another separator it is a decimal mark.
    for separator in declared.group(1) if declared else "\t;|, ":
        rows = rows_by(separator)
        split = [len(row.cells) > 1 for row in rows]
        if (
            declared
            or (split and split[-1] and 2 * sum(split) >= len(split))
            or sum(split) > len(split) / 2
        ):
            if dim == 1 and separator == "," and len(rows[0].cells) == 1 and not declared:
                break  # one column, with decimal commas
            return separator, rows
    return ";", rows_by(";")


def _clean(cell: str) -> str:
    return (
        unicodedata.normalize("NFKC", cell).replace("\u2212", "-").strip("\ufeff\u200b' ").lower()
    )


def _signed(cell: str) -> str:
    """The cleaned cell, with an accountant's (3.5) or 3.5- written as -3.5."""
    found = _ACCOUNTING.fullmatch(text := _clean(cell))
    return f"-{found[1] or found[2]}" if found else text


def _is_plain(cell: str) -> bool:
    return bool(_PLAIN.fullmatch(_clean(cell)))


def _looks_numeric(cell: str) -> bool:
    return _is_plain(re.sub(r"[,.' ]", "", _signed(cell))) or _clean(cell) in ("nan", "inf", "-inf")


def _find_header(
    rows: list[_Row], dim: int, parameters: Sequence[str]
) -> tuple[list[str], list[_Row]]:
    """The header is the last row before the numbers. Titles above it are dropped."""
    rows = [
        row
        for row in rows
        if not row.cells[0].startswith("#")
        or any(map(_looks_numeric, row.cells[1:]))
        or row is rows[0]
    ]
    for index, row in enumerate(rows):
        if sum(bool(_COORDINATE.fullmatch(_clean(cell))) for cell in row.cells) >= dim:
            return _with_data(row.cells, rows[index + 1 :])
    counts = [sum(map(_looks_numeric, row.cells)) for row in rows]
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


def _with_data(header: list[str], rows: list[_Row]) -> tuple[list[str], list[_Row]]:
    if not rows:
        raise ValueError("there is a header but no row of numbers. Put one point in each row.")
    return header, [row for row in rows if row.cells != header]


def _coordinate_number(name: str) -> int | None:
    found = _COORDINATE.fullmatch(_clean(name).lstrip("# "))
    return int(found[1]) if found else None


def _parameter_column(header: list[str], name: str, parameters: Sequence[str]) -> int:
    """Letter case counts only where it tells the name from another parameter, or from the time."""
    rivals = {*_TIME_NAMES, *(_clean(other) for other in parameters if other != name)}
    found = [i for i, cell in enumerate(header) if _clean(cell).lstrip("# ") == _clean(name)]
    if _clean(name) in rivals:
        found = [i for i in found if name in header[i]]
    if len(found) != 1:
        raise ValueError(
            f"the parameter {name!r} needs one column of that name; there are {len(found)}."
        )
    return found[0]


def _choose_columns(header: list[str], dim: int) -> tuple[int | None, list[int]]:
    names = [_clean(name).lstrip("# ") for name in header]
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


def _numbers(
    rows: list[_Row], header: list[str], wanted: list[int], separator: str, decimal: str | None
) -> np.ndarray:
    def place(row: _Row, column: int) -> str:
        return f"row {row.line}, column {column + 1} ({header[column]})"

    cells = []
    for row in rows:
        if any(row.cells[len(header) :]):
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
    return float(plain) if _PLAIN.fullmatch(plain) and math.isfinite(float(plain)) else None
