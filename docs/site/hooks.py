"""Builds the site from the repository's own pages, so that their links work in both places."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[2]
PAGES = ("*.md", "*.cff", "docs/*.md", "docs/gallery/*.*", "docs/reference/*.md", "results/*.*")


def on_files(files: Any, config: Any) -> None:
    for path in sorted(path for pattern in PAGES for path in ROOT.glob(pattern)):
        name = path.relative_to(ROOT).as_posix()
        files.append(File(name, str(ROOT), config.site_dir, config.use_directory_urls))


def on_page_markdown(markdown: str, **_: Any) -> str:
    return re.sub(r"On the built site, this page .*", "", markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Formulas become MathML, which browsers typeset without a script or a network."""

    def typeset(found: re.Match[str]) -> str:
        display = "block" if found[2] == "[" else "inline"
        formulas = html.unescape(found[3]).split(r"\qquad")
        return found[1] + "".join(convert(formula, display=display) for formula in formulas)

    # A browser would break 3.5e-02 at its minus sign.
    content = re.sub(r"<td>(?=[-\d.e]+</td>)", '<td class="number">', content)
    content = re.sub(r"<td>(?=[^<]{60})", '<td class="sentence">', content)
    return re.sub(r'(class="arithmatex">)\\([(\[])(.*?)\\[)\]]', typeset, content, flags=re.DOTALL)
