"""Histories in the layouts in which people download them. Each is made from known returns."""

import json

import numpy as np
import pandas as pd
import pytest

import pensionjax as pj
from pensionjax.cli import main
from pensionjax.io import read_glide_path, read_life_table, read_members, read_scenarios, read_zero_curve

ENDS = pd.date_range("2003-12-31", "2009-12-31", freq="ME")
LEVELS = pd.Series(100 * np.exp(np.cumsum(np.random.default_rng(0).normal(0.005, 0.04, len(ENDS)))), ENDS).round(4)
MONTHLY = LEVELS.pct_change().dropna()
YEARLY = (1 + MONTHLY).groupby(MONTHLY.index.year).prod() - 1
INDEX, DECIMAL = {"values": "index", "money": "real"}, {"values": "returns", "units": "decimal", "money": "real"}


def in_2007(history, series=0):
    size = {"yearly": 1, "quarterly": 4, "monthly": 12}[history.frequency]
    start = (2007 - history.first_year) * size - (history.first_period - 1)
    return np.asarray(history.returns)[start : start + size, series].prod() - 1


def lines(header, dates, *columns, sep=","):
    return "\n".join([header, *(sep.join(map(str, row)) for row in zip(dates, *columns, strict=True))])


def grid(headings):
    table = MONTHLY.to_numpy().reshape(-1, 12)
    return pd.DataFrame(table, pd.Index(YEARLY.index, name="Year"), headings).assign(YTD=YEARLY.to_numpy())


FIRSTS, NAMES = ENDS.strftime("%Y-%m-01"), list(ENDS[1:13].strftime("%b"))
QUARTERS = (1 + MONTHLY).groupby(MONTHLY.index.to_period("Q")).prod() - 1
DAYS = LEVELS.reindex(pd.date_range("2003-12-20", "2009-12-31"), method="bfill")
WORKING = DAYS[DAYS.index.dayofweek < 5]
FILES = {
    "closes dated the first": (lines("Date,Adj Close", FIRSTS, LEVELS), INDEX),
    "stated closes": (lines("Date,Fund", FIRSTS, LEVELS), INDEX | {"levels_at": "end"}),
    "stated openings": (lines("Date,Fund", ENDS + pd.Timedelta(days=1), LEVELS), INDEX | {"levels_at": "start"}),
    "ticker rows": (lines("Price,Close\nTicker,AB\nDate,", FIRSTS, LEVELS), INDEX),
    "two-digit years": (lines("Date,Fund", ENDS.strftime("%m/%d/%y"), LEVELS), INDEX),
    "months of a spreadsheet": (lines("Month,Fund", ENDS.strftime("%b-%y"), LEVELS), INDEX),
    "serial dates": (lines("Date,Fund", (ENDS - pd.Timestamp("1899-12-30")).days, LEVELS), INDEX),
    "commas in dates": (lines("Date;Fund", ENDS.strftime("%b %d, %Y"), LEVELS, sep=";").replace(".", ","), INDEX),
    "quarter codes": (lines("yyyyq,Fund", QUARTERS.index.strftime("%Y%q"), QUARTERS), DECIMAL),
    "year and quarter": (lines("Year,Quarter,Fund", QUARTERS.index.year, QUARTERS.index.quarter, QUARTERS), DECIMAL),
    "daily levels": (lines("Date,Close", WORKING.index, WORKING), INDEX),
    "daily levels by year": (lines("Date,Close", WORKING.index, WORKING), INDEX | {"frequency": "yearly"}),
    "daily returns": (lines("Date,Fund", WORKING.index[1:], WORKING.pct_change()[1:]), DECIMAL),
    "weekly levels, newest first": (lines("Date,Close", WORKING.index[::-5], WORKING[::-5]), INDEX),
    "years by months": (grid(NAMES).to_csv(), DECIMAL),
    "years by numbered months": (grid(range(1, 13)).to_csv(), DECIMAL | {"columns": {"stock": "any"}}),
    "months by years": (grid(NAMES).T.to_csv(), DECIMAL),
    "series in rows": (pd.DataFrame({"World": YEARLY, "Gold": -YEARLY}).T.to_csv(), DECIMAL),
    "side by side": (lines("Year,A,,Year,B", YEARLY.index, YEARLY, [""] * 6, YEARLY.index, -YEARLY), DECIMAL),
}


@pytest.mark.parametrize("name", FILES)
def test_each_layout_gives_the_years_return(file, name):
    text, options = FILES[name]
    assert in_2007(read_scenarios(file(text), **options)) == pytest.approx(YEARLY[2007], abs=1e-9)


def test_a_part_of_a_month_is_left_out_and_a_hole_is_refused(file):
    cut = WORKING["2004-03-10":"2009-11-20"]
    history = read_scenarios(file(lines("Date,Close", cut.index, cut)), **INDEX)
    np.testing.assert_allclose(history.returns[:, 0] - 1, MONTHLY["2004-04":"2009-10"], atol=1e-9)
    holed = WORKING.drop(WORKING["2005-02-10":"2005-03-10"].index)
    with pytest.raises(pj.InputError, match="gap between 2005-02-09"):
        read_scenarios(file(lines("Date,Close", holed.index, holed)), **INDEX)


def test_levels_on_first_days_that_nothing_calls_closes_get_a_warning(file):
    with pytest.warns(UserWarning, match='levels_at = "end"'):
        read_scenarios(file(lines("Date,Fund", FIRSTS, LEVELS)), **INDEX)


def test_what_is_no_asset_is_not_read_as_one(file):
    with pytest.warns(UserWarning, match="Open, Close, Volume left out"):
        quotes = read_scenarios(file(lines("Date,Open,Close,Adj Close,Volume", FIRSTS, *[LEVELS] * 4)), **INDEX)
    assert quotes.names == ("Adj Close",)
    text = lines("Year,High yield,CPI-U", YEARLY.index, YEARLY, [0.02, 0.03] * 3)
    assert read_scenarios(file(text), **DECIMAL).names == ("High yield", "inflation")


YEARS = [*YEARLY.index]
STACKED = lines("year,country,eq", YEARS * 2, ["N"] * 6 + ["S"] * 6, [*-YEARLY, *YEARLY])
BLOCKS = lines("Year,A", YEARS, YEARLY) + "\n\n" + lines("Year,B", YEARS, -YEARLY)
ROWS = pd.DataFrame({"F1": YEARLY, "F2": -YEARLY}).T.to_csv()
YIELDS = lines("Year,A,Bond yield", YEARS, YEARLY, [0.03] * 6)
ERRORS = lines("Year,A", YEARS, ["#N/A", *YEARLY[1:]])


@pytest.mark.parametrize(
    ("text", "message", "advice"),
    [
        (STACKED, "each country: N, S. Choose one, as where", {"where": {"country": "S"}}),
        (BLOCKS, "table: 1, 2", {"table": 1}),
        (ROWS, 'rows = "series"', {"rows": "series"}),
        (YIELDS, "'Bond yield' that may be no asset", {"columns": ["A"]}),
        (ERRORS, "row 2: A .* is #N/A, a spreadsheet's error", {"years": [2005, 2009]}),
    ],
    ids=["stacked", "blocks", "rows", "yields", "errors"],
)
@pytest.mark.filterwarnings("ignore:.*is used, as some series")
def test_a_refusal_names_the_option_that_settles_it(file, text, message, advice):
    with pytest.raises(pj.InputError, match=message):
        read_scenarios(file(text), **DECIMAL)
    assert in_2007(read_scenarios(file(text), **DECIMAL, **advice)) == pytest.approx(YEARLY[2007])


def test_the_command_and_a_config_pick_rows_and_show_each_series(file, capsys):
    path, said = file(STACKED), ["--set", "values=returns", "--unit", "decimal", "--set", "money=real"]
    with pytest.raises(SystemExit, match="0"):
        main(["table", str(path), "--where", "country=S", "--column", "stock=eq", *said, "--json"])
    shown = json.loads(capsys.readouterr().out)["series"]["stock"]
    assert shown == pytest.approx(
        {"span": "2004 to 2009", "frequency": "yearly", "mean": YEARLY.mean(), "deviation": YEARLY.std()}
        | {"worst": YEARLY.min(), "worst_year": YEARLY.idxmin()}
    )
    config = pj.io.to_config(pj.load_config("target_date"))
    config["scenarios"] = {"file": str(path), "where": {"country": "S"}, "columns": {"stock": "eq"}, **DECIMAL}
    study = pj.io.from_config({key: config[key] for key in ("model", "scenarios", "plan", "objective")})
    assert in_2007(study.model.scenarios) == pytest.approx(YEARLY[2007])


def test_where_serves_every_reader_and_lists_the_values(file):
    path = file("scheme,years_to_retirement,fund,salary\nA,10,1,2\nB,20,3,4\nB,30,5,6\n,5,7,8")
    usual = {"defaults": {"risk_aversion": 3, "contribution_rate": 0.1}}
    assert read_members(path, where={"scheme": "b"}, **usual).fund.tolist() == [3, 5]
    with pytest.raises(pj.InputError, match=r"no scheme 'C'. Choose from: A, B"):
        read_members(path, where={"scheme": "C"}, **usual)
    merged = file("vintage,years_to_retirement,stock\n2050,10,0.9\n,0,0.5\n2030,10,0.6\n,0,0.2")
    assert read_glide_path(merged, ["stock"], where={"vintage": 2030}).weights[:, 0].tolist() == [0.2, 0.6]


def test_bare_numbers_near_one_may_be_discount_factors(file):
    path = file("maturity,EUR\n1,1.007\n10,1.020\n30,0.942")
    with pytest.raises(pj.InputError, match=r"rates or discount factors. Give quoted"):
        read_zero_curve(path)
    assert read_zero_curve(path, quoted="discount").rates[1] == pytest.approx(-np.log(1.02) / 10)


def test_glide_paths_in_bands_or_of_one_asset(file):
    bands = file("from_year,to_year,Stocks\n-999,-20,85%\n-20,-10,70%\n-10,0,50%\n0,999,35%")
    path = read_glide_path(bands, ["stock", "bond"], column="bond=rest")
    assert (path.interpolation, path.years_to_retirement.tolist()) == ("step", [0, 10, 20, 21])
    np.testing.assert_allclose(path.weights, [[0.35, 0.65], [0.5, 0.5], [0.7, 0.3], [0.85, 0.15]])
    assert not read_glide_path(bands, ["stock", "bond"], column="cash=rest").weights[:, 1].any()
    with pytest.raises(pj.InputError, match=r"'bond=rest'.*'cash=rest'"):
        read_glide_path(bands, ["stock", "bond"])


AGES, RATES = range(60, 100), (0.008 * 1.1 ** np.arange(40)).round(5)


@pytest.mark.parametrize(
    ("content", "options", "is_central"),
    [
        (lines("indic,age,OBS_VALUE", ["DEATHRATE"] * 40, [f"Y{age}" for age in AGES], RATES), {}, True),
        (
            lines(
                "indic,sex,age\\TIME\t2023 \t2024 ",
                [f"PROBDEATH,M,Y{x}" for x in AGES],
                [f"{q} p" if q < 0.01 else q for q in RATES],
                RATES,
                sep="\t",
            ),
            {"sex": "male", "year": 2023},
            False,
        ),
        (lines("x,qx", [f"{age} 年" for age in AGES], RATES).encode("shift_jis"), {}, False),
    ],
    ids=["a measure named on each row", "joined keys", "ages with a suffix"],
)
def test_life_tables_of_statistical_offices(file, content, options, is_central):
    found = read_life_table(file(content), **options).qx[:40]
    np.testing.assert_allclose(found, -np.expm1(-RATES) if is_central else RATES)


@pytest.mark.parametrize("labels", [[f"Y{n}" for n in range(1, 13)], list(ENDS[:12].strftime("%b %Y")), ENDS[:12]])
def test_a_frames_periods_are_put_in_order_of_time_and_a_gap_is_refused(labels):
    frame = pd.DataFrame({"stock": 1 + np.arange(12) / 100}, pd.MultiIndex.from_product([[0], labels]))
    found = pj.projection.ScenarioSet.from_frame(frame[::-1], money="real", frequency="monthly", held_out=1)
    np.testing.assert_allclose(np.ravel(found.returns), frame.stock)
    with pytest.raises(pj.InputError, match="gap after period"):
        pj.projection.ScenarioSet.from_frame(frame.drop(frame.index[5]), money="real", frequency="monthly")
