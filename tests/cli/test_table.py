import json
from pathlib import Path

import pytest

RATES = "".join(f"{age},{0.01 * 1.1 ** (age - 65):.6f},{0.02 * 1.1 ** (age - 65):.6f}\n" for age in range(60, 101))
FILES = {
    "life table": ("Title\nage,Retiree,Disabled\n" + RATES, "--column Retiree", "qx", 0.006209),
    "improvement scale": ("Title\nage,improvement\n60,0.02\n61,0.01", "", "rates", 0.02),
    "curve": ("Title\nTerm,Euro,Sweden\n1,2,2.1\n10,3,3.1", "--column Sweden", "rate", 0.021),
    "glide path": ("Title\nage,stocks,bonds\n40,90%,10%\n65,50%,50%", "--retirement-age 67", "years_to_retirement", 2),
    "members": (
        "Title\nDOB,pot,salary,contribution\n1990-03-31,10,30,8%",
        "--valuation-date 2025-03-31 --retirement-age 65 --default risk_aversion=4",
        "years_to_retirement",
        30,
    ),
}


@pytest.mark.parametrize("kind", FILES)
def test_any_kind_of_file_is_recognised_and_its_reading_shown(cli, kind):
    text, options, key, first = FILES[kind]
    Path("input.csv").write_text(text)
    arguments = ["table", "input.csv", *options.split()]
    shown = cli(*arguments).out
    assert f"How the {kind} w" in shown
    assert "row 1: 'Title'" in shown
    assert json.loads(cli(*arguments, "--json").out)[key][0] == pytest.approx(first)
    (record,) = json.loads(cli(*arguments, "--record").out)
    assert (record["kind"], record["file"], record["rows"][0]) == (kind, "input.csv", "3")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (FILES["curve"][0], "--sex male", "read as curve, which takes no sex"),
        (FILES["curve"][0], "--kind members", "Its row 2 has: Term, Euro, Sweden"),
        ("years,stock,gold\n0,50%,50%", "--assets stock", "'gold' is not one of the model's assets"),
        ("just,words\nand,more", "", "Say which it is with --kind"),
    ],
)
def test_what_cannot_be_shown(cli, text, options, message):
    Path("input.csv").write_text(text)
    done = cli("table", "input.csv", *options.split())
    assert done.code == 2
    assert message in done.err
