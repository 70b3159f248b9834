"""The manual's pages: their examples, links and anchors."""

import functools
import itertools
import re
from pathlib import Path
from typing import NamedTuple

from markdown_it import MarkdownIt

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


class Example(NamedTuple):
    """`file` is the name that its first line gives it, as in `# ridge.py`."""

    line: int
    language: str
    runs: bool
    text: str
    file: str | None


@functools.cache
def _tokens(page):
    return MarkdownIt().enable("table").parse(page.read_text(encoding="utf-8"))


def examples(page):
    found = []
    for token in _tokens(page):
        if token.type == "fence":
            language, *marks = token.info.split() or ["text"]
            assert marks in ([], ["no-run"]), f"{page.name}: unknown mark {marks}"
            named = re.match(r"# ([\w-]+\.\w+)\n", token.content)
            found.append(Example(token.map[0] + 1, language, not marks, token.content, named and named[1]))
    return found


def anchors(page):
    """As GitHub makes them."""
    tokens, found = _tokens(page), set()
    for opening, heading in itertools.pairwise(tokens):
        if opening.type == "heading_open":
            text = "".join(child.content for child in heading.children)
            slug = re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-")
            found.add(next(name for n in range(len(found) + 1) if (name := f"{slug}-{n}" if n else slug) not in found))
    return found


def broken_links(page):
    children = [child for token in _tokens(page) for child in token.children or ()]
    links = [link for child in children if (link := child.attrs.get("href") or child.attrs.get("src"))]
    broken = []
    for link in links:
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not re.match(r"\w+:", link) and (not target.exists() or (anchor and anchor not in anchors(target))):
            broken.append(link)
    return broken
