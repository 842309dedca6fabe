"""Runs the examples in docs/gallery, or those named, and rewrites their pictures and notebook."""

from __future__ import annotations

import json
import re
import sys
from pathlib import Path
from typing import Any

GALLERY = Path(__file__).resolve().parent.parent / "docs" / "gallery"
PAGES = sorted(page.stem for page in GALLERY.glob("*.md") if page.stem != "README")


def pieces(page: Path) -> list[str]:
    """The page's text and its code, in turns."""
    return re.split(r"```python\n(.*?)```", page.read_text(), flags=re.DOTALL)


def run(page: Path) -> dict[str, Any]:
    variables = {"__name__": page.stem}
    exec(compile("".join(pieces(page)[1::2]), page.name, "exec"), variables)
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
    for name in sys.argv[1:] or PAGES:
        figure = run(GALLERY / f"{name}.md")["figure"]
        figure.set_size_inches(6.4, 3.8)
        figure.savefig(GALLERY / f"{name}.png", dpi=90, bbox_inches="tight")
