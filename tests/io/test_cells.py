import pytest
from hypothesis import given
from hypothesis import strategies as st

from pensionjax.io.tables.cells import clean, name_of, parse_number, unit_of


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("£1,234.50", 1234.5),
        ("1.234,50 €", 1234.5),
        ("1\u202f234,5", 1234.5),
        ("1’234.5", 1234.5),
        ("12,34,567", 1234567),
        ("−0,5", -0.5),
        ("(0.5)", -0.5),
        ("0.5-", -0.5),
        ("7,5E-03", 0.0075),
        ("'.5", 0.5),
        ("１２", 12),
    ],
)
def test_numbers_as_people_write_them(text, value):
    assert parse_number(clean(text)).value == value


@pytest.mark.parametrize("text", ["", "-", "nan", "inf", "1e999", "1_000", "1,2,3", "1 2", "1.2.2024", "0.12²", "--1"])
def test_what_is_no_number(text):
    assert parse_number(clean(text)) is None


@given(st.integers(-(10**12), 10**12), st.sampled_from([",.", ".,", " ,", "'."]))
def test_grouped_amounts(cents, marks):
    number = parse_number(f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks)))
    assert (number.value, number.mark, number.ambiguous) == (cents / 100, marks[1], False)


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_any_float_is_read_exactly(value):
    assert parse_number(repr(value)).value == value


@pytest.mark.parametrize(
    ("heading", "name", "unit"),
    [("Q(x) [%]", "qx", 100), ("rate_pct", "rate", 100), ("1000 qx", "qx", 1000), ("Salary (£)", "salary", 1)],
)
def test_headings(heading, name, unit):
    assert (name_of(heading), unit_of(heading)) == (name, unit)
