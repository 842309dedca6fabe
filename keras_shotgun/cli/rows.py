"""Cuts a text file into rows of cells, whatever its encoding and separator."""

import codecs
import csv
import io
import re
from typing import NamedTuple

_RULE = re.compile(r"(?=.*\|)(?=.*--)[-:| ]+")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Row(NamedTuple):
    line: int
    cells: list[str]


def read_rows(content: bytes, columns: int) -> tuple[str, list[Row]]:
    """The separator, and the rows that are not empty, of a table with at least `columns`."""
    return _split(_without_markdown(_decode(content)), columns)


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


def _split(text: str, columns: int) -> tuple[str, list[Row]]:
    text = text.rstrip("\x1a\0")
    declared = re.match(r'"?sep=(.)"?[,;\s]*?[\r\n]', text, re.IGNORECASE)

    def rows_by(separator: str) -> list[Row]:
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True
        )
        rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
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
            if columns == 1 and separator == "," and len(rows[0].cells) == 1 and not declared:
                break  # one column, with decimal commas
            return separator, rows
    return ";", rows_by(";")
