"""Tables that may be larger than memory, a run of rows at a time: text, Parquet, or a sheet of a workbook."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pensionjax.core.errors import InputError
from pensionjax.io.market_data.spool import BLOCK
from pensionjax.io.tables.cells import Cell, clean, is_error, is_missing, parse_number
from pensionjax.io.tables.sheets import SPACES, Row, Sheet, split_text
from pensionjax.io.text import decode, encoding_of

if TYPE_CHECKING:
    import pandas as pd

HEAD = 2**19  # bytes


class Frames(NamedTuple):
    """A table.

    Attributes:
        head: its first rows.
        read: `read(first, columns, keys)` gives DataFrames of those columns, from the row numbered `first`. Their
            labels are the columns' places and the rows' numbers. In the columns `keys`, NA is a name like any other.
    """

    head: Sheet
    read: Callable[[int, Sequence[int], Sequence[int]], Iterator[Any]]


def is_wide(cells: Sequence[Cell]) -> bool:
    """Whether a row is split into cells: it has several, and none is a run of numbers between other delimiters."""
    numbers = sum(1 for cell in cells if parse_number(cell))
    return numbers >= 1 and len(cells) >= 2 and not any(str(cell).count(",") > 3 for cell in cells)


def first_bytes(path: Path, count: int = HEAD) -> bytes:
    """The start of a file."""
    try:
        with path.open("rb") as file:
            return file.read(count)
    except FileNotFoundError:
        raise InputError("there is no such file.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read ({getattr(error, 'strerror', error)}).") from None


def of_sheet(sheet: Sheet) -> Frames:
    """A table that is already in memory."""
    import pandas as pd

    def read(first: int, columns: Sequence[int], keys: Sequence[int]) -> Iterator[pd.DataFrame]:
        rows = [row for row in sheet.rows if row.number >= first]
        cells = [[None if row.at(column) == "" else row.at(column) for column in columns] for row in rows]
        yield pd.DataFrame(cells, index=[row.number for row in rows], columns=list(columns))

    return Frames(sheet, read)


def of_parquet(path: Path, whole: bool) -> Frames:
    """A Parquet file, whose names of columns count as row 1. Its head may be the `whole` of it."""
    try:
        import pyarrow  # pyright: ignore[reportMissingImports]
        import pyarrow.parquet  # pyright: ignore[reportMissingImports]
    except ImportError:
        raise InputError("is a Parquet file, which needs pyarrow: pip install 'pensionjax[parquet]'.") from None

    def batches(size: int, columns: list[str] | None = None) -> Iterator[Any]:
        try:
            with pyarrow.parquet.ParquetFile(path, pre_buffer=False, buffer_size=2**20) as file:
                yield from file.iter_batches(size, columns=columns)
        except (pyarrow.ArrowException, OSError) as error:
            raise InputError(f"cannot be read as Parquet ({error}).") from None

    start = next(batches(2**31 if whole else 20_000), None)
    if start is None:
        raise InputError("is empty.")
    names = start.schema.names

    def read(first: int, columns: Sequence[int], keys: Sequence[int]) -> Iterator["pd.DataFrame"]:
        number = 2
        for batch in batches(BLOCK // len(names), [names[column] for column in columns]):
            frame = batch.to_pandas(ignore_metadata=True).set_axis(list(columns), axis=1)
            yield frame.set_axis(range(number, number := number + len(frame)))

    def cell(value: Any) -> Cell:
        return "" if value is None or value != value else float(value) if type(value) in (int, float) else str(value)

    head = start if whole else start.slice(0, 200_000 // len(names))
    records = zip(*(column.to_pylist() for column in head.columns), strict=True)
    rows = [Row(number, list(map(cell, record))) for number, record in enumerate(records, 2)]
    header = Row(1, ["" if name.startswith("__index_level") else name for name in names])
    return Frames(Sheet("", "", [header, *rows], str(path)), read)


def of_text(path: Path) -> Frames:
    """A delimited text file that is too large to split into cells at once."""
    import pandas as pd

    with path.open("rb") as file:
        encoding = encoding_of(iter(lambda: file.read(2**20), b""), path)
    text = decode(first_bytes(path, HEAD).decode(encoding, "replace").encode(), path)
    head = split_text(text.rpartition("\n")[0], str(path), is_wide)
    newline = "\n" if b"\r\r\n" in first_bytes(path, HEAD) else None

    def read(first: int, columns: Sequence[int], keys: Sequence[int]) -> Iterator[pd.DataFrame]:
        width = max(len(row.cells) for row in head.rows) + 1  # so that a row which is too long is noticed
        options: dict[str, Any] = {"header": None, "names": range(width), "index_col": False, "low_memory": False}
        options |= {"sep": r"\s+" if head.delimiter in SPACES else head.delimiter, "skip_blank_lines": False}
        gaps = {column: [""] if column in keys else ["", "NA", "NaN", "nan"] for column in range(width)}
        options |= {"keep_default_na": False, "na_values": gaps, "skipinitialspace": True}
        try:
            with path.open(encoding=encoding, errors="replace", newline=newline) as file:
                for _ in range(first - 1):  # lines, of which a quoted heading may have several
                    file.readline()
                reader: Any = pd.read_csv(file, chunksize=max(BLOCK // (2 * width), 1), **options)
                for frame in reader:
                    frame = frame.set_axis(frame.index + first).dropna(how="all")
                    for number in frame[width - 1].dropna().index[:1]:
                        raise InputError(f"has more cells in row {number} than in the rows above it.")
                    yield frame[list(columns)]
        except pd.errors.ParserError as error:
            raise InputError(f"is not a table ({str(error).strip()}).") from None

    return Frames(head, read)


def numbers(frame: "pd.DataFrame", delimiter: str) -> tuple[np.ndarray, bool]:
    """A frame's numbers as written, with NaN for an empty cell, and whether they have percent signs."""
    found, signs = np.empty(frame.shape), set()
    for place, label in enumerate(frame.columns):
        cells = frame[label].to_numpy()
        if cells.dtype.kind in "fiu":
            found[:, place] = cells
            signs |= {False} if np.any(np.abs(cells) > 0) else set()
            continue
        for row, cell in enumerate(cells):
            number = parse_number(clean(cell) if isinstance(cell, str) else float("nan" if cell is None else cell))
            if number is None and (not isinstance(cell, str) or is_missing(cell)):
                found[row, place] = np.nan
            elif number is None or (number.ambiguous and number.mark == delimiter == ",") or number.divisor > 100:
                where = f"row {frame.index[row]}, column {int(label) + 1}"
                where += ", a spreadsheet's error value" * is_error(str(cell))
                raise InputError(f"has {cell!r:.40} in {where}, where a plain number was expected.")
            else:
                found[row, place] = number.value
                signs |= {number.divisor == 100} if number.value else set()
    return found, units_shown(signs) == "percent"


def units_shown(signs: set[bool]) -> str | None:
    """The units of numbers that all have a percent sign, or None if none has."""
    if len(signs) > 1:
        raise InputError("has numbers both with and without a % sign. Use one form.")
    return "percent" if signs == {True} else None
