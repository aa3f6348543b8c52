"""Reading one cell of a table: a column's name and unit, or a number as people write it."""

import functools
import math
import re
import unicodedata
from typing import NamedTuple

from pensionjax.core.errors import InputError

Cell = str | float

_PER = "(per|pour|pro|por|je)[ _]?"
_UNITS = (
    (re.compile(rf"{_PER}100[ ,.]?000"), 100_000),
    (
        re.compile(rf"‰|{_PER}(1[ ,.]?000(?!\d)|mille?|thousand)|^1[ ,.]?000 ?[*x×]? ?(?=q)|[*×] ?1[ ,.]?000$"),
        1_000,
    ),
    (re.compile(r"(?<!\d)%|per[ _]?cent(age)?|(?<![a-z])pct(?![a-z])"), 100),
    (re.compile(r"(?<![a-z])(bps?|basis[ _]points)(?![a-z])"), 10_000),
)
_ASIDES = re.compile(r"[(\[](?!x[)\]])[^)\]]*[)\]]|[ _](gbp|usd|eur)$|[ _]in[ _]*$")
_CURRENCY = re.compile(r"[£$€¥]|\b(GBP|USD|EUR|CHF)\b")
_ERROR = re.compile(r"#n/?a|#[a-z/0]+[!?]", re.I)
_MISSING = re.compile(r"[-—.…:*x/]*|n/?a|n\.a\.|nan|null|nd", re.I)
_MAY_BE_A_NUMBER = re.compile(r"(?:[^A-Za-z#]|GBP|USD|EUR|CHF)[^/]*$")
_PLAIN = re.compile(r"(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_AMBIGUOUS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_GROUPED = re.compile(r"([1-9]\d{0,2}([.,' ])(?:\d{2,3}\2)*\d{3})(?:(?!\2)([.,])(\d*))?", re.ASCII)


class Percent(str):
    """A workbook's number as its format shows it, such as 8%. Unlike text, it may stand among plain decimals."""


class Number(NamedTuple):
    """A number as written.

    Attributes:
        value: its value, reading a lone point or comma as the decimal mark.
        mark: the decimal mark that it shows or implies, if any.
        ambiguous: whether that mark could as well separate thousands, as in 1,234.
        divisor: 100 after a percent sign, 1000 after a per-mille sign, else 1.
    """

    value: float
    mark: str = ""
    ambiguous: bool = False
    divisor: int = 1


@functools.lru_cache(maxsize=2**16)  # so that the many equal cells of a long table share one string
def clean(text: str) -> str:
    """`text` without outer spaces, and with plain forms of digits, spaces, dashes and apostrophes."""
    if not text.isascii():
        text = re.sub(r"(?<=\d)[⁰¹²³⁴-⁹]+", "*", text)  # a footnote mark must not turn into a digit
        text = unicodedata.normalize("NFKC", text).translate(_PLAIN_FORMS)
    return text.strip()


_PLAIN_FORMS = str.maketrans({"\u2212": "-", "–": "-", "‑": "-", "’": "'", "\u200b": "", "\u200e": "", "\u200f": ""})


def as_text(cell: Cell) -> str:
    """A cell as text, with no decimals on a whole number."""
    return cell if isinstance(cell, str) else f"{cell:.15g}"


@functools.lru_cache(maxsize=4096)
def name_of(cell: Cell) -> str:
    """A column's name with no case, punctuation or unit, so that `Q(x) [%]` is `qx`."""
    text = as_text(cell).casefold()
    for pattern, _ in _UNITS:
        text = pattern.sub("", text)
    return re.sub(r"[\W_]+", "", _ASIDES.sub("", text))


@functools.lru_cache(maxsize=4096)
def words_of(cell: Cell) -> tuple[str, ...]:
    """The words and numbers of a name in lower case, so that `maleRetiree_2020` is male, retiree and 2020."""
    return tuple(re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", as_text(cell)).casefold()))


def is_missing(cell: Cell) -> bool:
    """Whether a cell is empty or has a mark that stands for no value, such as a dot, a dash or n/a."""
    return isinstance(cell, str) and bool(_MISSING.fullmatch(cell))


def is_error(cell: Cell) -> bool:
    """Whether a cell has what a spreadsheet shows for a formula that failed, such as #DIV/0! or #N/A."""
    return isinstance(cell, str) and bool(_ERROR.fullmatch(cell))


def letter_of(column: int) -> str:
    """The letters by which a spreadsheet knows a column, counting from A for 0."""
    return (letter_of(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


def unit_name(divisor: float) -> str:
    """The unit of numbers that must be divided by `divisor`."""
    return {1: "decimal", 100: "percent", 10_000: "basis points"}.get(int(divisor), f"per {divisor:,.0f}")


def unit_of(cell: Cell) -> int:
    """What a column's name says that its numbers must be divided by."""
    return next((divisor for pattern, divisor in _UNITS if pattern.search(as_text(cell).casefold())), 1)


def divisor_named(unit: str | None) -> int | None:
    """What numbers in a `unit` that the user gave must be divided by."""
    if unit is not None and (not isinstance(unit, str) or (unit_of(unit) == 1 and unit.casefold() != "decimal")):
        raise InputError(f"unit must be 'decimal', 'percent', 'per 1000', 'per 100000' or 'bp' (got {unit!r}).")
    return None if unit is None else unit_of(unit)


def parse_number(cell: Cell) -> Number | None:
    """The finite number in a cell, or None."""
    if not isinstance(cell, str):
        return Number(cell) if math.isfinite(cell) else None
    if cell.isdigit() and cell.isascii() and len(cell) < 300:
        return Number(float(cell))
    if not _MAY_BE_A_NUMBER.match(cell):
        return None
    text = _CURRENCY.sub("", cell.removeprefix("'").removeprefix("=").strip('"')).strip().lower()
    negative = text.startswith("(") and text.endswith(")")
    text = text[1:-1] if negative else text
    divisor = {"%": 100, "‰": 1000}.get(text[-1:], 1)
    text = text[:-1].strip() if divisor > 1 else text
    if not negative and text.startswith(("-", "+")):
        negative, text = text[0] == "-", text[1:].strip()
    elif not negative and text.endswith("-"):
        negative, text = True, text[:-1]
    if _PLAIN.fullmatch(digits := text.replace(",", ".")):
        mark = "," if "," in text else "." if "." in text else ""
    elif grouped := _GROUPED.fullmatch(text):
        digits = f"{grouped[1].replace(grouped[2], '')}.{grouped[4] or 0}"
        mark = grouped[3] or {",": ".", ".": ","}.get(grouped[2], "")
    else:
        return None
    value = -float(digits) if negative else float(digits)
    ambiguous = divisor == 1 and bool(_AMBIGUOUS.fullmatch(text))
    return Number(value, mark, ambiguous, divisor) if math.isfinite(value) else None


def divided(value: float, divisor: float) -> float:
    """`value` over a power of ten, as the number that typing the decimal would have given."""
    return value if divisor == 1 else float(f"{value / divisor:.15g}")
