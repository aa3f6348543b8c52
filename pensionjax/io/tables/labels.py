"""The sex and the years that a heading, a title or a cell speaks of."""

import re

from pensionjax.io.tables.cells import words_of

PERIOD = re.compile(r"(?<![\d.])(1[6-9]\d\d|2[0-4]\d\d)(?:\s*(?:[-/_]|to)\s*(\d{4}|\d\d))?(?!\d)")

_SEXES = {
    "male": "male males men man männlich maennlich männer maenner mann homme hommes masculin hombre hombres varones "
    "maschi maschio uomini mannen homens masculino män mænd menn",
    "female": "female females women woman weiblich frauen frau femme femmes féminin feminin mujer mujeres femmine "
    "femmina donne vrouwen mulheres feminino femenino kvinnor kvinder kvinner",
    "both": "both total unisex persons all insgesamt ensemble ambos totale totaal",
}
SEX_WORDS = {word: sex for sex, words in _SEXES.items() for word in words.split()}
_LETTERS = {"m": "male", "f": "female", "w": "female", "t": "both", "both sexes": "both"}


def sex_named(word: str) -> str:
    """The standard name for a sex, or else `word` in lower case."""
    word = word.casefold()
    return SEX_WORDS.get(word) or _LETTERS.get(word, word)


def sex_in(text: str) -> str | None:
    """The sex that a text speaks of, if it speaks of just one."""
    found = {SEX_WORDS[word] for word in words_of(text) if word in SEX_WORDS} - {"both"}
    return found.pop() if len(found) == 1 else None


def period_of(text: str) -> tuple[int, int] | None:
    """The first and last years of a text such as 2020, 2018-2020 or 2010/12."""
    period = PERIOD.fullmatch(text.strip())
    if not period:
        return None
    first, last = int(period[1]), int(period[2] or period[1])
    return first, last if last >= 100 else first + (last - first) % 100
