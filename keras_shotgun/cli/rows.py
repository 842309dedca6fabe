"""Reads a text file as rows of cells, each exactly as it was written."""

import io
import json
import re
import sys
from typing import NamedTuple

import pandas as pd

from keras_shotgun.basics.spreadsheets import is_plain

# The comma comes last, because beside another separator it is a decimal mark.
_SEPARATORS = "\t;|,"
_SPACES = r"\s+"
_MARKDOWN_RULE = re.compile(r"(?=.*\|)(?=.*--)[-:| ]+")


class Row(NamedTuple):
    """`line` counts from 1, as a spreadsheet does. Empty cells at the end are left out."""

    line: int
    cells: list[str]

    @property
    def width(self) -> int:
        return sum(bool(cell.strip()) for cell in self.cells)


def read_rows(content: bytes, columns: int, encoding: str | None) -> tuple[str, list[Row]]:
    """Returns the separator and the rows that are not empty. The table has at least `columns`."""
    lines = _without_markdown(_decoded(content, encoding))
    separator = _separator([line for line in lines if line.strip()], columns)
    width = 1 + max(len(re.findall(separator.replace("|", r"\|"), line)) for line in lines)
    try:
        table = pd.read_csv(
            io.StringIO("\n".join(lines) + "\n"),
            sep=separator,
            names=range(width),
            index_col=False,
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
        )
    except pd.errors.ParserError as error:
        raise ValueError(f"a quotation mark is not closed ({str(error).strip()}).") from None
    rows = [Row(line, _trimmed(cells)) for line, cells in enumerate(table.values.tolist(), 1)]
    _refuse_swallowed_rows(rows, separator, columns)
    return separator, [row for row in rows if row.cells]


def _decoded(content: bytes, encoding: str | None) -> str:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError("this is a workbook or an archive, not text. Save the table as CSV.")
    encoding = encoding or json.detect_encoding(content)  # which of the forms of Unicode
    try:
        return content.decode(encoding)
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not the name of an encoding.") from None
    except UnicodeDecodeError as error:
        raise ValueError(
            f"the text is not {error.encoding.upper()}, from byte {error.start} on. Save it as "
            "CSV UTF-8, or name its encoding, as in --encoding cp1252."
        ) from None


def _without_markdown(text: str) -> list[str]:
    """Returns the lines, with a fence, what surrounds it, and a table's rule left empty."""
    lines = re.split(r"\r\n|\r|\n", text.rstrip("\x1a\0"))
    fences = [i for i, line in enumerate(lines) if line.lstrip().startswith(("```", "~~~"))]
    if len(fences) not in (0, 2):
        raise ValueError("it needs one fenced block, or none. Keep the one that holds the points.")
    first, last = fences or (-1, len(lines))
    if dropped := [
        i + 1 for i, line in enumerate(lines) if line.strip() and not first <= i <= last
    ]:
        note_skipped(dropped, "outside the fenced block")
    lines = [line if first < i < last else "" for i, line in enumerate(lines)]
    if any(_MARKDOWN_RULE.fullmatch(line) for line in lines):
        bare = (re.sub(r" *\| *", "|", line).strip().removeprefix("|") for line in lines)
        return ["" if _MARKDOWN_RULE.fullmatch(line) else line for line in bare]
    return lines


def note_skipped(lines: list[int], why: str) -> None:
    """Tells the user which lines of the file were left out, and why."""
    print(f"Skipping line {', '.join(map(str, lines))}: {why}.", file=sys.stderr)


def _separator(lines: list[str], columns: int) -> str:
    """Returns the first that divides most lines, or half of them and the last."""
    bare = [re.sub(r'"[^"]*"', "_", line).strip(" ") for line in lines]
    for separator in (*_SEPARATORS, " "):
        divided = [separator in line for line in bare]
        if divided and 2 * sum(divided) + divided[-1] > len(divided):
            if columns == 1 and separator == "," and not divided[0]:
                break  # one column, with decimal commas
            return _SPACES if separator == " " else separator
    return ";"


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1].strip():
        cells.pop()
    return cells


def _refuse_swallowed_rows(rows: list[Row], separator: str, columns: int) -> None:
    """Between two stray quotation marks, whole rows would become the text of one cell."""
    for row in rows:
        for line in (line for cell in row.cells for line in cell.split("\n")[1:]):
            parts = line.split(None if separator == _SPACES else separator)
            if len(parts) >= len(row.cells) and sum(map(is_plain, parts)) >= columns:
                raise ValueError(
                    f"row {row.line} has a quotation mark that is closed only in a later row."
                )
