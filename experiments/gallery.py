"""Runs the examples in docs/gallery, or those named, and rewrites what they draw and print."""

from __future__ import annotations

import functools
import io
import json
import re
import sys
from pathlib import Path
from typing import Any

import common

GALLERY = Path(__file__).resolve().parent.parent / "docs" / "gallery"
PAGES = sorted(page.stem for page in GALLERY.glob("*.md") if page.stem != "README")


def pieces(page: Path) -> list[str]:
    """The page's text and its code, in turns, without what the code has printed."""
    pattern = r"```python\n(.*?)```(?:\n\n```text\n.*?```)?"
    return re.split(pattern, page.read_text(), flags=re.DOTALL)


def run(page: Path) -> dict[str, Any]:
    """The page's variables, and under "printed" what each block of its code has printed."""
    variables: dict[str, Any] = {"__name__": page.stem, "printed": []}
    for code in pieces(page)[1::2]:
        variables["print"] = functools.partial(print, file=(text := io.StringIO()))
        exec(compile(code, page.name, "exec"), variables)
        variables["printed"].append(text.getvalue())
    return variables


def refresh(page: Path) -> dict[str, Any]:
    """Runs the page, and writes under each block of code what it printed."""
    variables, parts = run(page), pieces(page)
    for index, text in enumerate(variables["printed"]):
        shown = f"\n\n```text\n{text}```" * bool(text)
        parts[2 * index + 1] = f"```python\n{parts[2 * index + 1]}```{shown}"
    page.write_text("".join(parts))
    return variables


def notebook(name: str) -> str:
    code = {"cell_type": "code", "execution_count": None, "outputs": []}
    cells = [
        (code if index % 2 else {"cell_type": "markdown"})
        | {"metadata": {}, "source": re.sub(r"!\[.*|This page\s.*", "", text).strip()}
        for index, text in enumerate(pieces(GALLERY / f"{name}.md"))
    ]
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    content = {"cells": cells, "metadata": kernel, "nbformat": 4, "nbformat_minor": 4}
    return json.dumps(content, indent=1) + "\n"


if __name__ == "__main__":
    (GALLERY / "basket.ipynb").write_text(notebook("basket"))
    if not sys.argv[1:]:
        refresh(GALLERY.parent / "first-steps.md")
        index, facts = GALLERY / "README.md", "; ".join(common.provenance().values())
        note = f"\n*Printed by `python experiments/gallery.py`, with {facts}.*\n"
        index.write_text(index.read_text().partition("\n*Printed by")[0] + note)
    for name in sys.argv[1:] or PAGES:
        figure = refresh(GALLERY / f"{name}.md")["figure"]
        figure.set_size_inches(6.4, 3.8)
        figure.savefig(GALLERY / f"{name}.png", dpi=90, bbox_inches="tight")
