"""Glide paths and member lists as providers and schemes hold them."""

import csv
import io
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pensionjax import InputError
from pensionjax.io import read_glide_path, read_members, read_zero_curve, recording
from pensionjax.io.life_tables.reader import read_rates

ASSETS = ("bond", "stock")
HEADER = "years_to_retirement,fund,salary,contribution_rate,risk_aversion"
RELAXED = {"defaults": {"risk_aversion": 4}, "retirement_age": 65}


@pytest.mark.parametrize(
    "text",
    [
        "age,stocks,bonds\n40,90%,10%\n65,50%,50%",
        "Age,Equity weight,Bond weight\n<=40,90%,10%\n65+,50%,50%",
        "Years to retirement,Stocks,Bonds\n25+,90%,10%\n0,50%,50%",
        "years_to_retirement,stocks,bonds\n25,90%,10%\n0,50%,50%\n-7,30%,70%",
        "years_to_retirement,stocks,bonds\n25,90%,10%\n-25,10%,90%",
        "Years to go,Stocks,Bonds\n25 years or more,90%,10%\nAt retirement,50%,50%\n7 years after,30%,70%",
        "Years,Stocks,Bonds\n-25,90%,10%\n0,50%,50%\n7,30%,70%",
        "Years to retirement,25+,0,-10\nStocks,90%,50%,30%\nBonds,10%,50%,70%\nTotal,100%,100%,100%",
        "stage,years,stock,bond,fee\nGrowth,25,90%,10%,0.3%\nAverage,0,50%,50%,0.2%",
    ],
)
def test_glide_paths_by_age_with_open_ends_and_past_retirement(file, text):
    path = read_glide_path(file(text), ASSETS, retirement_age=65)
    assert (path.years_to_retirement.tolist(), path.interpolation) == ([0, 25], "linear")
    np.testing.assert_allclose(path.weights, [[0.5, 0.5], [0.1, 0.9]], atol=1e-15)


def test_a_band_holds_its_weights_throughout(file):
    text = "Age,Equities,Bonds,Cash\nUnder 40,90%,10%,-\n40-54,70%,30%,-\n55-64,50%,40%,10%\n65+,30%,50%,20%"
    path = read_glide_path(file(text), ASSETS, retirement_age=65)

    def stock(age):
        return float(path(type("State", (), {"years_to_retirement": 65.0 - age}))[1])

    assert list(map(stock, (20, 39.5, 40, 54.5, 55, 64.5, 65))) == pytest.approx([0.9, 0.9, 0.7, 0.7, 0.5, 0.5, 0.3])


@pytest.mark.parametrize("nothing", ["", "-", "0"])
def test_another_asset_never_becomes_cash(file, nothing):
    path = file(f"years_to_retirement,equities,bonds,property\n30,70%,10%,20%\n0,30%,70%,{nothing}")
    with pytest.raises(InputError, match="row 1: 'property' is not one of the model's assets"):
        read_glide_path(path, ASSETS)
    assert read_glide_path(path, (*ASSETS, "property")).weights.tolist() == [[0.7, 0.3, 0], [0.1, 0.7, 0.2]]
    np.testing.assert_allclose(read_glide_path(path, ASSETS, column="stock=property").weights[1], [0.1, 0.9])


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("age,stock,bond\n40,90%,10%", "needs a retirement age"),
        ("years,stock,bond\n10,90%,\n0,50%,50%", "row 2: bond is empty"),
        ("years,stock,bond,gold\n10,70%,10%,n/a\n0,30%,50%,about 20%", "'gold'"),
        ("years,stock,bond,\n10,70%,10%,20%\n0,30%,50%,20%", "column D|4 cells"),
        ("years to retirement,stock,bond\n-25,90%,10%\n0,50%,50%", "mostly negative"),
        ("years,stock,equities,bond\n10,40%,40%,20%", "mean the same"),
    ],
)
def test_glide_paths_that_are_refused(file, text, reason):
    with pytest.raises(InputError, match=reason):
        read_glide_path(file(text), ASSETS)


@pytest.mark.parametrize(
    ("dates", "first", "second", "options"),
    [
        ("Age,Retirement age", "35,65", "60,67", {}),
        ("Age,NRA", "35,", "60,67", {"retirement_age": 65}),
        ("Age", "35", "58", {"retirement_age": 65}),
        ("Date of birth,NRA", "1990-03-31,65", "31 Mar 1965,67", {"valuation_date": "2025-03-31"}),
        ("DOB,Age", "03/31/90,1", "03/31/67,1", {"valuation_date": "2025-03-31", "retirement_age": 65}),
        (
            "DOB",
            "01/04/1990",
            "01/04/1967",
            {"valuation_date": "2025-04-01", "retirement_age": 65, "date_order": "dmy"},
        ),
        ("DOB", "32963", "24562", {"valuation_date": "2025-03-31", "retirement_age": 65}),
        ("Year of birth", "1990", "1967", {"valuation_date": "2025-07-01", "retirement_age": 65}),
        ("As at,Retirement date", "2025-03-31,31-Mar-55", "2025-03-31,31-Mar-32", {}),
        ("Alter,Ziel", "35,65", "60,67", {"column": {"age": "Alter", "retirement_age": "Ziel"}}),
    ],
)
def test_years_to_retirement_from_ages_and_dates(file, dates, first, second, options):
    text = f"{dates},Pot,Pensionable salary,Contribution\n{first},10,30,8%\n{second},90,40,8%"
    members = read_members(file(text), defaults={"risk_aversion": 4}, **options)
    assert members.years_to_retirement.tolist() == [30, 7]
    assert (members.salary.tolist(), members.risk_aversion.tolist()) == ([30, 40], [4, 4])


def test_defaults_fill_missing_columns_and_empty_cells_and_are_recorded(file):
    defaults = {"fund": 0, "contribution_rate": "8%", "risk_aversion": 4, "weight": 2, "salary": 1}
    with recording() as records:
        members = read_members(
            file("name,age,salary,rra\nAl,35,30,6\nSum,45,20,\nTotal,,50,"), defaults=defaults, retirement_age=65
        )
    rows = np.array([*members.columns().values()]).T.tolist()
    assert rows == [[30, 0, 30, 0.08, 6, 2, 65], [20, 0, 20, 0.08, 4, 2, 65]]
    assert "risk_aversion is the default of 4 for 1 with no value." in records[0].notes
    assert "The default salary was not needed." in records[0].notes
    assert records[0].skipped == ["row 4: 'Total 50'", "columns: name (column A)"]


def test_columns_are_added_up_and_chosen(file):
    path = file("age,salary,pay,Fund,Balance,AVC fund,EE %,ER %\n35,3,4,Default,10,5,5,3\n35,3,4,Other,10,,5,-")
    with pytest.raises(InputError, match=r"salary \(column B\) and pay \(column C\) mean the same"):
        read_members(path, **RELAXED)
    with pytest.warns(UserWarning, match="'AVC fund' may hold fund"):
        assert read_members(path, column="pay", **RELAXED).fund.tolist() == [10, 10]
    members = read_members(path, column=["pay", "fund=Balance", "fund=AVC fund"], **RELAXED)
    assert (members.salary.tolist(), members.fund.tolist()) == ([4, 4], [15, 10])
    assert members.contribution_rate.tolist() == [0.08, 0.05]


@pytest.mark.parametrize(
    ("text", "options", "reason"),
    [
        ("age,fund,salary,contribution\n35,1,3,8%", {"retirement_age": 65}, "--default risk_aversion=VALUE"),
        ("age,fund,salary,contribution\n35,1,3,8%", {}, "needs a retirement age"),
        ("age,fund,salary,contribution\n35,1,3,8%\n66,1,3,8%", RELAXED, "row 3: age is 66.*past retirement"),
        ("dob,fund,salary,contribution\n1990-01-01,1,3,8%", RELAXED, "needs a valuation date"),
        ("dob,fund,salary,contribution\n01/02/1990,1,3,8%", RELAXED | {"valuation_date": "2025-01-01"}, "dmy or mdy"),
        ("dob,fund,salary,contribution\n1990-02-30,1,3,8%", RELAXED | {"valuation_date": "2025-01-01"}, "be a date"),
        ("age,fund,salary,contribution,employer rate\n35,1,3,5%,3%", RELAXED, "whole contribution rate"),
        ("age,fund,salary,contribution,pay frequency\n35,1,3,5%,Monthly", RELAXED, "not yearly"),
        (
            "age,fund at 1 April,salary,contribution\n35,1,3,5%",
            {"retirement_age": 65, "defaults": {"fund": 0}},
            "may hold",
        ),
        (
            "age,fund,salary,contribution\n35,1,3,8%",
            {"retirement_age": 65, "defaults": {"risk_aversion": -1}},
            "default",
        ),
        ("age,fund,salary,contribution\n35,1,3,8%", {"defaults": {"height": 2}}, "not for 'height'"),
        ("age,fund,salary,contribution,x\n35,1,3,8%,1", RELAXED | {"column": "x"}, "what the column 'x' means"),
        ("Scheme\nAlter,Guthaben\n35,1\n36,2", {}, "Its row 2 has: Alter, Guthaben"),
        (f"name,{HEADER}\nAl,30,1,1,8%,4\nPage,30,1,l,8%,4", {}, "row 3: salary is 'l'"),
        (f'name,{HEADER}\n"Al,30,1,1,8%,4\nBo",30,1,1,8%,4', {}, "row 2.*not closed"),
    ],
)
def test_member_lists_that_are_refused(file, text, options, reason):
    with pytest.raises(InputError, match=reason):
        read_members(file(text), **options)


def test_comments_and_totals_are_skipped_and_reported_unless_they_have_a_members_numbers(file):
    rows = "Al,30,1,1,8%,4\n# checked in 2024\nSubtotal,,1,1,,\nBo,20,1,1,8%,4"
    with recording() as records:
        assert len(read_members(file(f"name,{HEADER}\n{rows}\nPage 1 of 1"))) == 2
    assert [what[:5] for what in records[0].skipped[:3]] == ["row 3", "row 4", "row 6"]
    with pytest.warns(UserWarning, match="Row 6 may be a total"):
        assert len(read_members(file(f"name,{HEADER}\n{rows}\nTotal,25,2,2,8%,4"))) == 3


STARTS = [
    "Page",
    "Average",
    "Total",
    "Sum",
    "Note:",
    "Source",
    "#",
    "#A18",
    "//",
    "*",
    "©",
    "---",
    "salary",
    "age",
    "%",
]
ANY_TEXT = st.text(st.characters(exclude_categories=("Cs", "Cc")) | st.sampled_from(',;|\t" '), max_size=8)
WORDS = st.builds(str.__add__, st.sampled_from([*STARTS, ""]), ANY_TEXT | st.just(""))
READERS = {
    "members": (HEADER, lambda n: [n + 1, 10, 20, 0.08, 4], lambda path: read_members(path).years_to_retirement - 1),
    "glide path": (
        "years,stock,bond",
        lambda n: [n, 0.5, 0.5],
        lambda p: read_glide_path(p, ASSETS).years_to_retirement,
    ),
    "curve": ("maturity,rate", lambda n: [n + 1, 0.03], lambda path: read_zero_curve(path).maturities - 1),
    "life table": ("age,qx", lambda n: [n + 95, 0.3], lambda path: np.array(read_rates(path).ages[:-1]) - 95),
}


@pytest.mark.parametrize("kind", READERS)
@settings(max_examples=150)
@given(words=st.lists(WORDS, min_size=4, max_size=4), place=st.integers(0, 5), delimiter=st.sampled_from(",;\t"))
def test_no_row_with_valid_numbers_is_lost_whatever_its_text_says(file, kind, words, place, delimiter):
    header, numbers, read = READERS[kind]
    rows = [header.split(","), *map(numbers, range(len(words)))]
    for row, word in zip(rows, ["label", *words], strict=True):
        row.insert(place, word)
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(rows)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        assert read(file(text.getvalue())).tolist() == list(range(len(words)))
