"""A story as text for a terminal."""

from collections.abc import Iterable, Iterator

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from pensionjax.analysis.content import Bars, Listing, Story, printable

_BAR = 14


def table(listing: Listing) -> Table:
    """`listing`, with its numbers aligned."""
    shown = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, header_style="dim")
    for index, heading in enumerate(listing.header):
        justify = "left" if index < listing.text_columns else "right"
        shown.add_column(Text(printable(heading)), justify=justify, overflow="fold")
    for row in listing.rows:
        shown.add_row(*(Text(printable(cell)) for cell in row))
    return shown


def _with_bars(listing: Listing, chart: Bars) -> Listing:
    """`listing`, with a bar beside each row that `chart` has."""
    longest = max(map(abs, chart.values.values()))
    bars = [
        ("█" * round(_BAR * abs(chart.values.get(row[0], 0)) / longest)).ljust(_BAR, "\u00b7") for row in listing.rows
    ]
    rows = [[*row, bar] for row, bar in zip(listing.rows, bars, strict=True)]
    return Listing([*listing.header, ""], rows, listing.text_columns)


def _blocks(story: Story, bars: bool) -> Iterator[RenderableType]:
    yield from (Text(printable(story.title), style="bold"), Text(printable(story.answer)))
    yield from (Text(printable(f"Warning: {text}"), style="yellow") for text in story.warnings)
    if story.facts:
        facts = Table.grid(padding=(0, 3))
        for label, value, note in story.facts:
            facts.add_row(Text(printable(label)), Text(value, style="bold cyan"), Text(printable(note), style="dim"))
        yield from ("", facts)
    for section in story.sections:
        if section.listing and section.heading != "Assumptions":
            yield from ("", Text(printable(section.heading), style="bold"))
            if section.text:
                yield Text(printable(section.text), style="dim")
            ranked = next((chart for chart in section.charts if bars and isinstance(chart, Bars)), None)
            yield table(_with_bars(section.listing, ranked) if ranked else section.listing)


def summary(story: Story, bars: bool = False) -> RenderableType:
    """The answer and the tables, with their `bars` if asked. The assumptions are left to the config."""
    return Group(*_blocks(story, bars))


def definitions(heading: str, entries: Iterable[tuple[str, str, str]]) -> RenderableType:
    """Terms, each with its meaning and its small print."""
    grid = Table.grid(padding=(0, 2))
    grid.add_column(style="cyan", no_wrap=True)
    for term, meaning, details in entries:
        grid.add_row(Text(term), Text.assemble(meaning, "\n", (details, "dim")))
    return Group(Text(heading, style="bold"), grid, "")
