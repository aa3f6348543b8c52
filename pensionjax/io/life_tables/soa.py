"""The Society of Actuaries' tables, as XTbML and as exported to CSV or a workbook."""

import dataclasses
import functools
import itertools
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError, fromstring

import numpy as np

from pensionjax.core.errors import InputError
from pensionjax.io.life_tables.columns import read_column
from pensionjax.io.life_tables.contents import Request
from pensionjax.io.life_tables.rates import Column, by_single_years, joined
from pensionjax.io.life_tables.select import ULTIMATE_NOTE, Select, selected
from pensionjax.io.records import Record
from pensionjax.io.tables.cells import Cell, as_text, clean, divided, name_of, parse_number
from pensionjax.io.tables.choices import Candidate
from pensionjax.io.tables.labels import period_of, sex_in
from pensionjax.io.tables.table import Table

# The SOA's copy of AM92 has the CMI's rows, which are by attained age, but declares them to be by age at selection.
_MISDECLARED = {"2360"}


class Block(NamedTuple):
    """One table of a file. `columns` reads each duration or year by age, or has one entry if age is the only axis."""

    description: str
    axes: list[str]
    scaling: str
    columns: dict[int, Callable[[], Column]]

    @property
    def is_by_duration(self) -> bool:
        """Whether its second axis is the time since selection."""
        return len(self.axes) == 2 and self.axes[1].lower().startswith("du")


class Document(NamedTuple):
    """A file of the SOA's: what it says of itself, and its tables."""

    source: str
    identity: str
    name: str
    content: str
    comments: str
    blocks: list[Block]

    @property
    def is_scale(self) -> bool:
        """Whether it holds rates of mortality improvement."""
        return bool(re.search("scale|improve", self.content, re.I))


def is_header(cells: Sequence[Cell]) -> bool:
    """Whether a row heads a table of an export."""
    return len(cells) > 1 and name_of(cells[0]) == "rowcolumn"


def from_export(tables: list[Table], source: str) -> Document:
    """The contents of an export."""

    def entry(table: Table, name: str) -> list[str]:
        rows = [row for row in table.title if name_of(row.at(0)).endswith(name)]
        return list(itertools.takewhile(bool, map(as_text, rows[-1].cells[1:]))) if rows else []

    blocks = [
        Block(
            " ".join(entry(table, "tabledescription")),
            entry(table, "axisname") or ["Age", "Duration"][: len(table.header.cells) - 1],
            "".join(entry(table, "scalingfactor")),
            {
                int(table.heading(column)): functools.partial(
                    read_column, table, 0, column, "qx", len(table.header.cells) > 2
                )
                for column in range(1, len(table.header.cells))
                if re.fullmatch(r"\d{1,4}", table.heading(column), re.ASCII)
            },
        )
        for table in tables
    ]
    if not all(block.columns for block in blocks):
        raise InputError(f"{source}: has a table whose columns are not numbered. Export it again.")
    about = (" ".join(entry(tables[0], name)) for name in ("tableidentity", "tablename", "contenttype", "comments"))
    return Document(source, *about, blocks=blocks)


def from_xml(text: str, source: str) -> Document:
    """The contents of an XTbML file."""
    if "<!ENTITY" in text:  # the only way to declare one: the parser reads this text as it is, and nothing else
        raise InputError(f"{source}: declares XML entities, which are never expanded. Remove its DOCTYPE.")
    if "\0" in text:  # the parser would take it for UTF-16
        raise InputError(f"{source}: is not well-formed XML (it has null characters). Download it again.")
    try:
        root = fromstring(re.sub(r"^\s*<\?xml[^>]*\?>", "", text))
    except ParseError as error:
        raise InputError(f"{source}: is not well-formed XML ({error}). Download it again.") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].lower()
        element.attrib = {name.lower(): value for name, value in element.attrib.items()}
    blocks = [_xml_block(table, source) for table in root.findall("table")]
    if root.tag != "xtbml" or not blocks:
        raise InputError(f"{source}: is XML or HTML, but not an XTbML life table. Save the table as CSV or xlsx.")
    names = ("tableidentity", "tablename", "contenttype", "comments")
    return Document(
        source, *(clean(root.findtext(f"contentclassification/{name}", "")) for name in names), blocks=blocks
    )


def _xml_block(table: Element, source: str) -> Block:
    axes = [clean(axis.findtext("axisname") or axis.get("id", "")) for axis in table.findall("metadata/axisdef")]
    only_column = clean(table.findtext("metadata/axisdef[2]/minscalevalue", "")) or "1"
    entries = [
        (axis.attrib["t"].strip(), value.get("t", "").strip(), text)
        if "t" in axis.attrib
        else (value.get("t", "").strip(), only_column, text)
        for axis in table.findall("values/axis")
        for value in axis.iter("y")
        if (text := (value.text or "").strip())
    ]
    if not entries:
        raise InputError(f"{source}: has a table with no values.")
    if sorted(axis.lower() for axis in axes) == ["age", "year"]:  # the numbers say which is which; the names may not
        axes = ["Age", "Year"] if period_of(entries[0][0]) or period_of(entries[0][1]) else axes
        entries = [(inner, outer, text) for outer, inner, text in entries] if period_of(entries[0][0]) else entries
    by_column: dict[int, list[tuple[str, str]]] = {}
    for age, column, text in entries:
        if not re.fullmatch(r"\d{1,4}", column, re.ASCII):
            raise InputError(f"{source}, age {age:.20}: has the duration or year {column!r:.20}, not a whole number.")
        by_column.setdefault(int(column), []).append((age, text))
    columns = {
        name: functools.cache(functools.partial(_xml_column, pairs, source))
        for name, pairs in sorted(by_column.items())
    }
    description, scaling = (table.findtext(f"metadata/{name}", "") for name in ("tabledescription", "scalingfactor"))
    return Block(clean(description), axes or ["Age"], clean(scaling), dict(columns))


def _xml_column(pairs: list[tuple[str, str]], source: str) -> Column:
    def number(text: str, age: str) -> float:
        parsed = parse_number(clean(text))
        if parsed is None:
            raise InputError(f"{source}, age {age:.20}: found {text!r:.40} where a number was expected.")
        return divided(parsed.value, parsed.divisor)

    ages, values = np.array([[number(age, age), number(text, age)] for age, text in pairs]).T
    record = Record(
        Path(source).name, "life table", rows=f"ages {ages.min():g} to {ages.max():g}", units={"qx": "decimal"}
    )
    return Column(source, [f"age {age}" for age, _ in pairs], ages, values, record)


def _require_mortality(document: Document) -> None:
    source, content = document.source, document.content
    if re.search("adb|accident", content, re.I):
        raise InputError(f"{source}: holds {content!r:.60}, which are deaths by accident alone. Use a mortality table.")
    if document.is_scale:
        raise InputError(
            f"{source}: holds {content!r:.60}, not death rates. Give it as the improvement to a life table."
        )
    if content and not re.search("mortal|life|cso", content, re.I):
        raise InputError(f"{source}: holds {content!r:.60}, not death rates. Use a mortality table.")
    if re.search(r"(adjustment|out) factors", document.name, re.I):
        raise InputError(f"{source}: holds {document.name!r:.80}, not death rates. Use a mortality table.")


def _require_ages(document: Document) -> None:
    for number, block in enumerate(document.blocks, 1):
        by_year = len(block.axes) == 2 and "year" in block.axes[1].lower()
        is_plain = len(block.axes) == len(block.columns) == 1
        if block.axes[0].lower() != "age" or not (by_year or is_plain or block.is_by_duration):
            axes = " and ".join(block.axes).lower()
            raise InputError(
                f"{document.source}: table {number} is by {axes}, where single years of age were expected."
            )


def _is_select(block: Block, blocks: list[Block]) -> bool:
    """A block by duration is select, unless it is the one column that follows the select period."""
    if not block.is_by_duration:
        names = [re.findall(r"Minimum (Select|Ultimate) Age", one.description) for one in blocks]
        return names == [["Select"], ["Ultimate"]] and block is blocks[0] and len(block.axes) == 1
    follows = block is blocks[-1] and len(block.columns) == 1 and any(other.is_by_duration for other in blocks[:-1])
    return not follows


def _select_of(document: Document, blocks: list[Block]) -> Select:
    """The select rates in `blocks`, which may each have some of the ages."""

    def read(duration: int) -> Column:
        column = joined([_scaled(block, duration) for block in blocks if duration in block.columns])
        if len(set(column.ages)) < len(column.ages):
            raise InputError(f"{document.source}: has more than one select rate at an age, so none can be chosen.")
        return column

    durations = {duration: functools.partial(read, duration) for block in blocks for duration in block.columns}
    return Select(durations, by_attained_age=any("[x-t]" in block.description for block in blocks))


def _candidate(document: Document, number: int, name: int, read: Callable[[], Column]) -> Candidate[Column]:
    block = document.blocks[number - 1]
    labels = {"table": str(number), "column": re.split(r"\.? +(?:Basis:|Minimum )", block.description)[0][:120]}
    labels["sex"] = sex_in(block.description) or sex_in(document.name) or ""
    labels["year"] = str(name) if len(block.axes) == 2 and not block.is_by_duration else ""
    return Candidate({label: value for label, value in labels.items() if value}, read, (block.description,))


def life_tables(document: Document, request: Request) -> Iterator[Candidate[Column]]:
    """The life tables in a file."""
    _require_mortality(document)
    _require_ages(document)
    blocks, source = document.blocks, document.source
    select = [block for block in blocks if _is_select(block, blocks)]
    if request.select_age is not None and not select:
        raise InputError(f"{source}: has no select rates, so leave out the select age.")
    if len(select) == len(blocks):
        raise InputError(f"{source}: has select rates but no ultimate table, so a life cannot be followed to its end.")
    if not select and len(blocks) > 1 and all(len(block.columns) == 1 for block in blocks):
        parts = [read() for block in blocks for read in block.columns.values()]
        if (
            all(part.ages.max() < later.ages.min() for part, later in itertools.pairwise(parts))
            and len(parts[0].ages) <= 5
        ):
            by_single_years(joined(parts))  # an abridged table, whose first block is no table by itself
    for number, block in enumerate(blocks, 1):
        if block in select and block.is_by_duration:
            continue
        for name in block.columns:
            rates = None if block in select or not select else _select_of(document, select)
            candidate = _candidate(
                document, number, name, functools.partial(_read, document, block, name, rates, request)
            )
            yield dataclasses.replace(candidate, passed_over="it has select rates only." if block in select else "")


def scales(document: Document) -> Iterator[Candidate[Column]]:
    """The columns of an improvement scale: one, or one for each year."""
    if document.content and not document.is_scale:
        raise InputError(f"{document.source}: holds {document.content!r:.60}, not rates of improvement.")
    _require_ages(document)

    def read(block: Block, name: int) -> Column:
        column = dataclasses.replace(_scaled(block, name), measure="scale")
        if re.search(r"negative reflecting (the )?rates? of decrease", document.comments, re.I):
            note = "The file gives improvements as negative numbers, so their sign was changed."
            return dataclasses.replace(column, values=-column.values).noted(note)
        return column

    for number, block in enumerate(document.blocks, 1):
        for name in block.columns:
            yield _candidate(document, number, name, functools.partial(read, block, name))


def _scaled(block: Block, name: int) -> Column:
    column, power = block.columns[name](), parse_number(block.scaling or "0")
    if power and power.value == 0:
        return column
    if not power or power.value not in range(1, 10) or not 1 < column.values.max() <= 10**power.value:
        raise InputError(f"{column.source}: its scaling factor {block.scaling} does not fit its values. Use plain qx.")
    return column.per(10**power.value, f"Rates were given per {10**power.value:,.0f}.")


def _read(document: Document, block: Block, name: int, select: Select | None, request: Request) -> Column:
    column = _scaled(block, name)
    if request.divisor:
        column = column.per(request.divisor, f"Rates were given per {request.divisor:,}.")
    first, may_be_survivors = column.values[0], re.search("life t|generation", document.content, re.I)
    are_survivors = may_be_survivors and first >= 1 and first == column.values.max() and first > column.values[-1]
    by_birth = bool(re.search(r"g[ée]n[ée]ration\b", document.name, re.I))
    measure = request.measure or ("lx" if are_survivors else "qx")
    column = dataclasses.replace(column, measure=measure, by_birth_year=by_birth)
    if select is None:
        return column
    if request.select_age is None:
        return column.noted(ULTIMATE_NOTE)
    life = selected(column, select, request.select_age)
    if document.identity not in _MISDECLARED:
        return life
    note = (
        "This file declares its rows to be by age at selection, and was read so. The CMI publishes the same rows by "
        "attained age, so the second year's rate is that of a life a year younger. The CMI's workbook has no such slip."
    )
    warnings.warn(f"{document.source}: {note}", stacklevel=2)
    return life.noted(note)
