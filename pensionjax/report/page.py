"""A story as one HTML page that needs no other file, no network and no script."""

import base64
import html
from collections.abc import Mapping
from importlib import resources
from typing import Any

from pensionjax.analysis.content import Chart, Listing, Section, Story, printable

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _text(text: str) -> str:
    return html.escape(printable(text))


def _tag(name: str, inner: str, **attributes: str) -> str:
    written = "".join(f' {key.rstrip("_")}="{_text(value)}"' for key, value in attributes.items() if value)
    return f"<{name}{written}>{inner}</{name}>"


def _figure(chart: Chart) -> str:
    from pensionjax.report.charts import svg

    data = base64.b64encode(svg(chart)).decode()
    image = f'<img alt="Chart: {_text(chart.title)}" src="data:image/svg+xml;base64,{data}">'
    return _tag("figure", _tag("figcaption", _text(chart.title)) + image)


def _table(listing: Listing) -> str:
    def row(cells: Any, name: str) -> str:
        kinds = ["words"] * listing.text_columns + ["figure"] * len(cells)
        return _tag(
            "tr", "".join(_tag(name, _text(cell), class_=kind) for cell, kind in zip(cells, kinds, strict=False))
        )

    def subheading(text: str) -> str:
        return _tag("tr", _tag("th", _text(text), colspan=str(len(listing.header))))

    body = "\n".join(row(cells, "td") if len(cells) > 1 else subheading(cells[0]) for cells in listing.rows)
    return _tag("div", _tag("table", _tag("thead", row(listing.header, "th")) + _tag("tbody", body)), class_="table")


def _anchor(section: Section) -> str:
    return section.heading.lower().replace(" ", "-")


def _section(section: Section) -> str:
    figures = _tag("div", "\n".join(map(_figure, section.charts)), class_="figures") if section.charts else ""
    table = _table(section.listing) if section.listing else ""
    inner = [_tag("h2", _text(section.heading)), _tag("p", _text(section.text)), figures, table]
    abreast = len(section.charts) == 1 and section.listing
    return _tag("section", "\n".join(inner), id=_anchor(section), class_="abreast" if abreast else "")


def page(story: Story, about: Mapping[str, Any]) -> str:
    """The page. `about` is the result's provenance, as a manifest holds it."""
    style = resources.files("pensionjax.report").joinpath("report.css").read_text("utf-8")
    facts = "\n".join(
        _tag("div", _tag("dt", _text(label)) + _tag("dd", _text(value)) + _tag("dd", _text(note), class_="note"))
        for label, value, note in story.facts
    )
    links = "".join(_tag("a", _text(section.heading), href=f"#{_anchor(section)}") for section in story.sections)
    sections = "\n".join(map(_section, story.sections))
    warnings = "".join(_tag("p", _text(f"Warning: {text}"), class_="warning") + "\n" for text in story.warnings)
    versions = ", ".join(f"{name} {version}" for name, version in about["versions"].items())
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{_text(story.title)}</title>
<style>
{style}</style>
</head>
<body>
<header>
<h1>{_text(story.title)}</h1>
<p class="answer">{_text(story.answer)}</p>
{warnings}</header>
<main>
{_tag("dl", facts, class_="facts") if facts else ""}
<nav aria-label="Sections">{links}</nav>
{sections}
</main>
<footer>Computed on {_text(about["created"][:10])} with {_text(versions)}.</footer>
</body>
</html>
"""
