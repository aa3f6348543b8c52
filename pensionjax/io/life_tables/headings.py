"""What the headings of a life table say: which column has ages, and what each other column measures."""

import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

from pensionjax.io.life_tables.rates import OLDEST_AGE
from pensionjax.io.tables.cells import Cell, as_text, name_of, parse_number, unit_of, words_of
from pensionjax.io.tables.labels import PERIOD, SEX_WORDS, sex_in

_AGE_WORDS = set("age ages agex alter edad âge età eta idade leeftijd ålder alder wiek".split())  # noqa: SIM905
_AGE_QUALIFIERS = re.compile(
    "x|y|exact[eo]?|att(ained)?|atteint|years?|yrs|in|at|of|the|last|next|nearest|birthday|issue|entry|select(ion)?|"
    "vollendetes|jahren?|ans|group|interval|start|anb|alb|current|single|member|annuitant"
)
_YEARS_OLD = r"(?: ?(?:years?(?: old)?|yrs?|y|jahre?|ans?|años?|ann[oi]|anos?|jaar|år|[^\x00-\x7f]\D{0,5}))?"
_AGE_CELL = re.compile(
    rf"(?:age ?|x ?= ?|y|(?P<older>y_ge|>=|≥) ?|(?P<younger><=|≤) ?)?(?P<age>\d{{1,3}}){_YEARS_OLD}"
    rf"(?: ?(?:(?P<open>\+|(?:and|or|&) (?:over|older|above|more)|und (?:älter|mehr)|(?:et|ou) plus|y más)"
    rf"|(?:-|to|bis unter) ?(?P<end>\d{{1,3}})|(?:and|or) (?:under|younger)){_YEARS_OLD})? ?\*?",
    re.I,
)
_INFANT = re.compile(rf"(?:under|less than|unter|<|y_lt) ?1{_YEARS_OLD}", re.I)

_SYMBOL = re.compile(r"(?:(?:fe)?male|[mf])??[ntk]?(q|p|l|i|mu|μ|m)([xy])(?:(?:fe)?males?|[mf])?")
_SYMBOLS = {"q": "qx", "p": "px", "l": "lx", "i": "lx", "m": "mx", "mu": "mu", "μ": "mu"}
_PHRASES = {
    "mx": r"central|sterbeziffer|^(m|deathrate)$|age specific (death|mortality) rate",
    "mu": r"force of|hazard|intensity|^(mu|μ)$",
    "px": r"surviv.*prob|prob.*surviv|survival|überlebenswahrsch",
    "qx": r"prob.*(death|dying)|(death|mort).*prob|^mortality rates?$|sterbewahrsch|quotient|^(1000 )?q$",
    "lx": r"survivors|number (of )?(lives|surviving|alive|living)|überlebende\b|survivants",
}
_OTHER_SYMBOLS = re.compile(r"n?[detanrcv]x|\d*[aä]x|se|sd|n|id|index|unnamed\d*")
_OTHER_PHRASES = re.compile(
    r"expect|erwartung|espérance|exposure|exposed|^(fe)?(male )?(deaths|population|weights?)$|number (of deaths|dying)|"
    r"gestorbene|durchleb|person years|error|confidence|\b(lower|upper|ci)\b( \d+| ci| limit| bound)*$|discount"
)
SCALE = re.compile(r"improve|reduction (factor|rate)|projection (scale|factor)|\bscale\b|\btrend|\bmp ?-?20\d\d", re.I)


class Age(NamedTuple):
    """An age as written. A band, such as 60-64, has an `end`."""

    age: float
    end: int | None = None


class Meaning(NamedTuple):
    """What a column's headings say.

    Attributes:
        measure: one of `MEASURES`; "scale" for improvement rates; "other" for what gives no rates; or "" if unknown.
        sex: "male", "female", "both" or "".
        year: a year or period, or "".
        life: "x" or "y", if the heading is a symbol such as qx. Beside qy, which is for women, qx is for men.
        is_bare: whether the headings say no more than a sex or a year.
    """

    measure: str = ""
    sex: str = ""
    year: str = ""
    life: str = ""
    is_bare: bool = False


class Duration(NamedTuple):
    """A column of a select table: its place among them, and whether its row's age is the age at selection."""

    number: int
    is_ultimate: bool
    by_select_age: bool | None = None


@functools.lru_cache(maxsize=4096)
def age_rank(cell: Cell) -> int:
    """2 if a heading names ages, 1 if it is only x, and 0 otherwise."""
    words = set(words_of(re.sub(r"\(.*\)", "", cell))) if isinstance(cell, str) else set()
    if words & _AGE_WORDS and all(map(_AGE_QUALIFIERS.fullmatch, words - _AGE_WORDS)):
        return 2
    return int(isinstance(cell, str) and name_of(cell) in ("x", "xy") and not re.search(r"[\d+]", cell))


@functools.lru_cache(maxsize=4096)
def parse_age(cell: Cell) -> Age | None:
    """The age in a cell such as 65, `65 years`, `110+` or `64-65`."""
    if (number := parse_number(cell)) and not str(cell).startswith("("):
        return Age(number.value) if abs(number.value) <= 2 * OLDEST_AGE and number.divisor == 1 else None
    if _INFANT.fullmatch(as_text(cell)):
        return Age(0)
    written = _AGE_CELL.fullmatch(as_text(cell))
    return Age(int(written["age"]), int(written["end"]) if written["end"] else None) if written else None


def _measure(heading: str) -> tuple[str, str]:
    """The measure that one heading names, and the x or y of its symbol."""
    text = re.sub(
        r"(?<![^\W\d_])([^\W\d_]|mu)[ _]?[(\[{]([xy])(?:, ?\w+)?[)\]}]|(?<![a-z])(mu|[qplmμ])_([xy])\b",
        _joined,
        heading,
    )
    words = [*re.findall(r"[^\W\d_]+", text.casefold()), *words_of(text)]
    symbols = [symbol for word in words if (symbol := _SYMBOL.fullmatch(word)) and word not in ("my", "fly", "mix")]
    plain = " ".join(word for word in words_of(re.sub(r"\(.*\)", "", text)) if word not in SEX_WORDS)
    if SCALE.search(" ".join(words_of(text))):
        return "scale", ""
    if _OTHER_PHRASES.search(plain) or _OTHER_SYMBOLS.fullmatch(name_of(plain)) or re.search(r"\[[deT]x\]", text):
        return "other", ""
    if symbols:
        return _SYMBOLS[symbols[0][1]], symbols[0][2]
    return next((measure for measure, phrase in _PHRASES.items() if re.search(phrase, plain)), ""), ""


def _joined(symbol: re.Match[str]) -> str:
    return "".join(filter(None, symbol.groups()))


@functools.lru_cache(maxsize=4096)
def meaning_of(tiers: tuple[str, ...]) -> Meaning:
    """The meaning of a column with these headings, of which the lowest counts most."""
    lowest_first = tiers[::-1]
    measure, life = next((found for tier in lowest_first if (found := _measure(tier))[0]), ("", ""))
    if tiers and _measure(tiers[0])[0] == "scale" and measure != "other" and not life:
        measure = "scale"
    sex = next(filter(None, map(sex_in, lowest_first)), "") or (_sex_by_letter(tiers[-1]) if life else "")
    words = [word for tier in tiers for word in words_of(tier)]
    if not sex and any(SEX_WORDS.get(word) == "both" for word in words):
        sex = "both"
    periods = (PERIOD.search(tier) for tier in lowest_first if unit_of(tier) != 1_000 or "1000" not in tier)
    year = next((period[0] for period in periods if period), "")
    own = words_of(re.sub(r"\(.*\)", "", PERIOD.sub("", tiers[-1]))) if tiers else ()
    is_bare = all(word in SEX_WORDS for word in own) and bool(year or sex not in ("", "both"))
    return Meaning(measure, sex, year, life, is_bare)


def _sex_by_letter(heading: str) -> str:
    name = name_of(PERIOD.sub("", heading))
    written = re.fullmatch(r"((?:fe)?male|[mf])?[qpl]x((?:fe)?male|[mf])?s?", name)
    letter = (written[1] or written[2] or "")[:1] if written else ""
    return {"m": "male", "f": "female"}.get(letter, "")


def sexes_by_contrast(names: Sequence[str]) -> list[str]:
    """The sex of each column whose name differs from another's only in an M for an F, as PMA92 does from PFA92."""

    def sex(name: str) -> str:
        for place, letter in enumerate(name):
            for other, own_sex in {"m": [("f", "male")], "h": [("f", "male")], "f": [("mh", "female")]}.get(letter, []):
                if any(name[:place] + swap + name[place + 1 :] in folded for swap in other):
                    return own_sex
        return ""

    folded = [name.casefold() for name in names]
    return list(map(sex, folded))


def duration_of(heading: str) -> Duration | None:
    """The place in a select table of a column such as `Duration 0`, `q[x]+1`, `3` or `Ultimate`."""
    text = " ".join(word for word in heading.casefold().split() if word not in SEX_WORDS)
    if symbol := re.search(r"\b[ql]_?[({]?\[x ?(- ?\d+)?\][)}]? ?(?:\+ ?(\d+))?", text):
        return Duration(int(symbol[2] or 0), False, None if not symbol[2] else not symbol[1])
    if symbol := re.search(r"\b[ql]_?[({]?x ?\+ ?(\d+)", text):
        return Duration(int(symbol[1]), True, True)
    if numbered := re.fullmatch(
        r"(?:(?:dur(?:ation)?s?|(?:policy )?years?)[._ ]*)?(\d\d?) ?(\+|and over|or more)?", text
    ):
        return Duration(int(numbered[1]), bool(numbered[2]))
    if named := re.fullmatch(r"(?:qx?[ _]*)?\(?(?:(ult)(?:imate)?\.?|select)\)?(?:[ _]*qx?)?", text):
        return Duration(0, bool(named[1]))
    return None
