import numpy as np
import pytest

import pensionjax as pj


@pytest.fixture
def written(tmp_path):
    def write(text, name="table.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("text", "column", "ages", "salaries"),
    [
        ("age,salary\n65,30\n20,10\n40,40\n", None, [20, 40, 65], [10, 40, 30]),
        ('Earnings by age\n\nAge,Count,Median pay (£)\n20,5,"18,500"\n65,7,"31,200"\n', None, [20, 65], [18500, 31200]),
        ("Age;Men;Women\n20;1,5;1,25\n65;2,5;2,25\n", "Women", [20, 65], [1.25, 2.25]),
        ("age band,wage\n20-29,1\n30-64,2\n", None, [20, 24.5, 47, 64], [1, 1, 2, 2]),
        ("age,log income\n20,0\n65,1\n", None, [20, 65], [1, np.e]),
    ],
)
def test_a_salary_profile_is_read(written, text, column, ages, salaries):
    career = pj.io.read_career(written(text), column=column)
    np.testing.assert_allclose([career.ages, career.salaries], [ages, salaries])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("age,men,women\n20,1,2\n65,2,3\n", "Choose the column"),
        ("age,salary growth\n20,0.03\n65,0.01\n", "not the level"),
        ("age,salary\n20,1\n20,2\n", "row 3.*an earlier row"),
        ("age,salary\n20,1\n65,0\n", "row 3.*above 0"),
        ("age,salary\n20,1\n65,2\n#REF!,#REF!\n", r"row 4: age \(column A\) is #REF!"),
        ("year,salary\n2020,1\n2021,2\n", "header row with age and salary"),
    ],
)
def test_a_doubtful_profile_is_refused(written, text, cause):
    with pytest.raises(pj.InputError, match=cause):
        pj.io.read_career(written(text))


def test_a_config_names_a_profile(written):
    model = pj.load_model("cocco_gomes_maenhout", {"salary.career.file": str(written("age,salary\n20,1\n65,2\n"))})
    assert model.salary.mean_growth(30) == pytest.approx(2 ** (1 / 45))


LONG = "moment,age,value,se\nwealth,30,1.5,0.1\nannuitisation_ratio,,80%,2%\nwealth,50,7,0.5\n"


def test_moments_are_read_by_row_and_by_age(written):
    long = pj.io.read_moments(written(LONG))
    assert long.labels == ["wealth at 30", "annuitisation_ratio", "wealth at 50"]
    np.testing.assert_allclose([long.values, long.covariance], [[1.5, 0.8, 7], [0.01, 0.0004, 0.25]])
    wide = pj.io.read_moments(written("Age,Wealth,Equity share (%)\n30,1.5,\n50,7,40\n"))
    assert wide.labels == ["wealth at 30", "wealth at 50", "equity_share at 50"]
    assert (wide.values.tolist(), wide.covariance) == ([1.5, 7, 0.4], None)
    assert pj.io.read_moments(written("age,wealth,wealth_se\n30,1.5,0.5\n50,7,2\n")).covariance.tolist() == [0.25, 4]


def test_figures_that_are_not_given_are_reported(written):
    text = "age,wealth,income,debt\n30,n/a,1,\n40,3,,-\n50,7,..,\nAverage,5,1,#DIV/0!\n"
    with pj.io.recording() as records:
        assert pj.io.read_moments(written(text)).labels == ["wealth at 40", "wealth at 50", "income at 30"]
        pj.io.read_moments(written("moment,age,value\nwealth,n/a,1\nincome,30,2\n"))
    assert records[0].skipped == [
        "row 5: 'Average 5 1 #DIV/0!'",
        "row 2 of wealth (column B), where no figure is given",
        "rows 3 to 4 of income (column C), where no figure is given",
        "rows 2 to 4 of debt (column D), where no figure is given",
    ]
    assert records[1].notes == ["With no age or date, these are taken for summary results: wealth."]


@pytest.mark.parametrize(
    ("text", "place"),
    [
        ("age,wealth,income\n30,#DIV/0!,1\n50,7,2", r"row 2: wealth \(column B\) is #DIV/0!"),
        ("age,wealth,income\n30,1,1\n50,7,#N/A", r"row 3: income \(column C\) is #N/A"),
        ("age,wealth,wealth_se\n30,,#NUM!\n50,7,2", r"row 2: wealth_se \(column C\) is #NUM!"),
        ("age,wealth,income\n30,1,#REF!\n50,7,none", r"row 2: income \(column C\) is #REF!"),
        ("age,wealth\n30,1\n50,7\n#REF!,#REF!", r"row 4: age \(column A\) is #REF!"),
        ("moment,age,value\nwealth,#VALUE!,1\nincome,50,7", r"row 2: age \(column B\) is #VALUE!"),
        ("moment,age,value\nwealth,30,1\nvalue,,#NAME?", r"row 3: value \(column C\) is #NAME\?"),
    ],
)
def test_a_spreadsheets_error_is_refused_by_row_and_column(written, workbook, text, place):
    rows = [line.split(",") for line in text.splitlines()]
    for path in (written(text), workbook({"Notes": [["Read me"]], "Data": rows})):
        with pytest.raises(pj.InputError, match=place):
            pj.io.read_moments(path)


@pytest.mark.parametrize(
    ("text", "names", "skipped"),
    [
        ("moment,value\nwealth.,1\nincome,2\nTotal,3", ["wealth", "income"], ["row 4: 'Total 3'"]),
        ("moment,value\nwealth,1\nincome,2\nTotal,4", ["wealth", "income", "total"], []),
        ("age,wealth,wealth_se,Remarks\n30,1,0.1,checked\n50,7,2,", ["wealth"] * 2, ["columns: Remarks (column D)"]),
    ],
)
def test_a_sum_and_remarks_are_no_moments(written, text, names, skipped):
    with pj.io.recording() as records:
        assert pj.io.read_moments(written(text)).names == names
    assert records[0].skipped == skipped


def test_an_error_in_a_column_that_is_left_out_does_no_harm(written):
    path = written("age,wealth,ratio\n30,1.5,#DIV/0!\n50,7,2\n")
    assert pj.io.read_moments(path, column="ignore=ratio").values.tolist() == [1.5, 7]


@pytest.mark.parametrize("matrix", ["4,1\n1,9\n", ",0,1\n0,4,1\n1,1,9\n", ",a,b\nwealth 30,4,1\nwealth 50,1,9\n"])
def test_a_matrix_is_read_with_or_without_labels(written, matrix):
    moments = pj.io.read_moments(written("age,wealth\n30,1.5\n50,7\n"), weights=written(matrix, "matrix.csv"))
    assert moments.weights.tolist() == [[4, 1], [1, 9]]


@pytest.mark.parametrize(
    ("text", "matrix", "cause"),
    [
        ("moment,age,value\nwealth,30,1\nwealth,30,2\n", None, "wealth at 30 is given twice"),
        ("moment,age,value,se\nwealth,30,1,0\n", None, "row 2.*above 0"),
        ("age,wealth,wealth_se,income\n30,1,0.1,2\n", None, "needs income_se"),
        ("moment,age,value\n,30,1\n", None, "row 2: moment is empty"),
        ("age,wealth,income\n30,1,about 2\n50,7,unknown\n", None, "row 2: income is 'about 2'"),
        ("age,wealth\n30,n/a\n50,\n", None, "has no figure under wealth"),
        ("age,wealth,wealth_se\n30,1,n/a\n50,7,2\n", None, "row 2: wealth_se is 'n/a'"),
        ("moment,age,value\nwealth,30,n/a\nwealth,50,7\n", None, "row 2: value is 'n/a'"),
        ("age,wealth\n30,1.5\n50,7\n", "4,1\n1,#NUM!\n", "row 2: column B is #NUM!"),
        (LONG, "1,0,0\n0,1,0\n0,0,1\n", "standard errors of its own"),
        ("age,wealth\n30,1.5\n50,7\n", "4,1,2\n1,9,2\n2,2,5\n", "more than 2 rows"),
        ("age,wealth\n30,1.5\n50,7\n", "wealth 50,9,1\nwealth 30,1,4\n", "another moment than wealth at 30"),
    ],
)
def test_doubtful_moments_are_refused(written, text, matrix, cause):
    with pytest.raises(pj.InputError, match=cause):
        pj.io.read_moments(written(text), covariance=matrix and written(matrix, "matrix.csv"))
