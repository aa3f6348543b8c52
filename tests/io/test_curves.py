"""Curves as they are published. Unless a test says otherwise, the ten-year rate is 0.03."""

import datetime

import jax
import numpy as np
import pytest

from pensionjax import InputError
from pensionjax.economy.curve import ZeroCurve
from pensionjax.io import read_zero_curve, recording


def ten_year(curve):
    return float(curve.rates[curve.maturities.tolist().index(10)])


@pytest.mark.parametrize(
    "text",
    [
        "Duration,Rate\n6M,0.02\n10Y,0.03",
        "tenor_years,rate\n1,0.02\n10,0.03",
        "year,zero_spot\n1,0.02\n10,0.03",
        "1,0.02\n5,0.025\n10,0.03",
        ",maturity,rate\n0,1,0.02\n1,10,0.03",
        "Maturity,Rate\nmonths,%\n12,2\n120,3",
        "Laufzeit;Zins\n1;2,0\n10;3,0",
        "Maturity,Par,Zero,Forward\n1,2.1,2,2.2\n10,3.1,3,3.3",
        "Maturity,Spread,Zero (bp)\n1,10,200\n10,12,300",
        "Years,Discount Factor,Spot Rate\n1,0.980199,2.0\n10,0.740818,3.0",
        f"Years,Discount Factor,Spot Rate\n1,0.980199,{np.expm1(0.02)}\n10,0.740818,{np.expm1(0.03)}",
        f"t,P\n1,0.98\n5,0.88\n10,{np.exp(-0.3)}",
        "Spot curve\nyears:,1,5,10\n2025-01-02,2.0,2.5,3.0",
        "10Y,1Y,Date\n3,2,2025-01-02",
        "Maturity,1,5,10\nRate,2%,2.5%,3%",
        "Date,Spot 6M,Spot 5Y,Spot 10Y\n31 Jan 25,,0.025,0.03",
    ],
)
def test_one_curve_needs_no_choice(file, text):
    assert ten_year(read_zero_curve(file(text))) == pytest.approx(0.03, rel=1e-12)


@pytest.mark.parametrize(
    ("text", "listed", "choice"),
    [
        (
            "Title\nCountry,Euro,Sweden\n1,0.02,0.021\n10,0.03,0.031",
            "row 2.*\n  column: Euro, Sweden",
            {"column": "euro"},
        ),
        ("currency,term,spot\nEUR,1,0.02\nEUR,10,0.03\nUSD,1,0.04\nUSD,10,0.05", "column: EUR, USD", {"column": "EUR"}),
        ("Curve,1,5,10\nEUR,0.02,0.025,0.03\nUSD,0.04,0.04,0.04", "column: EUR, USD", {"column": "EUR"}),
        ("Date,1Y,10Y\n14/01/2025,2,3.1\n02/01/2025,2,3", "date: 2025-01-14, 2025-01-02", {"date": "2025-01-02"}),
        ("Date,1Y,10Y\n03/01/2025,2,3.1\n02/01/2025,2,3", "date: 03/01/2025, 02/01/2025", {"date": "02/01/2025"}),
        ("Term,2025-01-02,2025-01-03\n1,2,2\n10,3,3.1", "date: 2025-01-02, ", {"date": datetime.date(2025, 1, 2)}),
        ("day,tenor,yield\n20250102,1,2\n20250102,10,3\n20250103,1,2\n20250103,10,4", "date: ", {"date": "2 Jan 2025"}),
        ("Date,1Y,10Y\n2020-08-03,0.2,0.03", "Give the unit", {"unit": "decimal"}),
        ("maturity,rate\n1,2\n10,3", "unit as percent", {"unit": "percent"}),
        ("Tenor,Swap\n1Y,2%\n10Y,3%", "par yields", {"quoted": "zero"}),
    ],
)
def test_an_error_says_what_to_choose(file, text, listed, choice):
    with pytest.raises(InputError, match=listed):
        read_zero_curve(file(text))
    assert ten_year(read_zero_curve(file(text), **choice)) == pytest.approx(0.03, rel=1e-12)


def test_the_maturities_can_be_named(file):
    assert ten_year(read_zero_curve(file("n,b,rate\n1,1,0.02\n2,10,0.03"), column=["maturity=b", "rate"])) == 0.03


def test_eiopa_has_parameters_above_annual_rates_in_decimals(workbook):
    code = "_30_11_2025_SWP_LLP_20_EXT_40_UFR_3.30"
    above = [["", "Main menu", "Euro", "Utopia"], ["", "", "EUR" + code, "UT" + code], ["", "Coupon_freq", "1", "2"]]
    above += [["", "LLP", "20", "30"], ["", "UFR", "3.3", "5.5"], ["", "VA"]]
    rates = [["", str(term), "0.03", "0.4"] for term in range(1, 16)]
    path = workbook({"Menu": [["Curves"]], "no_VA": above + rates, "with_VA": above + rates[:3], "Blank": rates})
    with pytest.raises(InputError, match="sheet: no_VA, with_VA\n  column: Euro, Utopia"):
        read_zero_curve(path)
    found = [ten_year(read_zero_curve(path, sheet="no_VA", column=name)) for name in ("Euro", "Utopia")]
    assert found == pytest.approx(np.log([1.03, 1.4]), rel=1e-12)


def test_the_bank_of_england_has_dates_down_percentages_and_forward_rates(workbook):
    def sheet(title):
        days = [
            ["", "#VALUE!"],
            ["2020-08-03", "", "0.05", "0.2"],
            ["2020-08-04"],
            ["2020-08-05", "0.01", "0.06", "0.21"],
        ]
        return [["", title], ["Maturity"], ["months:", "12", "60", "120"], ["years:", "1", "5", "10"], *days]

    path = workbook({"fwd": sheet("UK instantaneous nominal forward curve"), "spot": sheet("UK nominal spot curve")})
    with recording() as records:
        curve = read_zero_curve(path, date="2020-08-03")
    assert (curve.maturities.tolist(), curve.rates.tolist()) == ([5, 10], [0.0005, 0.002])
    assert (records[0].sheet, records[0].units["zero rate"]) == ("spot", "percent")
    assert "maturities with no quote: 1" in records[0].skipped
    with pytest.raises(InputError, match="has no date '2020-08-04'"):
        read_zero_curve(path, date="2020-08-04")
    with pytest.raises(InputError, match="forward rates"):
        read_zero_curve(path, date="2020-08-03", sheet="fwd")


def test_treasury_yields_are_bootstrapped_so_that_each_bond_is_worth_par(file):
    text = 'Date,"3 Mo","1 Yr","2 Yr","10 Yr"\n12/29/2000,5.9,5.3,5.1,6.2\n12/28/2000,5,5,5,5'
    curve = read_zero_curve(file(text), date="12/29/2000")
    prices = np.exp(curve.log_discount(np.append(0.25, np.arange(1, 21) / 2)))
    assert prices[0] == pytest.approx(1 / (1 + 0.059 / 4), rel=1e-12)
    for coupons, coupon in ((2, 0.053), (4, 0.051), (20, 0.062)):
        assert coupon / 2 * prices[1 : coupons + 1].sum() + prices[coupons] == pytest.approx(1, rel=1e-12)


def test_other_par_yields_need_their_coupons(file):
    path = file("Maturity,Par yield (%)\n1,3\n10,3")
    with pytest.raises(InputError, match="par yields, which are not zero rates"):
        read_zero_curve(path)
    assert read_zero_curve(path, compounding="annual").rates.tolist() == pytest.approx([np.log(1.03)] * 10, rel=1e-12)


def test_the_bootstrap_is_differentiable():
    slope = jax.jit(jax.grad(lambda level: ZeroCurve.from_par_yields([1, 10], level * np.ones(2), 1).rates[-1]))(0.03)
    assert slope == pytest.approx(1 / 1.03, rel=1e-10)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("Maturity,Forward rate\n1,0.02\n10,0.03", "forward rates"),
        ("term,spot\n1,0.02\n5,2.5\n10,0.03", "row 3: spot is 2.5"),
        ("term,spot\n1,0.02\n5,0.025\n1O,0.03", "row 4: term is '1O'"),
        ("term,spot\n1,0.02\nfive,0.025\n10,0.03", "row 3: term is 'five'"),
        ("term,df,spot\n1,0.98,0.02\n10,0.5,0.03", "do not agree"),
    ],
)
def test_refusals(file, text, reason):
    with pytest.raises(InputError, match=reason):
        read_zero_curve(file(text))
