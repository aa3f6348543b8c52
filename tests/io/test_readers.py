import contextlib

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pensionjax import InputError
from pensionjax.io import read_glide_path, read_members, read_zero_curve

ASSETS = ("bond", "stock")
CURVE = [["maturity", "rate"], ["0.5", "-0.001"], ["2", "0.03"], ["30", "0.0425"]]
PATH = [["years_to_retirement", "stock", "bond"], ["20", "0.9", "0.1"], ["7.5", "0.5", "0.375"], ["0", "0.2", "0.55"]]
HEADER = "years_to_retirement,fund,salary,contribution_rate,risk_aversion"
MEMBERS = [
    ["name", *HEADER.split(","), "weight"],
    ["Ann", "30", "1500.5", "28000", "0.08", "4", "120"],
    ["Bo", "2.5", "210000", "51000", "0.125", "8", "1"],
]


def test_every_saved_form_gives_the_same_curve(saved_as):
    curve = read_zero_curve(saved_as(CURVE))
    assert (curve.maturities.tolist(), curve.rates.tolist()) == ([0.5, 2, 30], [-0.001, 0.03, 0.0425])


def test_every_saved_form_gives_the_same_glide_path(saved_as):
    path = read_glide_path(saved_as(PATH), ASSETS)
    assert path.years_to_retirement.tolist() == [0, 7.5, 20]
    assert path.weights.tolist() == [[0.55, 0.2], [0.375, 0.5], [0.1, 0.9]]


def test_every_saved_form_gives_the_same_members(saved_as):
    members = read_members(saved_as(MEMBERS))
    for column, name in enumerate(MEMBERS[0][1:], 1):
        assert getattr(members, name).tolist() == [float(row[column]) for row in MEMBERS[1:]]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Tenor,Zero rate\n0,1%\n6M,2%\n2Y,3%", {}),
        ("Term (months);Spot rate (%)\n6;2,0\n24;3,0", {}),
        ("maturity,rate (bp)\n0.5,200\n2,300", {}),
        (f"maturity,discount factor\n0.5,{np.exp(-0.01)}\n2,{np.exp(-0.06)}", {}),
        (f"maturity,rate\n0.5,{np.expm1(0.02)}\n2,{np.expm1(0.03)}", {"compounding": "annual"}),
        (f"Compounded semi-annually\nmaturity,rate\n0.5,{2 * np.expm1(0.01)}\n2,{2 * np.expm1(0.015)}", {}),
    ],
)
def test_curves_in_other_units(file, text, options):
    curve = read_zero_curve(file(text), **options)
    assert curve.maturities.tolist() == [0.5, 2]
    assert curve.rates.tolist() == pytest.approx([0.02, 0.03], rel=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "Years to retirement,Equities,Bonds,Cash,Total\n0,20%,50%,30%,100%\n10,90%,10%,0,100%",
        "years,stock (%),bond (%)\n0,20,50\n10,90,10",
        "years,stock,bond,cash\n0,20,50,30\n10,90,10,0",
    ],
)
def test_glide_paths_in_percent(file, text):
    assert read_glide_path(file(text), ASSETS).weights.tolist() == [[0.5, 0.2], [0.1, 0.9]]


@pytest.mark.parametrize(
    "text",
    [
        f'{HEADER}\n30,"£1,500","£28,000",8%,4\nTotal,"£1,500","£28,000",,',
        f"{HEADER.replace(',', ';')}\n30;1.500 €;28.000,00 €;8 %;4",
        "Years to retirement\tPot (£)\tSalary (£)\tContribution rate (%)\tRisk aversion\n30\t1 500\t28 000\t8\t4",
    ],
)
def test_members_with_money_and_percentages(file, text):
    members = read_members(file(text))
    found = [members.fund, members.salary, members.contribution_rate, members.weight]
    assert np.ravel(found).tolist() == [1500, 28000, 0.08, 1]


def _glide_path(path):
    return read_glide_path(path, ASSETS)


@pytest.mark.parametrize(
    ("read", "text", "reason"),
    [
        (read_zero_curve, "maturity,rate\n1,3.5\n2,4", "row 2: rate is 3.5, but must be a decimal"),
        (read_zero_curve, "maturity,rate\n1,0.4\n2,0.6", "row 2: rate is 0.4.*percent"),
        (read_zero_curve, "maturity,rate (%)\n1,0.035\n2,0.04", "row 1.*look like decimals"),
        (read_zero_curve, "maturity,rate\n2,0.03\n1,0.03", "row 3.*sort the curve"),
        (read_zero_curve, "maturity,rate\n2,0.03", "two maturities"),
        (read_zero_curve, "maturity,price\n2,0.9", "needs a column named rate"),
        (read_zero_curve, "maturity,rate,yield\n2,0.03,0.04", "2 curves. Choose\n  column: rate, yield"),
        (read_zero_curve, "maturity,rate\n2,0.03\nReal\nmaturity,rate\n2,0.01", "2 curves. Choose\n  table: 1, 2"),
        (_glide_path, "years,stock,bond\n0,20,50\n10,90,10", "row 2.*add % signs"),
        (_glide_path, "years,stock,bond,cash\n0,0.2,0.5,0.2", "row 2: the weights add up to 90.0%"),
        (_glide_path, "years,stock %,bond %\n0,0.2,0.5", "look like decimals"),
        (_glide_path, "years,stock,bond,gold\n0,0.2,0.5,0.3", "'gold' is not one of the model's assets"),
        (_glide_path, "years,stock\n0,0.2", "needs a column named bond"),
        (_glide_path, "years,stock,bond\n5,0.2,0.5\n5,0.3,0.5", "row 3.*an earlier row"),
        (read_members, f"{HEADER}\n30,1,1,8,4", "row 2: contribution_rate is 8"),
        (read_members, f"{HEADER}\n30,1,1,0.1,4\n0,1,1,0.1,4", "row 3: years_to_retirement is 0"),
        (read_members, f"{HEADER}\n30,0,1,0,4", "row 2.*pays nothing"),
        (read_members, f"{HEADER}\n30,1,500,28,000,0.1,4", "row 2.*comma inside a number"),
        (read_members, f"{HEADER},wieght\n30,1,1,0.1,4,2", "the nearest is weight"),
        (read_members, HEADER.replace("fund", "fund (£000)") + "\n30,1,1,0.1,4", "another unit"),
        (read_members, HEADER.replace(",", ";") + "\n30;1.500;28000;8%;4", "row 2.*decimals or thousands"),
    ],
)
def test_refusals_name_the_row_and_the_cause(file, read, text, reason):
    with pytest.raises(InputError, match=r"table\.csv.*" + reason):
        read(file(text))


def test_sheets_are_listed_and_chosen(workbook):
    path = workbook({"Nominal": CURVE, "Real": CURVE[:3]})
    with pytest.raises(InputError, match="Choose a sheet from: Nominal, Real"):
        read_zero_curve(path)
    assert len(read_zero_curve(path, sheet="real").rates) == 2


@given(st.tuples(st.integers(1, 10**10), st.integers(1, 10**10)), st.sampled_from([",.", ".,", " ,"]))
def test_any_amounts_with_any_separators(file, cents, marks):
    fund, salary = (f"{amount / 100:,.2f}".translate(str.maketrans(",.", marks)) for amount in cents)
    members = read_members(file(HEADER.replace(",", ";") + f"\n30;{fund};{salary};8%;4"))
    assert [members.fund[0], members.salary[0]] == [amount / 100 for amount in cents]


@given(st.sampled_from([(read_zero_curve, CURVE), (_glide_path, PATH), (read_members, MEMBERS)]), st.data())
def test_any_cell_gives_finite_numbers_or_a_refusal(file, case, data):
    read, rows = case
    for _ in range(10):
        changed = [list(row) for row in rows]
        row = data.draw(st.sampled_from(changed))
        row[data.draw(st.integers(0, len(row) - 1))] = data.draw(st.text(max_size=6) | st.floats().map(repr))
        with contextlib.suppress(InputError):
            part = read(file("\n".join(map(",".join, changed))))
            assert all(np.isfinite(value).all() for value in jax.tree.leaves(part))
