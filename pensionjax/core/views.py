"""A view is a title and a few tables of text. It is written as plain text for the prompt, or as HTML for a notebook."""

import html
from collections.abc import Iterator, Sequence
from typing import NamedTuple

_WIDTH = 100  # characters, beyond which plain text leaves out a last column of remarks


class Listing(NamedTuple):
    """A table of text. The first `text_columns` are words, and the rest are numbers.

    On a page, a row of one cell is a subheading.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int = 1


class View(NamedTuple):
    """How something shows: a title, and then tables and sentences. A table whose header is empty shows none."""

    title: str
    blocks: Sequence[Listing | str]


def printable(text: str) -> str:
    """A user's text without the control characters that would command a terminal or break a figure."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def shortened(text: str, length: int) -> str:
    """`text` made printable, and cut to `length` characters."""
    return printable(text if len(text) <= length else text[: length - 1] + "…")


def _with_content(view: View) -> list[Listing | str]:
    return [block for block in view.blocks if (block.rows if isinstance(block, Listing) else block)]


def _lines(listing: Listing) -> Iterator[str]:
    rows = [row for row in (listing.header, *listing.rows) if row]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    if listing.text_columns >= len(widths) > 2 and sum(width + 2 for width in widths) > _WIDTH:
        rows, widths = [row[:-1] for row in rows], widths[:-1]
    for row in rows:
        cells = map(printable, row)
        yield "  ".join(
            cell.ljust(width) if column < listing.text_columns else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(cells, widths, strict=True))
        )


def as_text(view: View) -> str:
    """`view` in aligned columns."""
    blocks = [_lines(block) if isinstance(block, Listing) else [printable(block)] for block in _with_content(view)]
    body = "\n\n".join("\n".join(f"  {line}".rstrip() for line in lines) for lines in blocks)
    return f"{printable(view.title)}\n{body}".rstrip()


def _escaped(text: str) -> str:
    return html.escape(printable(text))


def _table(listing: Listing) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        sides = ("left" if column < listing.text_columns else "right" for column in range(len(cells)))
        pairs = zip(cells, sides, strict=True)
        return "".join(f'<{tag} style="text-align: {side}">{_escaped(cell)}</{tag}>' for cell, side in pairs)

    head = f"<thead><tr>{row(listing.header, 'th')}</tr></thead>" if listing.header else ""
    body = "\n".join(f"<tr>{row(cells, 'td')}</tr>" for cells in listing.rows)
    return f'<table class="dataframe">{head}<tbody>\n{body}\n</tbody></table>'


def as_html(view: View) -> str:
    """`view` as a fragment that takes the notebook's own style for tables, and in which `$` starts no formula."""
    blocks = [
        _table(block) if isinstance(block, Listing) else f"<p>{_escaped(block)}</p>" for block in _with_content(view)
    ]
    title = f"<p><strong>{_escaped(view.title)}</strong></p>"
    return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', title, *blocks, "</div>"])
