"""Programs written against a release keep working. Each text file is what `describe.py` printed for that commit."""

import runpy
from pathlib import Path

FOLDER = Path(__file__).parent
# Its default is now None, which each model resolves, and the accumulation model still to 200.
MOVED = {"pensionjax.design has iterations = 200"}
# Ascent now chooses these by itself. A number that is given keeps its meaning.
MOVED |= {"pensionjax.GradientAscent has iterations = 300", "pensionjax.GradientAscent has paths = 256"}
# An outcome may be any that a problem names, so the key lists no choices. test_objectives.py loads each of these.
OUTCOMES = ("fund", "retirement_fund", "money_back", "lowest_income", "replacement_ratio", "surplus")
MOVED |= {f'model = "projection": objective.outcome = "{name}"' for name in OUTCOMES}


def test_every_released_name_argument_option_and_key_remains():
    now = runpy.run_path(str(FOLDER / "describe.py"))["facts"]()
    released = {fact for file in FOLDER.glob("*.txt") for fact in file.read_text(encoding="utf-8").splitlines()}
    assert len(released) > 1000
    assert sorted(released - MOVED - now) == []
