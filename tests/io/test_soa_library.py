"""Every table that pymort ships, against pymort's own parse of it."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest

from pensionjax import InputError
from pensionjax.io import read_improvement_scale, read_life_table
from pensionjax.io.life_tables import soa
from pensionjax.io.life_tables.contents import Request
from pensionjax.io.life_tables.rates import death_rates
from pensionjax.io.life_tables.reader import read_rates

pymort = pytest.importorskip("pymort")
pytestmark = pytest.mark.filterwarnings("ignore:The inplace keyword")
FOLDER = Path(pymort.__file__).parent / "table_xml"
MORTALITY = re.compile("Mortality|Life|CSO")


def path(identity):
    return FOLDER / f"t{identity}.xml"


def rate_at(age, identity, **choices):
    reading = read_rates(path(identity), **choices)
    return reading.qx[reading.ages.index(age)]


def test_published_rates():
    assert rate_at(45, 1076, select_age=45) == 0.00068
    assert (rate_at(65, 2360), rate_at(65, 2581)) == (0.014243, 0.009007)
    assert float(read_improvement_scale(path(2583)).rates[65]) == 0.015
    assert float(read_improvement_scale(path(3610)).rates[65 - 20, 2020 - 1951]) == -0.0025


def test_the_2012_annuity_table_projected_by_scale_g2():
    table = read_life_table(path(2581), improvement=path(2583), base_year=2012, birth_year=1960)
    assert float(table.qx[65]) == pytest.approx(0.009007 * 0.985**13, rel=1e-12)


def test_a_select_table_whose_rows_are_misdeclared_is_warned_of():
    with pytest.warns(UserWarning, match="by attained age"):
        read_rates(path(2360), select_age=60)


def followed(values):
    """The rates q of a life from {age: q or l}, worked out apart from the reader."""
    ages = sorted(values)
    if values[ages[0]] >= 1 and values[ages[0]] > values[ages[-1]]:
        values = {age: 1 - values[age + 1] / values[age] for age in ages[:-1] if values[age] > 0}
    last = min((age for age, rate in values.items() if rate == 1), default=max(values))
    return {age: rate for age, rate in values.items() if age <= last}


def require_same(column, values):
    found, expected = death_rates(column), followed(values)
    assert found.ages.tolist() == sorted(expected)
    assert np.abs(found.values - [expected[age] for age in sorted(expected)]).max() <= 1e-15
    return len(expected)


def entries(table):
    return table.Values["vals"].to_dict()


def is_select(table, tables):
    axes = [axis.AxisName for axis in table.MetaData.AxisDefs]
    said = "Minimum Select Age" in table.MetaData.TableDescription and len(tables) == 2
    return table is not tables[-1] and (axes[-1].startswith("Du") or said)


def compare_life_tables(document, parsed):
    """The number of rates compared: every column of every table, and every life that can be selected."""
    count, tables = 0, parsed.Tables
    for candidate in soa.life_tables(document, Request()):
        values = entries(tables[int(candidate.labels["table"]) - 1])
        if year := candidate.labels.get("year"):
            values = {age: rate for (age, column), rate in values.items() if column == int(year)}
        count += require_same(candidate.read(), values)
    select = {
        key if isinstance(key, tuple) else (key, 1): rate
        for table in tables
        if is_select(table, tables)
        for key, rate in entries(table).items()
    }
    if not select:
        return count
    first, ultimate = min(duration for _, duration in select), entries(tables[-1])
    by_attained_age = "[x-t]" in tables[0].MetaData.TableDescription
    lives = {}
    for (age, duration), rate in select.items():
        selected_at = age - (duration - first) * by_attained_age
        lives.setdefault(selected_at, {})[selected_at + duration - first] = rate
    for age, rates in lives.items():
        candidate = list(soa.life_tables(document, Request(select_age=age)))[-1]
        life = {later: rate for later, rate in ultimate.items() if later > max(rates)} | rates
        if age in rates and len(life) == max(life) - age + 1:
            count += require_same(candidate.read(), life)
        else:
            with pytest.raises(InputError, match=r"select age must be|gap between"):
                death_rates(candidate.read())
    return count


def compare_scale(file, parsed):
    scale, values = read_improvement_scale(file), entries(parsed.Tables[0])
    sign, rates = -1 if max(values.values()) <= 0 else 1, np.asarray(scale.rates)
    assert rates.size == len(values)
    for key, rate in values.items():
        place = key - scale.first_age if rates.ndim == 1 else (key[0] - scale.first_age, key[1] - scale.first_year)
        assert rates[place] == sign * rate
    return rates.size


def is_true(message, parsed):
    """Whether pymort's parse bears out a refusal, and so shows that no life can be followed by single years."""
    about, tables = parsed.ContentClassification, parsed.Tables
    first = entries(tables[0])
    ages = sorted({key[0] if isinstance(key, tuple) else key for table in tables for key in entries(table)})
    if gap := re.search(r"gap between ages (\d+) and (\d+)", message):
        return ages[ages.index(int(gap[1])) + 1] == int(gap[2]) > int(gap[1]) + 1
    if rise := re.search(r"survivors rise to \S+ at age (\d+)", message):
        return first[int(rise[1])] > first[int(rise[1]) - 1]
    if "not calendar years" in message:
        return max(year for _, year in first) < 1000
    if "no ultimate table" in message:
        return len(tables) == 1 and tables[0].MetaData.AxisDefs[-1].AxisName == "Duration"
    if "is by month" in message:
        return tables[0].MetaData.AxisDefs[0].AxisName == "Month"
    if "actors'" in message or "actors-" in message:
        return "factors" in about.TableName.lower() or about.ContentType == "Selection Factors"
    return repr(about.ContentType) in message and not MORTALITY.search(about.ContentType)


def check(file):
    """The number of rates that agree, which is none if the file is rightly refused."""
    text = file.read_text("utf-8-sig")
    parsed = pymort.MortXML(text)
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            if parsed.ContentClassification.ContentType == "Projection Scale":
                return compare_scale(file, parsed)
            return compare_life_tables(soa.from_xml(text, str(file)), parsed)
    except InputError as error:
        assert is_true(str(error), parsed), error
        return 0


@pytest.mark.parametrize("identity", [1076, 357, 811, 1041, 1447, 1577, 2319, 2362, 2371, 2759, 831, 30003, 3610, 1440])
def test_a_table_of_each_layout(identity):
    assert check(path(identity)) > 50


@pytest.mark.parametrize("identity", [703, 1473, 1554, 2153, 2718, 2835, 2953, 2965])
def test_a_refusal_of_each_kind(identity):
    assert check(path(identity)) == 0


@pytest.mark.slow
def test_every_table():
    counts = [check(file) for file in sorted(FOLDER.glob("t*.xml"))]
    print(f"{len(counts)} files, {np.count_nonzero(counts)} read, {sum(counts):,} rates compared")
    assert len(counts) > 3000
    assert np.count_nonzero(counts) > 1750
