"""The Society of Actuaries' tables, as XTbML and as exported to CSV or a workbook."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException, ElementTree

from pensionjax.core.errors import InputError
from pensionjax.io.life_tables.layouts import read_column, sex_in
from pensionjax.io.life_tables.rates import Candidate, Column
from pensionjax.io.tables.blocks import Table
from pensionjax.io.tables.cells import Cell, as_text, clean, divided, name_of, parse_number


class Block(NamedTuple):
    """One table of a file. `columns` reads each duration or year by age, or has one entry if age is the only axis."""

    description: str
    axes: list[str]
    scaling: str
    columns: dict[str, Callable[[], Column]]


def is_header(cells: Sequence[Cell]) -> bool:
    """Whether a row heads a table of an export."""
    return len(cells) > 1 and name_of(cells[0]) == "rowcolumn"


def from_export(tables: list[Table], source: str, select_age: int | None) -> Iterator[Candidate]:
    """The life tables in an export."""

    def entry(table: Table, name: str) -> list[str]:
        rows = [row for row in table.title if name_of(row.at(0)).endswith(name)]
        return list(itertools.takewhile(bool, map(as_text, rows[-1].cells[1:]))) if rows else []

    blocks = [
        Block(
            " ".join(entry(table, "tabledescription")),
            entry(table, "axisname") or ["Age", "Duration"][: len(table.header.cells) - 1],
            "".join(entry(table, "scalingfactor")),
            {
                table.heading(column): functools.partial(
                    read_column, table, 0, column, "qx", len(table.header.cells) > 2
                )
                for column in range(1, len(table.header.cells))
                if table.heading(column).isdecimal()
            },
        )
        for table in tables
    ]
    return _candidates(blocks, " ".join(entry(tables[0], "contenttype")), source, select_age)


def from_xml(text: str, source: str, select_age: int | None) -> Iterator[Candidate]:
    """The life tables in an XTbML file."""
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*\?>", "", text))
    except DefusedXmlException:
        raise InputError(f"{source}: declares XML entities, which are never expanded. Remove its DOCTYPE.") from None
    except ParseError as error:
        raise InputError(f"{source}: is not well-formed XML ({error}). Download it again.") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].lower()
        element.attrib = {name.lower(): value for name, value in element.attrib.items()}
    blocks = [_xml_block(table, source) for table in root.findall("table")]
    if root.tag != "xtbml" or not blocks:
        raise InputError(f"{source}: is XML or HTML, but not an XTbML life table. Save the table as CSV or xlsx.")
    return _candidates(blocks, root.findtext("contentclassification/contenttype", ""), source, select_age)


def _xml_block(table: Element, source: str) -> Block:
    axes = [clean(axis.findtext("axisname") or axis.get("id", "")) for axis in table.findall("metadata/axisdef")]
    entries: dict[str, list[tuple[str, str]]] = {}
    for axis in table.findall("values/axis"):
        for value in axis.iter("y"):
            inner, text = clean(value.get("t", "")), clean(value.text or "")
            age, column = (clean(axis.attrib["t"]), inner) if "t" in axis.attrib else (inner, "1")
            if text:
                entries.setdefault(column, []).append((age, text))
    if not entries:
        raise InputError(f"{source}: has a table with no values.")
    columns = {name: functools.partial(_xml_column, pairs, source) for name, pairs in entries.items()}
    description, scaling = (table.findtext(f"metadata/{name}", "") for name in ("tabledescription", "scalingfactor"))
    return Block(description, axes or ["Age"], clean(scaling), dict(columns))


def _xml_column(pairs: list[tuple[str, str]], source: str) -> Column:
    def number(text: str, age: str) -> float:
        parsed = parse_number(text)
        if parsed is None:
            raise InputError(f"{source}, age {age:.20}: found {text!r:.40} where a number was expected.")
        return divided(parsed.value, parsed.divisor)

    ages, values = np.array([[number(age, age), number(text, age)] for age, text in pairs]).T
    return Column(source, [f"age {age}" for age, _ in pairs], ages, values)


def _candidates(blocks: list[Block], content: str, source: str, select_age: int | None) -> Iterator[Candidate]:
    content = content.strip()
    if content and (re.search("scale|improve", content, re.I) or not re.search("mortal|life t|cso", content, re.I)):
        raise InputError(f"{source}: holds {content!r:.60}, not death rates. Use a mortality table.")
    select = [block for block in blocks if [axis.lower() for axis in block.axes] == ["age", "duration"]]
    if select_age is not None and len(select) != 1:
        raise InputError(f"{source}: needs exactly one select table for a select age, but has {len(select)}.")
    if not all(block.columns for block in blocks):
        raise InputError(f"{source}: has a table whose columns are not numbered. Export it again.")
    others = [(number, block) for number, block in enumerate(blocks, 1) if block not in select]
    if not others:
        raise InputError(f"{source}: has select rates but no ultimate table, so a life cannot be followed to its end.")
    for number, block in others:
        by_year = len(block.axes) == 2 and "year" in block.axes[1].lower()
        if block.axes[0].lower() != "age" or not (by_year or len(block.axes) == len(block.columns) == 1):
            raise InputError(f"{source}: table {number} is by {' and '.join(block.axes)}, where age was expected.")
        labels = {"table": str(number)} | ({"sex": sex} if (sex := sex_in(block.description)) else {})
        for name in block.columns:
            read = functools.partial(_read, block, name, select, select_age, "life t" in content.lower())
            yield Candidate(labels | ({"year": name} if by_year else {}), read)


def _scaled(block: Block, name: str) -> Column:
    column, power = block.columns[name](), parse_number(block.scaling or "0")
    if power and power.value == 0:
        return column
    if not power or power.value not in range(1, 10) or not 1 < column.values.max() <= 10**power.value:
        raise InputError(f"{column.source}: its scaling factor {block.scaling} does not fit its values. Use plain qx.")
    rates = np.array([divided(value, 10**power.value) for value in column.values])
    return column.converted(rates, f"Rates were given per {10**power.value:,.0f}.")


def _read(block: Block, name: str, select: list[Block], select_age: int | None, may_be_survivors: bool) -> Column:
    ultimate = _scaled(block, name)
    if may_be_survivors and ultimate.values[0] >= 1000:
        return dataclasses.replace(ultimate, measure="lx")
    if select_age is None:
        note = ("These are the ultimate rates. Give a select age to start with the select ones.",) * bool(select)
        return dataclasses.replace(ultimate, notes=ultimate.notes + note)
    durations = [_scaled(select[0], duration) for duration in select[0].columns]
    rates = [column.values[column.ages == select_age] for column in durations]
    years = next((count for count, rate in enumerate(rates) if len(rate) != 1), len(rates))
    if years == 0:
        ages = durations[0].ages
        raise InputError(f"{ultimate.source}: the select age must be from {ages.min():g} to {ages.max():g}.")
    later = ultimate.at(np.flatnonzero(ultimate.ages >= select_age + years))
    return Column(
        ultimate.source,
        [f"select age {select_age}"] * years + list(later.places),
        np.concatenate([select_age + np.arange(years), later.ages]),
        np.concatenate([*rates[:years], later.values]),
        notes=(f"Select rates from age {select_age} for {years} years, then the ultimate ones.",),
    )
