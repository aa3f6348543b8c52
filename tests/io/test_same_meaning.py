"""A table means the same as text or as a workbook, small or large, for every reader."""

# ruff: noqa: B905
import csv

import numpy as np
import openpyxl
import pytest
import xlwt

import pensionjax as pj
from pensionjax import io
from pensionjax.io.market_data import frames

AGES, SAID = range(60, 100), {"values": "returns", "money": "real", "frequency": "yearly"}


def cases(random):
    """By reader: its call, a header, rows whose last cells are rates, and how many those are."""

    def rates(count, low, high):
        return np.sort(random.uniform(low, high, count)).round(4).tolist()

    qx, (a, b) = [round(0.008 * 1.1**n, 4) for n in range(40)], random.uniform(-0.2, 0.3, (2, 40)).round(4).tolist()
    long = [[n // 8, n % 8 // 2, ("NA", "Côté")[n % 2], a[n]] for n in range(40)]
    return {
        "life table": (lambda p: io.read_life_table(p).qx, ["age", "qx"], zip(AGES, qx), 1),
        "scale": (
            lambda p: io.read_improvement_scale(p).rates,
            ["age", "improvement"],
            zip(AGES, rates(40, 0, 0.02)),
            1,
        ),
        "curve": (
            lambda p: io.read_zero_curve(p).rates,
            ["maturity", "rate"],
            zip(range(1, 9), rates(8, 0.01, 0.05)),
            1,
        ),
        "glide path": (
            lambda p: io.read_glide_path(p, ["stock"]).weights,
            ["years to retirement", "stock"],
            zip(range(8), rates(8, 0.2, 0.9)),
            1,
        ),
        "members": (
            lambda p: io.read_members(p, retirement_age=99, defaults={"risk_aversion": 3}).contribution_rate,
            ["age", "fund", "salary", "contribution rate"],
            zip(AGES[:8], AGES, AGES, rates(8, 0.02, 0.3)),
            1,
        ),
        "career": (lambda p: io.read_career(p).salaries, ["age", "salary scale"], zip(AGES, rates(8, 0.5, 2)), 1),
        "moments": (lambda p: io.read_moments(p).values, ["age", "share"], zip(AGES, rates(8, 0, 1)), 1),
        "history": (
            lambda p: io.read_scenarios(p, **SAID).returns,
            ["Year", "Côté", "B"],
            zip(range(1980, 2020), a, b),
            2,
        ),
        "grid": (
            lambda p: io.read_scenarios(p, **SAID).returns,
            ["Scenario", "Year 1", "Year 2"],
            zip(range(40), a, b),
            2,
        ),
        "long": (
            lambda p: io.read_scenarios(p, columns=["NA", "Côté"], **SAID).returns,
            ["scenario", "year", "series", "value"],
            long,
            1,
        ),
    }


def as_text(path, header, rows, count, encoding):
    with path.open("w", encoding=encoding, newline="") as file:
        lines = (
            [*row[:-count], *(x if isinstance(x, str) else f"{100 * x:.2f}%" for x in row[-count:])] for row in rows
        )
        csv.writer(file).writerows([header, *lines])
    return path


def as_xlsx(path, header, rows, count, code="0.00%"):
    book = openpyxl.Workbook()
    hidden, sheet = book.active, book.create_sheet("Data")
    for row in [header, *rows]:
        sheet.append(row)
        hidden.append(row)
    for row in sheet.iter_rows(min_row=2, min_col=len(header) - count + 1):
        for cell in row:
            cell.number_format = code
    book.active, hidden.sheet_state = 1, "hidden"
    book.save(path)
    return path


def as_xls(path, header, rows, count):
    book, percent = xlwt.Workbook(), xlwt.easyxf(num_format_str="0.0%")
    sheet, hidden = book.add_sheet("Data"), book.add_sheet("Old")
    hidden.visibility = 1
    for r, row in enumerate([header, *rows]):
        for c, cell in enumerate(row):
            hidden.write(r, c, cell)
            if cell == "#DIV/0!":
                sheet.row(r).set_cell_error(c, cell)
            else:
                sheet.write(r, c, cell, *[percent] * (c >= len(row) - count))
    book.save(str(path))
    return path


@pytest.mark.filterwarnings("ignore:.*hidden sheets")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", cases(np.random.default_rng(0)))
def test_every_form_of_a_table_gives_its_numbers(name, seed, tmp_path, monkeypatch):
    random = np.random.default_rng(seed)
    read, header, rows, count = cases(random)[name]
    rows, encoding = list(rows), ("utf-8-sig", "utf-16", "cp1252")[seed]
    header = [*header[:-count], *(heading + ("", " (%)", "\n(%)")[seed] for heading in header[-count:])]
    text = as_text(tmp_path / "a.csv", header, rows, count, encoding)
    expected = np.array(read(text))
    written = np.ravel([row[-count:] for row in rows]) + (name in ("history", "grid", "long"))
    np.testing.assert_allclose(expected.ravel()[: len(written)], written, rtol=1e-12)
    for path in (as_xlsx(tmp_path / "a.xlsx", header, rows, count), as_xls(tmp_path / "a.xls", header, rows, count)):
        np.testing.assert_allclose(read(path), expected, rtol=1e-12)
    monkeypatch.setattr(frames, "HEAD", 2 * int(random.integers(150, 200)))
    np.testing.assert_allclose(read(text), expected, rtol=1e-12)


@pytest.mark.filterwarnings("ignore:.*hidden sheets")
@pytest.mark.parametrize("name", cases(np.random.default_rng(0)))
def test_an_error_value_is_refused_by_name_even_in_the_last_row(name, tmp_path):
    read, header, rows, count = cases(np.random.default_rng(0))[name]
    *rows, last = rows
    table = header, [*rows, [*last[:-1], "#DIV/0!"]], count
    for path in (
        as_text(tmp_path / "a.csv", *table, "utf-8"),
        as_xlsx(tmp_path / "a.xlsx", *table),
        as_xls(tmp_path / "a.xls", *table),
    ):
        with pytest.raises(pj.InputError, match="#DIV/0!"):
            read(path)


def test_a_hidden_sheet_is_named_as_left_out_and_is_read_if_asked_for(tmp_path):
    _, header, rows, count = cases(np.random.default_rng(0))["grid"]
    path = as_xlsx(tmp_path / "a.xlsx", header, list(rows), count)
    with pytest.warns(UserWarning, match="hidden sheets are left out unless named: Sheet"):
        shown = io.read_scenarios(path, **SAID)
    assert shown.names == ("Data",)
    np.testing.assert_allclose(io.read_scenarios(path, sheet="Sheet", units="decimal", **SAID).returns, shown.returns)


def test_a_percent_sign_in_quotes_does_not_multiply(tmp_path):
    path = as_xlsx(tmp_path / "a.xlsx", ["maturity", "rate"], [[1, 2.0], [5, 3.0]], 1, '0.0"%"')
    assert io.read_zero_curve(path).rates.tolist() == [0.02, 0.03]


def test_a_note_may_stand_beside_a_header(workbook):
    path = workbook({"A": [["age", "fund", "salary", "", "As at", "2025-03-31"], ["40", "1", "2"], ["50", "3", "4"]]})
    members = io.read_members(path, retirement_age=65, defaults={"risk_aversion": 3, "contribution_rate": 0.1})
    assert members.salary.tolist() == [2, 4]
