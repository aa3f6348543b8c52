import contextlib
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pensionjax import InputError
from pensionjax.io.life_tables.reader import read_life_table, read_rates
from pensionjax.io.tables import workbooks
from pensionjax.io.text import MAX_FILE_BYTES

ROWS = [["age", "qx"], ["98", "0.3125"], ["99", "0.35"], ["100", "0.4"], ["101", "1"]]
RATES = [0.3125, 0.35, 0.4, 1.0]

HMD = """Utopia, Life tables (period 1x1), Males\tLast modified: 01 Jan 2020;  Methods Protocol: v6 (2017)

  Year    Age      mx      qx    ax    lx   dx   Lx   Tx    ex
  2018    109  0.7000  0.5185  0.50     5    3    4    8  1.42
  2018    110+ 0.7200  1.0000  1.40     2    2    4    4  1.40
  2019    109  0.6900  0.5130  0.50     5    3    4    8  1.42
  2019    110+ 0.7100  1.0000  1.40     2    2    4    4  1.40
"""
SSA = """Life table functions at 2.3 percent interest
based on the probabilities used in the 2020 report.
Females
,,,,o,..
Year,x,q(x),l(x),L(x),12a(x)
2016,118,0.81,0,0,8.4
2016,119,0.86,0,0,7.8
2017,118,0.80,0,0,8.4
2017,119,0.85,0,0,7.8
"""
SOA = """Table Name:,"Made-up “select” table, Male",,
Content Type:,{content},,

Table # ,1,,
Table Description:,Select. Male,,
Scaling Factor:,0,,
"Row, Column (if applicable)->AxisName:",Age,Duration,

Row\\Column,1,2,
97,0.10,0.20,
98,0.11,0.22,

Table # ,2,,
Table Description:,Ultimate. Male,,
Scaling Factor:,0,,
"Row, Column (if applicable)->AxisName:",Age,,

Row\\Column,1,,
99,0.35,,
100,0.4,,
101,1,,
"""
SELECT = """<Table><MetaData><AxisDef id="Age"/><AxisDef id="Duration"/></MetaData><Values>
<Axis t="97"><Axis><Y t="1">0.10</Y><Y t="2">0.20</Y></Axis></Axis>
<Axis t="98"><Axis><Y t="1">0.11</Y><Y t="2">0.22</Y></Axis></Axis></Values></Table>"""


def xtbml(values=(0.35, 0.4, 1), content="Annuitant Mortality", select="", scaling=0, doctype=""):
    entries = "".join(f'<Y t="{age}">{value}</Y>' for age, value in enumerate(values, 99))
    return f"""\ufeff<?xml version="1.0" encoding="utf-8"?>{doctype}
<XTbML><ContentClassification><ContentType>{content}</ContentType></ContentClassification>{select}
<Table><MetaData><ScalingFactor>{scaling}</ScalingFactor><AxisDef id="Age"><AxisName>Age</AxisName></AxisDef></MetaData>
<Values><Axis>{entries}</Axis></Values></Table></XTbML>"""


def by_age(heading, values, first=30):
    return f"age,{heading}\n" + "".join(f"{age},{value}\n" for age, value in enumerate(values, first))


def test_every_saved_form_gives_the_same_table(saved_as):
    table = read_life_table(saved_as(ROWS))
    assert (table.first_age, table.qx.tolist()) == (98, RATES)


@pytest.mark.parametrize(
    "text",
    [
        "Age (years),Q(x)\n98,31.25%\n99,35 %\n100,40%\n101,100%",
        "age,qx (%)\n98,31.25\n99,35\n100,40\n101,100",
        "age,1000qx\n98,312.5\n99,350\n100,400",
        'age,"qx per 1,000"\n98,312.5\n99,350\n100,400',
        "age,qx\n98,312.5\n99,350\n100,400\n101,1000",
        "age,qx\nyears,%\n98,31.25\n99,35\n100,40",
        "age,px\n98,0.6875\n99,0.65\n100,0.6",
        "x,Ix\n98,1e+07\n99,6875000\n100,4468750\n101,2681250\n102,0\n103,0",
        'age,lx,Lx\n98,"160,000",9\n99,"110,000",8\n100,"71,500",7\n101,"42,900",6',
        "age;lx\n98;1.600.000\n99;1.100.000\n100;715.000\n101;429.000",
        "age,qx\n101,1\n100,0.4\n99,0.35\n98,0.3125",
        "age,qx\n98,0.3125\n99,0.35\n100,0.4\n101,1\n102,1\n103,",
        "age,qx\n98-99,0.3125\n99–100,0.35\n100-101,0.4\n101 and over,1",
    ],
)
def test_other_units_and_measures_are_converted(file, text):
    reading = read_rates(file(text))
    assert reading.ages == [98, 99, 100, 101]
    assert reading.qx == pytest.approx(RATES, rel=1e-14)


def test_a_table_that_ends_below_one_is_closed_a_year_later(file):
    path = file("age,qx\n99,0.35\n100,0.4")
    assert "q = 1 at 101" in read_rates(path).notes[0]
    assert read_life_table(path).survival(99, np.array([101, 102])).tolist() == pytest.approx([0.65 * 0.6, 0])
    with pytest.warns(UserWarning, match="annuities will be too cheap"):
        read_life_table(file("age,qx\n64,0.01\n65,0.011"))


def test_stacked_years_are_listed_and_chosen(file):
    with pytest.raises(InputError, match="year: 2018, 2019"):
        read_rates(file(HMD))
    assert read_rates(file(HMD), year=2019, sex="M")[:2] == ([109, 110], [0.513, 1])
    assert read_rates(file(SSA), year="2016")[:2] == ([118, 119, 120], [0.81, 0.86, 1])
    with pytest.raises(InputError, match=r"has no year '1999'.*2016, 2017"):
        read_rates(file(SSA), year=1999)
    with pytest.raises(InputError, match="has no sex 'male'"):
        read_rates(file(SSA), year=2016, sex="male")
    with pytest.raises(InputError, match="leave out the year"):
        read_rates(file(by_age("qx", RATES, 98)), year=2016)


def test_a_workbook_with_periods_and_sexes_side_by_side(workbook):
    def period(male, female):
        titles = [["Life tables for males and females"], ["Tables, Males", "", "", "", "Tables, Females"]]
        return [*titles, ["age", "mx", "qx", ""] * 2, ["100", "0.5", male, "", "100", "0.4", female]]

    path = workbook({"Notes": [["qx"]], "2018-2020": period("0.39", "0.35"), "2017-2019": period("0.38", "0.34")})
    with pytest.raises(InputError, match="sex: male, female\n  year: 2018-2020, 2017-2019"):
        read_rates(path)
    assert read_rates(path, sex="male", year="2018-2020").qx[0] == 0.39
    assert read_rates(path, sex="Females", sheet="2017-2019").qx[0] == 0.34
    assert read_rates(path, sex="female", year=2020).qx[0] == 0.35
    with pytest.raises(InputError, match="year: 2018-2020, 2017-2019"):
        read_rates(path, sex="female", year=2019)


@pytest.mark.parametrize(
    "text",
    [
        "age,Male,Female\n100,0.4,0.3",
        "age,qx_f,qx_m\n100,0.3,0.4",
        "age,qx (male),qx (female)\n100,0.4,0.3",
        "age,male,female\n99,,\n100,0.4,0.3\n101,,0.4",
        "sex,age,qx\nF,100,0.3\nM,100,0.4",
        "Males\nage,qx\n100,0.4\n\nFemales\nage,qx\n100,0.3",
        ",Male,,Female,\nExact age,Death probability,Number of lives,Death probability,lx\n100,0.4,9,0.3,9",
    ],
)
def test_sexes_in_any_layout(file, text):
    assert [read_rates(file(text), sex=sex).qx[0] for sex in ("male", "female")] == [0.4, 0.3]
    with pytest.raises(InputError, match="sex: "):
        read_rates(file(text))


def test_years_or_ages_across_the_page(file):
    assert read_rates(file("age,2019,2020\n100,0.4,0.3"), year=2020).qx == [0.3, 1]
    ages = ",".join(map(str, range(100, 112)))
    assert read_rates(file(f"Year,{ages}\n2019{',0.4' * 12}\n2020{',0.3' * 12}"), year=2020).qx == [0.3] * 12 + [1]


def test_unlabelled_tables_are_chosen_by_number(file):
    path = file("age,qx,,age,qx\n100,0.4,,100,0.3")
    with pytest.raises(InputError, match="table: 1, 2"):
        read_rates(path)
    assert read_rates(path, table=2).qx[0] == 0.3


@pytest.mark.parametrize("data", [SOA.format(content="Insured Lives Mortality").encode("cp1252"), xtbml(select=SELECT)])
def test_select_and_ultimate(file, data):
    assert read_rates(file(data))[:2] == ([99, 100, 101], [0.35, 0.4, 1])
    assert read_rates(file(data), select_age=98)[:2] == ([98, 99, 100, 101], [0.11, 0.22, 0.4, 1])
    with pytest.raises(InputError, match="from 97 to 98"):
        read_rates(file(data), select_age=60)


def test_xtbml_in_utf16_and_scaled(file):
    assert read_rates(file(xtbml().encode("utf-16-le"))).qx == [0.35, 0.4, 1]
    assert read_rates(file(xtbml((350, 400), scaling=3))).qx == [0.35, 0.4, 1]


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        ("age,qx\n60,0.01\n65,0.02", "row 3: there is a gap between ages 60 and 65"),
        ("age,qx\n60,0.01\n61,\n62,0.02", "row 3: qx is empty"),
        ("age,qx\n60,\n61,0.02", "row 2: qx is empty"),
        ("age,qx\n60,0.01\n61,", "row 3: qx is empty"),
        ("age,qx\n60,0.01\n61,n/a\n62,0.02", "row 3: qx is 'n/a'"),
        ("age,qx\n60,0.01\n61,nan", "row 3: qx is 'nan'"),
        ("age,qx\n60,0.01\n60,0.02", "row 3: age 60 appears twice"),
        ("age,qx\n60.5,0.01", "whole number"),
        ("age,qx\n60-64,0.01", "row 2: the ages 60-64 are a group"),
        ("age,qx\n60,7.5\n61,8.4", "row 2.*per thousand"),
        ("age,qx\n60,0,01\n61,0,02", "row 2.*comma inside a number"),
        ("age,qx\n60,1%\n61,0.5", "row 3.*% sign"),
        ("age,qx\n60,-0.01", "negative"),
        ("age,qx\n60,1\n61,0.5", "nobody is left"),
        ("age,mx\n60,12.1", "row 2.*per thousand"),
        ("age,lx\n60,90\n61,95", "row 3: survivors rise"),
        ("age;lx\n60;99.500\n61;98.250", "row 2.*decimals or thousands"),
        ('age,qx,note\n60,0.01,"open\n61,0.02,x', "row 2.*not closed"),
        (by_age("qx", np.linspace(0.02, 0.001, 70)), "improvement factors"),
        (by_age("qx", np.linspace(0.9, 0.99, 70)), "improvement factors"),
        (by_age("qx %", np.geomspace(0.001, 0.4, 70)), "another unit"),
        ("Improvement factors\nage,male,female\n60,0.01,0.01", "not death rates"),
        ("60,0.01\n61,0.02", "needs a header row"),
        ("age,qx\n", "no rows"),
        ("", "is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
        (b"PK\x03\x04 cut short", "cannot be read as a workbook"),
        ("<html><body/></html>", "not an XTbML"),
        (xtbml()[:-20], "not well-formed"),
        (xtbml(content="Projection Scale"), "'Projection Scale', not death rates"),
        (SOA.format(content="Termination Voluntary"), "not death rates"),
        (xtbml(scaling=3), "scaling factor"),
        (xtbml(("&q;",), doctype='<!DOCTYPE XTbML [<!ENTITY q "0.5">]>'), "entities"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_refusals_name_the_file_and_the_reason(file, content, reason):
    with pytest.raises(InputError, match=r"table\.csv.*" + reason):
        read_rates(file(content))


def test_limits_on_size(tmp_path, workbook, monkeypatch):
    with (tmp_path / "large.csv").open("wb") as large:
        large.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 64 MB"):
        read_rates(tmp_path / "large.csv")
    with pytest.raises(InputError, match="spans more than"):
        read_rates(workbook({"A": ROWS}, '<row r="50000"><c r="ZZ50000"><v>1</v></c></row>'))
    assert read_rates(workbook({"A": ROWS}, '<row r="50000"><c r="ZZ50000" s="0"/></row>')).qx == RATES
    monkeypatch.setattr(workbooks, "MAX_UNZIPPED_BYTES", 2**20)
    with pytest.raises(InputError, match="unzips to more than"):
        read_rates(workbook({"A": ROWS}, " " * 2**20))


@given(rates=st.lists(st.floats(0.01, 0.99), min_size=2, max_size=20), data=st.data())
def test_any_rates_survive_any_form(file, forms, rates, data):
    rows = [["age", "qx"], *([str(age), repr(rate)] for age, rate in enumerate(rates, 90))]
    form = forms[data.draw(st.sampled_from(sorted(forms)))]
    assert read_rates(file(form(rows))).qx == [*rates, 1]


@given(st.sampled_from([HMD, SSA, SOA.format(content="Mortality"), xtbml(select=SELECT)]), st.data())
def test_a_damaged_file_gives_a_sound_table_or_a_refusal(file, text, data):
    for _ in range(25):
        start, length = data.draw(st.integers(0, len(text))), data.draw(st.integers(0, 30))
        damaged = text[:start] + data.draw(st.text('0123456789.,;"\n\t <>-+%ex', max_size=4)) + text[start + length :]
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore", category=UserWarning):
            reading = read_rates(file(damaged), year={HMD: 2019, SSA: 2017}.get(text))
            assert reading.qx[-1] == 1
            assert all(0 <= rate < 1 for rate in reading.qx[:-1])
            assert np.all(np.diff(reading.ages) == 1)
