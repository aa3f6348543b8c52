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
    "salary profile": ("Title\nAge,Salary\n20-29,18500\n30-64,31200", "", "salary", 18500),
    "moments": ("Title\nage,wealth,wealth_se\n30,1.5,0.5\n50,7,2", "", "covariance", 0.25),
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
    ("text", "options", "kind"),
    [
        ("moment,age,value\nwealth,30,1.5\nvalue,,2", "", "moments"),
        ("age,wealth,income,equity_share\n30,1.5,1,0.9\n50,7,2,0.5", "", "moments"),
        ("age,equity_share\n30,0.9\n50,0.5", "--kind moments", "moments"),
        ("age,log income\n20,0\n65,1", "", "salary profile"),
        ("age,men,women\n20,1,2\n65,2,3", "--kind career --column women", "salary profile"),
        ("age,qx,qx_se\n" + RATES, "--column qx", "life table"),
        ("age,qx low income,qx high income\n" + RATES, "--column B", "life table"),
        ("age,fixed income,stocks\n40,10%,90%\n65,50%,50%", "--retirement-age 65", "glide path"),
        (
            "age,salary,Ends,Saved,Paid,Fear\n40,30,65,10,8%,4",
            "--column retirement_age=Ends --column fund=Saved --column contribution_rate=Paid --column risk_aversion=F",
            "members",
        ),
    ],
)
def test_tables_by_age_are_told_apart(cli, text, options, kind):
    Path("input.csv").write_text(text)
    assert json.loads(cli("table", "input.csv", *options.split(), "--record").out)[0]["kind"] == kind


def test_moments_are_shown_with_their_gaps_and_their_matrix(cli):
    Path("input.csv").write_text("age,equity_share\n30,0.9\n40,n/a\n50,0.5")
    Path("matrix.csv").write_text("0.04,0.01\n0.01,0.09")
    shown = " ".join(cli("table", "input.csv", "--set", "covariance=matrix.csv").out.split())
    assert "equity_share at 30 0.9 0.2 equity_share at 50 0.5 0.3" in shown
    assert "row 3 of equity_share (column B), where no figure is given" in shown
    assert "How the matrix was read" in shown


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
