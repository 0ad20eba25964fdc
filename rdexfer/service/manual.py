"""Renders the manual in docs/ as web pages, so that an alert can link to its runbook entry."""

import re
from collections import Counter
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from rdexfer import clock
from rdexfer.resources import resource_dir
from rdexfer.service.page import NoSuchPage, render

if TYPE_CHECKING:
    from markdown_it.token import Token

IMAGE_TYPES = {".png": "image/png", ".svg": "image/svg+xml"}


class ManualPage(NamedTuple):
    """A page of the manual. `title` is plain text, and `html` is safe to put in a page."""

    title: str
    html: str


def find(name: str) -> Path:
    """Return the manual's page or picture with this name. The name is never used to build a path."""
    for path in resource_dir("docs").glob("*"):
        if path.name == name and path.suffix in (".md", *IMAGE_TYPES):
            return path
    raise NoSuchPage("the manual has no such page; try /docs/runbook.md")


def manual_page(path: Path, side: str) -> str:
    """Return the whole web page for a Markdown file."""
    document = to_html(path.read_text(encoding="utf-8"))
    return render("manual.html", side, now=clock.now(), root="../", document=document)


@lru_cache(maxsize=8)
def to_html(markdown: str) -> ManualPage:
    """Render Markdown, with an anchor on each heading. Raw HTML is escaped, and script links are not made."""
    from markdown_it import MarkdownIt  # here, so that it costs nothing until a page is read

    parser = MarkdownIt("js-default")
    tokens = parser.parse(markdown)
    headings: list[str] = []
    used: Counter[str] = Counter()
    for position, token in enumerate(tokens):
        if token.type == "heading_open":
            headings.append("".join(child.content for child in tokens[position + 1].children or ()))
            anchor = re.sub(r"[^\w -]", "", headings[-1].lower()).replace(" ", "-")  # as GitHub does
            token.attrSet("id", f"{anchor}-{used[anchor]}" if used[anchor] else anchor)
            used[anchor] += 1
        token.attrs.pop("style", None)  # a column's alignment, which the Content-Security-Policy forbids
        _unlink_source_files(token)
    html = parser.renderer.render(tokens, parser.options, {})
    return ManualPage(headings[0] if headings else "Manual", html)


def _unlink_source_files(token: "Token") -> None:
    """Turn links to files outside docs/, which are not served, into plain text."""
    for child in token.children or ():
        if child.type == "link_open" and str(child.attrGet("href")).startswith("../"):
            del child.attrs["href"]
