import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from pensionjax import InputError
from pensionjax.io import read_scenarios
from pensionjax.io.market_data import frames, generated, spool

RETURNS = np.random.default_rng(1).normal(0.03, 0.1, (12, 6, 2)).round(4)
PAST = np.random.default_rng(2).normal(0.005, 0.03, (72, 2)).round(4)
MONTHS = pd.date_range("1990-01-31", periods=72, freq="ME")
SAID = {"units": "decimal", "money": "real"}


@pytest.fixture(params=["in memory", "on disk"])
def size(request, monkeypatch):
    """Small files are read both as small ones and as large ones are."""
    if request.param == "on disk":
        monkeypatch.setattr(spool, "MOST_IN_MEMORY", 10)
        monkeypatch.setattr(frames, "HEAD", 300)
        for module in (spool, frames, generated):
            monkeypatch.setattr(module, "BLOCK", 70)


def written(path, *lines):
    path.write_text("\n".join(lines) + "\n")
    return path


def taken(source, scenarios, periods):
    fetched, series = source.fetch(jnp.array(scenarios), periods), range(len(source.series))
    return np.moveaxis([[source.read(fetched, period, each) for each in series] for period in range(periods)], -1, 0)


def long_frame():
    index = pd.MultiIndex.from_product([range(1, 13), range(1, 7)], names=["Scenario", "Year"])
    return pd.DataFrame(RETURNS.reshape(-1, 2), index, ["stock", "bond"]).reset_index()


def history_frame():
    return pd.DataFrame({"Date": MONTHS, "Equities": PAST[:, 0], "Bonds": PAST[:, 1]})


def test_shillers_layout(tmp_path):
    levels = np.cumprod(np.vstack([[1, 1], 1 + PAST]), axis=0)
    dates = [f"{1900 + month // 12 + (month % 12 + 1) / 100:g}" for month in range(73)]
    rows = [
        f"{date},1,1,1,{1.01**i},{s * 50},1.0,{b}" for i, (date, (s, b)) in enumerate(zip(dates, levels, strict=True))
    ]
    header = [",,,,Consumer,Real,Monthly,Real", ",S&P,,,Price,Total,Total,Total", ",,,,Index,Return,Bond,Bond"]
    header.append("Date,P,D,E,CPI,Price,Returns,Returns")
    history = read_scenarios(written(tmp_path / "ie.csv", "Made-up data", "", *header, *rows, ",A footnote"))
    assert (history.names, history.money) == (("stock", "bond", "inflation"), "real")
    assert (history.first_year, history.first_period) == (1900, 1)
    np.testing.assert_allclose(history.returns, np.column_stack([1 + PAST, np.full(72, 1.01)]))


def test_damodarans_layout_gives_the_nominal_columns(tmp_path):
    header = "Year,S&P 500 (includes dividends),3-month T.Bill,US T. Bond (10-year),Gold*,Stocks - Bills,Inflation Rate"
    rows = [f"{1950 + i},{s},0.01,{b},0.3,0,0.02,9,9" for i, (s, b) in enumerate(PAST[:10])]
    path = written(tmp_path / "d.csv", header + ",3-month T. Bill (Real),Gold", *rows, "Average", "1950-1959,1,1,1,1")
    history = read_scenarios(path)
    assert (history.names, history.money) == (("stock", "bond", "cash", "inflation"), "nominal")
    np.testing.assert_allclose(history.returns, 1 + np.column_stack([PAST[:10], [[0.01, 0.02]] * 10]))
    np.testing.assert_allclose(read_scenarios(path, columns=["gold"]).returns[0], [1.3, 1.02])


def test_frenchs_layout_with_a_price_index_that_starts_later(tmp_path):
    rows = [f"{month:%Y%m},  {100 * s:.2f}, 1.0,  0.20" for month, s in zip(MONTHS, PAST[:, 0], strict=True)]
    yearly = ["", " Annual Factors", ",Mkt-RF,SMB,RF", " 1990, 5.0, 1.0, 2.0"]
    path = written(tmp_path / "ff.CSV", "Made up, for a test", "", ",Mkt-RF,SMB,RF", *rows, *yearly)
    levels = [f"{month:%Y-%m}-01,{100 + i}" for i, month in enumerate(MONTHS[5:])]
    with pytest.warns(UserWarning, match="only July 1990 to December 1995"):
        history = read_scenarios(path, price_file=written(tmp_path / "cpi.csv", "observation_date,CPI", *levels))
    np.testing.assert_allclose(history.returns[:, 0], 1.002 + PAST[6:, 0])
    np.testing.assert_allclose(history.returns[0, 1:], [1.002, 1.01])


@pytest.mark.parametrize(
    "dates", ["%Y-%m-%d", "%Y%m", "%d/%m/%Y", "%m/%d/%Y", "01/%m/%Y", "%m/01/%Y", "%b %Y", "%Y.%m"]
)
def test_history_is_read_whatever_its_dates_and_order(tmp_path, dates):
    history_frame()[::-1].to_csv(tmp_path / "h.csv", index=False, date_format=dates, sep=";", decimal=",")
    history = read_scenarios(tmp_path / "h.csv", **SAID)
    assert (history.names, history.first_year, history.first_period) == (("stock", "bond"), 1990, 1)
    np.testing.assert_allclose(history.returns, 1 + PAST)


def test_percent_is_established_by_a_heading_or_a_loss_beyond_one(tmp_path):
    frame = history_frame().set_index("Date") * 100
    frame.to_csv(tmp_path / "plain.csv")
    frame.add_suffix(", real (%)").to_csv(tmp_path / "marked.csv")
    np.testing.assert_allclose(read_scenarios(tmp_path / "plain.csv", money="real").returns, 1 + PAST)
    np.testing.assert_allclose(read_scenarios(tmp_path / "marked.csv").returns, 1 + PAST)
    with pytest.raises(InputError, match="loses more than everything"):
        read_scenarios(tmp_path / "plain.csv", **SAID)
    with pytest.raises(InputError, match='given money = "nominal", but it shows "real"'):
        read_scenarios(tmp_path / "marked.csv", money="nominal")


def test_a_row_of_units_counts_and_stock_comes_first(tmp_path):
    rows = [f"{1950 + i},{100 * b:.2f},{100 * s:.2f}" for i, (s, b) in enumerate(PAST)]
    history = read_scenarios(written(tmp_path / "h.csv", "Year,Bonds,Stocks", "-,%,%", *rows), money="real")
    assert history.names == ("stock", "bond")
    np.testing.assert_allclose(history.returns, 1 + PAST)


def test_month_end_levels_close_their_months(tmp_path):
    frame = pd.DataFrame({"Date": MONTHS, "Fund": np.cumprod(1 + PAST[:, 0]), "RPI": 1.002 ** np.arange(72)})
    frame.to_csv(tmp_path / "h.csv", index=False)
    with pytest.raises(InputError, match=r"Give values = .*; money = "):
        read_scenarios(tmp_path / "h.csv")
    history = read_scenarios(tmp_path / "h.csv", values="index", money="nominal", price_column="RPI")
    assert (history.names, history.first_period) == (("Fund", "inflation"), 2)
    np.testing.assert_allclose(history.returns, np.column_stack([1 + PAST[1:, 0], np.full(71, 1.002)]))


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda frame: frame.drop(30), SAID, "gap between 1992-06-30 and 1992-08-31"),
        (lambda frame: frame.assign(Bonds=frame.Bonds.drop(30)), SAID, "gap: Bonds has no value for 1992-07-31"),
        (lambda frame: pd.concat([frame, frame[3:4]]), SAID, "two rows for one period"),
        (lambda frame: frame.assign(Date=range(72)), SAID, "neither a column of scenarios nor one of dates"),
        (lambda frame: frame, {"money": "real"}, 'Give units = "decimal" or "percent"'),
        (lambda frame: frame, SAID | {"units": "percent"}, "look like decimals"),
        (lambda frame: frame, SAID | {"frequency": "yearly"}, 'shows "monthly"'),
        (lambda frame: frame, SAID | {"columns": {"stock": "Shares"}}, "no column 'Shares'.*Equities, Bonds"),
        (lambda frame: frame, SAID | {"held_out": 0.2}, "a first and a last year"),
    ],
)
def test_doubtful_history_is_refused(tmp_path, spoil, options, message):
    spoil(history_frame()).to_csv(tmp_path / "h.csv", index=False)
    with pytest.raises(InputError, match=message):
        read_scenarios(tmp_path / "h.csv", **options)


@pytest.mark.parametrize("form", ["csv", "by year", "stacked", "parquet", "with a start"])
def test_long_tables(tmp_path, size, form):
    frame, path = long_frame(), tmp_path / "long"
    if form == "parquet":
        pytest.importorskip("pyarrow")
        frame.to_parquet(path)
    else:
        start = frame[frame.Year == 1].assign(Year=0, stock=np.nan, bond=0.0)
        forms = {"by year": frame.sort_values(["Year", "Scenario"]), "stacked": frame.melt(["Scenario", "Year"])}
        (forms | {"with a start": pd.concat([start, frame])}).get(form, frame).to_csv(path, index=False)
    found = read_scenarios(path, columns=["bond", "stock"], **SAID)
    assert (found.names, found.frequency) == (("bond", "stock"), "yearly")
    np.testing.assert_allclose(taken(found, [7, 2], 4), 1 + RETURNS[[7, 2], :4, ::-1])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda frame: frame.drop(59), "no row for period 6 in scenario 10"),
        (lambda frame: frame[frame.Year != 3], "gap between the periods 2 and 4"),
        (lambda frame: pd.concat([frame, frame[3:4]]), "repeats in row 74"),
        (lambda frame: frame.assign(bond=frame.bond.drop(62)), "gap: bond in period 3 of scenario 11"),
        (lambda frame: frame.astype(str).replace(str(RETURNS[11, 0, 0]), "oops"), "'oops' in row 68, column 3"),
        (lambda frame: frame.rename(columns={"Year": "step"}), "Give frequency"),
    ],
)
def test_doubtful_long_tables_are_refused(tmp_path, size, spoil, message):
    spoil(long_frame()).to_csv(tmp_path / "long.csv", index=False)
    with pytest.raises(InputError, match=message):
        read_scenarios(tmp_path / "long.csv", **SAID)


@pytest.mark.parametrize("form", ["bare", "labelled", "across"])
def test_a_file_of_cumulative_factors_for_each_series(tmp_path, size, form):
    for layer, name in enumerate(["US", "GOV"]):
        frame = pd.DataFrame(np.cumprod(np.column_stack([np.ones(12), 1 + RETURNS[..., layer]]), axis=1)).round(9)
        frame = frame.T.add_prefix("s").rename_axis("year") if form == "across" else frame
        frame.to_csv(tmp_path / f"{name}.csv", header=form != "bare", index=form != "bare")
    options = {"columns": {"stock": "US.csv", "bond": "GOV"}, "money": "nominal", "frequency": "yearly"}
    np.testing.assert_allclose(read_scenarios(tmp_path, **options).returns, 1 + RETURNS, rtol=1e-7)


@pytest.mark.parametrize("form", ["each", "one", "fortran", "npy"])
def test_arrays(tmp_path, size, form):
    with (tmp_path / "set").open("wb") as file:
        if form == "npy":
            np.save(file, RETURNS)
        elif form == "each":
            np.savez_compressed(file, bond=RETURNS[..., 1], stock=RETURNS[..., 0])
        else:
            order = "F" if form == "fortran" else "C"
            np.savez(file, returns=np.asarray(RETURNS[..., ::-1], order=order), names=["bond", "stock"])
    found = read_scenarios(tmp_path / "set", columns=["stock", "bond"], frequency="yearly", risk_free_rate=0.01, **SAID)
    assert found.assets == ("stock", "bond", "cash")
    np.testing.assert_allclose(taken(found, range(12), 6), 1 + np.dstack([RETURNS, np.full((12, 6), 0.01)]))


def test_an_option_for_history_is_not_ignored_for_scenarios(tmp_path):
    long_frame().to_csv(tmp_path / "long.csv", index=False)
    with pytest.raises(InputError, match="leave out sampling"):
        read_scenarios(tmp_path / "long.csv", sampling="windows", **SAID)
