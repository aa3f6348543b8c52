"""Life tables as publishers and actuaries lay them out. In each, q at 65 is 0.01 for men and 0.006 for women."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pensionjax import InputError
from pensionjax.io import recording
from pensionjax.io.life_tables.reader import read_rates

AGES = range(60, 101)


def q(age, scale=1.0):
    return round(scale * 0.01 * 1.1 ** (age - 65), 6)


def f(age):
    return q(age, 0.6)


def alive(age, scale=1.0):
    return 1e5 * math.prod(1 - q(earlier, scale) for earlier in range(60, age))


def lines(header, row, ages=AGES):
    return header + "\n" + "".join(row(age) + "\n" for age in ages)


def at(path, age=65, **choices):
    reading = read_rates(path, **choices)
    return reading.qx[reading.ages.index(age)]


ONE_TABLE = {
    "no header": lines("", lambda x: f"{x},{q(x)}"),
    "unknown headings beside row numbers": lines(",Vek,Riziko", lambda x: f"{x - 60},{x},{q(x)}"),
    "row names": lines('"X","age","rate"', lambda x: f"{x - 59},{x},{q(x)}"),
    "counts beside the rate": lines("age,deaths,exposure,rate", lambda x: f"{x},{q(x) * 1e4:.0f},10000,{q(x)}"),
    "a dot at the last age": lines('Age,"Chance, per mille"', lambda x: f"{x},{q(x) * 1000 if x < 100 else '.'}"),
    "ultimate only": lines("Values of qx\nAge x,Durations 0+", lambda x: f"{x},{q(x)}"),
    "unit in the title": lines("Rates per 1,000\nAge,GAM", lambda x: f"{x},{q(x) * 1000:.4f}"),
    "cumulative survival": lines("age,survival_probability", lambda x: f"{x},{alive(x) / 1e5}"),
    "cumulative from birth": lines("age,px", lambda x: f"{x},{alive(x) * 0.9 / 1e5}"),
    "cumulative in percent": lines("Age,S(x) %", lambda x: f"{x},{alive(x) / 1e3}"),
    "cumulative deaths": lines("age,probability of death", lambda x: f"{x},{1 - alive(x) / 1e5}"),
    "yearly survival": lines("age,survival_probability", lambda x: f"{x},{1 - q(x)}"),
    "unnamed survivors": lines("age,TD88", lambda x: f"{x},{alive(x)}"),
    "numbered columns": lines("Age,qx,lx\n(1),(2),(3)", lambda x: f"{x},{q(x)},{alive(x):.0f}"),
    "scratch beside a whole table": lines("x,qx,lx,check", lambda x: f"{x},{q(x)},{alive(x):.0f},{q(x, 2)}"),
    "two panels": lines("x,qx,,x,qx", lambda x: f"{x},{q(x)},,{x + 20},{q(x + 20)}", range(60, 80)),
    "two pages": lines("Table X\nAge,qx", lambda x: f"{x},{q(x)}", range(60, 80))
    + lines("Page 1\nTable X (continued)\nAge,qx", lambda x: f"{x},{q(x)}", range(80, 101)),
    "long headings": lines(
        "Age,Probability of dying between ages x and x + 1,Number surviving to age x,Expectation of life at age x",
        lambda x: f'{x}–{x + 1},{q(x)},"{alive(x):,.0f}",12.1',
    ),
}


@pytest.mark.parametrize("text", ONE_TABLE.values(), ids=ONE_TABLE)
def test_one_table_needs_no_choice(file, text):
    reading = read_rates(file(text))
    assert reading.ages[0] == 60
    assert reading.qx[:39] == pytest.approx([q(age) for age in range(60, 99)], rel=1e-9)


TWO_SEXES = {
    "qx and qy": lines("age,qx,qy", lambda x: f"{x},{q(x)},{f(x)}"),
    "lx and ly": lines("x,lx,ly", lambda x: f"{x},{alive(x)},{alive(x, 0.6)}"),
    "table names": lines("Age,PFA,PMA", lambda x: f"{x},{f(x)},{q(x)}"),
    "words in any order": lines("age,male_prob_death,female_prob_death", lambda x: f"{x},{q(x)},{f(x)}"),
    "two header rows": lines("age,Base table,\n,Male,Female", lambda x: f"{x},{q(x)},{f(x)}"),
    "ages on the right": lines(",Base table,age\nFemale,Male", lambda x: f"{f(x)},{q(x)},{x}"),
    "a scale beside": lines(",Base,,Projection Scale Z\nAge,Males,Females,", lambda x: f"{x},{q(x)},{f(x)},0.01"),
    "ages with a unit and flags": lines(
        "Tafel;;\n;männlich;;weiblich;\n;Risiko [q(x)];;Risiko [q(x)];\n2022/24",
        lambda x: f"{x} Jahre;{q(x)};e;{f(x)};e".replace(".", ","),
    ),
    "per 100,000 in French": lines(
        ";Hommes;Femmes\nÂge x;Q(x, x+1) pour 100 000;Q(x, x+1) pour 100 000",
        lambda x: f"{x};{q(x) * 1e5:.1f};{f(x) * 1e5:.1f}",
    ),
    "stacked in another language": lines(
        "Jahr;Geschlecht;Alter;Risiko (q(x))", lambda x: f"2020;Männlich;{x};{q(x)}\n2020;Weiblich;{x};{f(x)}"
    ),
    "stacked measures": lines(
        "indicator,sex,age,value",
        lambda x: f"PROBDEATH,M,Y{x},{q(x)}\nPROBDEATH,F,Y{x},{f(x)}\nLIFEXP,M,Y{x},{101 - x}",
    ),
    "subheadings": lines("Age,qx\nMales", lambda x: f"{x},{q(x)}") + lines("Females", lambda x: f"{x},{f(x)}"),
    "oldest first": lines("Leeftijd;Mannen;Vrouwen", lambda x: f"{x};{q(x)};{f(x)}", AGES[::-1]),
    "ages across": "\n".join(
        ",".join([name, *(str(value(x)) for x in AGES)]) for name, value in (("Age", int), ("Male", q), ("Female", f))
    ),
}


@pytest.mark.parametrize("text", TWO_SEXES.values(), ids=TWO_SEXES)
def test_the_sex_is_asked_for(file, text):
    with pytest.raises(InputError, match=r"sex: (male, female|female, male)"):
        read_rates(file(text))
    assert [at(file(text), sex=sex) for sex in ("male", "female")] == pytest.approx([0.01, 0.006], rel=1e-9)


BASES = lines(
    "Title\n,Loaded,,Unloaded,\nAge,qx2020,qy2020,Male,Female", lambda x: f"{x},{q(x)},{f(x)},{q(x, 2)},{q(x, 1.2)}"
)
WITH_CHILDREN = lines(
    "Age,Worker,Pensioner,,Age,Males,Females",
    lambda x: f"{x},{q(x, 0.7)},{q(x)},," + (f"{x - 60},0.0002,0.0001" if x < 78 else ",,"),
)


@pytest.mark.parametrize(
    ("text", "first", "listed", "then"),
    [
        (BASES, {"sex": "male"}, "row 3.*\n  column: Loaded qx2020, Unloaded Male", {"column": "loaded"}),
        (WITH_CHILDREN, {}, "column: Worker, Pensioner, Males, Females", {"column": "Pensioner"}),
        (lines("x,qx,loaded", lambda x: f"{x},{q(x)},{f(x)}"), {}, "column: qx, loaded", {"column": "B"}),
        (lines("x,qx_old,lx_new", lambda x: f"{x},{q(x)},{alive(x)}"), {}, "qx_old, lx_new", {"column": "old"}),
        (lines("x,2000/02,2010/12", lambda x: f"{x},{f(x)},{q(x)}"), {}, "year: 2000/02, 2010/12", {"year": 2011}),
        (lines("âge atteint,2020,2021", lambda x: f"{x},{q(x)},{f(x)}"), {}, "year: 2020, 2021", {"year": 2020}),
        (lines("basis,age,qx", lambda x: f"A,{x},{f(x)}\nB,{x},{q(x)}"), {}, "table: A, B", {"table": "B"}),
        (lines("Age,GAM", lambda x: f"{x},{q(x) * 1000}"), {}, "row 1.*columns are: GAM", {"unit": "per 1000"}),
        (lines("id,rate", lambda x: f"{x},{q(x)}"), {}, "age=NAME. Its row 1 has: id, rate", {"column": "age=id"}),
    ],
    ids=range(9),
)
def test_an_error_lists_the_choices_and_one_of_them_is_right(file, text, first, listed, then):
    with pytest.raises(InputError, match=listed):
        read_rates(file(text), **first)
    assert at(file(text), **first, **then) == pytest.approx(0.01, rel=1e-12)


def test_a_sex_does_not_pick_the_children_over_columns_that_name_none(file):
    with pytest.raises(InputError, match="column: Males, Worker, Pensioner"):
        read_rates(file(WITH_CHILDREN), sex="male")
    with pytest.raises(InputError, match=r"has no column 'Widow'\. Choose the column from: Worker, Pensioner"):
        read_rates(file(WITH_CHILDREN), column="Widow")


@pytest.mark.parametrize(
    ("heading", "rounded"), [("qx", lambda x: f"{f(x):.2f}"), ("px", lambda x: f"{1 - f(x):.2f}")], ids=["qx", "px"]
)
def test_exact_survivors_are_preferred_to_rounded_rates(file, heading, rounded):
    path = file(lines(f"x,{heading},lx", lambda x: f"{x},{rounded(x)},{alive(x, 0.6):.0f}"))
    assert at(path) == pytest.approx(0.006, abs=1e-5)


def test_exact_rates_are_preferred_to_rounded_survivors_and_coarse_ones_are_warned_of(file):
    assert at(file(lines("x,qx,lx", lambda x: f"{x},{q(x)},{alive(x):.0f}")), 66) == 0.011
    with pytest.warns(UserWarning, match="rounded so coarsely"):
        read_rates(file(lines("x,qx", lambda x: f"{x},{f(x):.2f}")))


def test_cumulative_survival_that_may_be_a_year_out_is_asked_about(file):
    path = file(lines("age,survival", lambda x: f"{x},{alive(x + 1) / 1e5}"))
    with pytest.raises(InputError, match="start or to the end"):
        read_rates(path)
    assert at(path, 64, measure="lx") == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("header", "options"),
    [
        ("age,mx", {}),
        ("Utopia: Death rates (period 1x1)\nAge,Male", {}),
        ("age,central death rate", {}),
        ("age,rate", {"measure": "mx"}),
    ],
)
def test_central_rates_are_converted_and_say_how(file, header, options):
    reading = read_rates(file(lines(header, lambda x: f"{x},{-math.log1p(-q(x))}")), **options)
    assert reading.qx[:-1] == pytest.approx([q(age) for age in AGES], rel=1e-12)
    assert "q = 1 − exp(−m)" in reading.notes[0]


def test_forces_of_mortality_are_averaged_over_the_year(file):
    path = file(lines("age,mu_x", lambda x: f"{x},{0.001 * (x - 59)}"))
    assert at(path) == pytest.approx(-math.expm1(-0.0065))


@pytest.mark.parametrize(
    "text",
    [
        lines("Age x,Duration 0,Duration 1,Durations 2+", lambda x: f"{x},{q(x, 0.7)},{q(x, 0.9)},{q(x)}"),
        lines("x,q[x],q[x-1]+1,qx", lambda x: f"{x},{q(x, 0.7)},{q(x, 0.9)},{q(x)}"),
        lines("Issue Age,2,1,Ult.,Att. Age", lambda x: f"{x},{q(x + 1, 0.9)},{q(x, 0.7)},{q(x + 2)},{x + 2}"),
        lines("x,q[x],q[x]+1,qx+2", lambda x: f"{x},{q(x, 0.7)},{q(x + 1, 0.9)},{q(x + 2)}"),
    ],
    ids=["durations", "symbols by attained age", "by issue age", "symbols by age at selection"],
)
def test_select_tables_by_attained_age_and_by_age_at_selection(file, text):
    assert at(file(text)) == 0.01
    assert read_rates(file(text), select_age=65).qx[:3] == [0.007, q(66, 0.9), q(67)]


def xtbml(select, ultimate_axis=""):
    ultimate = "".join(f'<Y t="{age}">{q(age)}</Y>' for age in AGES)
    rows = "".join(
        f'<Axis t="{age}"><Axis>'
        + "".join(f'<Y t="{t}">{rate}</Y>' for t, rate in enumerate(rates, 1))
        + "</Axis></Axis>"
        for age, rates in select.items()
    )
    return (
        "<XTbML><ContentClassification><ContentType>Group Life</ContentType></ContentClassification>"
        f'<Table><MetaData><AxisDef id="Age"/><AxisDef id="Duration"/></MetaData><Values>{rows}</Values></Table>'
        f'<Table><MetaData><AxisDef id="Age"/>{ultimate_axis}</MetaData><Values><Axis>{ultimate}</Axis></Values>'
        "</Table></XTbML>"
    )


@pytest.mark.parametrize("axis", ["", '<AxisDef id="Duration"><MinScaleValue>4</MinScaleValue></AxisDef>'])
def test_durations_are_in_their_own_order_where_the_first_rows_lack_some(file, axis):
    path = file(xtbml({60: ["", "", 0.003], 61: ["", 0.002, 0.004], 62: [0.001, 0.0025, 0.005]}, axis))
    assert read_rates(path, select_age=62).qx[:4] == [0.001, 0.0025, 0.005, 0.01]
    assert at(path) == 0.01
    with pytest.raises(InputError, match="select age must be"):
        read_rates(path, select_age=60)


@pytest.mark.parametrize(
    ("before", "after", "row"), [("5g,0.005\n", "", 2), ("n/a,0.005\n", "", 2), ("", "1O1,0.3\n", 43)]
)
def test_a_mistyped_age_at_either_end_is_refused_and_not_dropped(file, before, after, row):
    with pytest.raises(InputError, match=f"row {row}: age is"):
        read_rates(file(lines(f"age,qx\n{before}".strip(), lambda x: f"{x},{q(x)}") + after))


def test_the_record_says_what_was_read_and_what_was_skipped(workbook):
    rows = [["Title"], ["age", "qx (%)", "ex"], *([str(x), str(q(x) * 100), "9"] for x in AGES), ["Source: us"]]
    with recording() as records:
        read_rates(workbook({"Notes": [["Read me"]], "Men": rows}))
    (record,) = records
    assert (record.file, record.sheet, record.rows, record.units) == ("book.xlsx", "Men", "3 to 43", {"qx": "percent"})
    assert record.columns == {"age": "age (column A)", "qx": "qx (%) (column B)"}
    assert record.skipped == ["row 1: 'Title'", "row 44: 'Source: us'", "columns: ex (column C)", "sheets: Notes"]


@given(st.lists(st.floats(0.5, 2), min_size=2, max_size=5, unique=True), st.data())
def test_every_column_that_is_listed_gives_its_own_rates(file, scales, data):
    names = data.draw(st.lists(st.from_regex(r"B[bcdk]{2,6}", fullmatch=True), min_size=5, max_size=5, unique=True))
    header = ",".join(["age", *names[: len(scales)]])
    path = file(lines(header, lambda x: ",".join([str(x), *(str(q(x, scale)) for scale in scales)])))
    with pytest.raises(InputError, match="column: " + ", ".join(names[: len(scales)])):
        read_rates(path)
    assert np.array_equal([at(path, column=name) for name in names[: len(scales)]], [q(65, s) for s in scales])
