import math

import jax
import pytest

import pensionjax as pj
from pensionjax.economy.improvement import ImprovementScale
from pensionjax.io import read_improvement_scale, read_life_table, recording

AGES, YEARS = range(60, 101), range(2011, 2031)


def q(age):
    return 0.01 * 1.1 ** (age - 65)


def fall(age, year):
    return 0.0002 * (110 - age) + 0.001 * (min(year, YEARS[-1]) - 2015)


def projected(age, year, base_year=2014):
    """The rate of a calendar year, one year at a time from the base."""
    later = math.prod(1 - fall(age, t) for t in range(base_year + 1, year + 1))
    earlier = math.prod(1 - fall(age, t) for t in range(year + 1, base_year + 1))
    return q(age) * later / earlier


def grid(corner, years, value, ages=AGES):
    rows = [[corner, *years], *([age, *(value(age, year) for year in years)] for age in ages)]
    return "\n".join(",".join(map(str, row)) for row in rows)


@pytest.fixture
def base(file):
    return file("age,male,female\n" + "".join(f"{age},{q(age)},{q(age) / 2}\n" for age in AGES), "base.csv")


@pytest.fixture
def scale(file):
    return file(grid("", YEARS, fall).replace("2030", "2030+", 1).replace("\n60,", "\n≤ 60,"), "scale.csv")


@pytest.mark.parametrize(("born", "first_age"), [(1960, 60), (1951, 60), (1945, 65)])
def test_a_scale_by_age_and_year(base, scale, born, first_age):
    table = read_life_table(base, sex="male", improvement=scale, base_year=2014, birth_year=born)
    assert table.first_age == first_age
    expected = [projected(age, born + age) for age in range(first_age, 101)]
    assert table.qx.tolist() == pytest.approx([*expected, 1], rel=1e-12)


def test_a_scale_by_age_beside_its_table_follows_the_sex(file):
    rows = "".join(f"{age},{q(age)},{q(age) / 2},2,1\n" for age in AGES)
    path = file(",Base,,Improvement (%),\nAge,Male,Female,Male,Female\n" + rows)
    with recording() as records:
        table = read_life_table(path, sex="female", improvement=path, base_year=2000, birth_year=1950)
    assert float(table.qx[5]) == pytest.approx(0.005 * 0.99**15, rel=1e-12)
    assert [record.kind for record in records] == ["improvement scale", "life table"]


def test_a_cohort_is_differentiable_in_the_scale():
    base = pj.LifeTable(first_age=60, qx=[q(age) for age in AGES])

    def annuity(rate):
        scale = ImprovementScale(first_age=60, rates=rate * jax.numpy.ones(3))
        return pj.annuity_factor(scale.cohort(base, 2014, 1960), 65, 0.03)

    annuity = jax.jit(jax.value_and_grad(annuity))
    difference = float(annuity(0.01001)[0] - annuity(0.00999)[0]) / 2e-5
    assert float(annuity(0.01)[1]) == pytest.approx(difference, rel=1e-6)


@pytest.mark.parametrize("is_stacked", [False, True])
def test_the_diagonal_of_a_table_of_years(file, is_stacked):
    years = range(2005, 2061)
    rows = "".join(f"{year},{age},{projected(age, year)}\n" for year in years for age in AGES)
    path = file("year,age,qx\n" + rows if is_stacked else grid("age", years, projected))
    table = read_life_table(path, birth_year=1943)
    assert table.first_age == 62
    assert table.qx.tolist() == [*(projected(age, 1943 + age) for age in range(62, 101)), 1]


def test_a_diagonal_that_runs_out_of_years_goes_on_by_a_scale_or_warns(file, scale):
    path = file(grid("age", range(2010, 2021), projected))
    table = read_life_table(path, birth_year=1950, improvement=scale)
    assert table.qx[:-1].tolist() == pytest.approx([projected(age, 1950 + age) for age in AGES], rel=1e-12)
    with pytest.warns(UserWarning, match="years end in 2020, at age 70"):
        assert float(read_life_table(path, birth_year=1950).qx[20]) == projected(80, 2020)


def test_a_table_by_year_of_birth_is_not_read_along_its_diagonal(file):
    path = file("Rates by year of birth\n" + grid("age", range(2010, 2021), projected))
    assert read_life_table(path, birth_year=2012).qx[:-1].tolist() == [projected(age, 2012) for age in AGES]


def test_a_config_finds_its_scale_beside_it_and_the_study_records_both_files(file, scale):
    file("age,qx\n" + "".join(f"{age},{q(age)}\n" for age in range(20, 101)), "all.csv")
    file("age,improvement\n" + "".join(f"{age},0.02\n" for age in AGES), "level.csv")
    tables = pj.io.to_config(pj.load_config("blake_wright_zhang"))
    tables["mortality"] = {"file": "all.csv", "improvement": "level.csv", "base_year": 2020, "birth_year": 1960}
    study = pj.io.from_config(tables, folder=scale.parent)
    assert float(study.model.mortality.qx[45]) == pytest.approx(0.01 * 0.98**5, rel=1e-12)
    assert len(study.readings) == 2


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"birth_year": 1960}, "needs an improvement scale"),
        ({"base_year": 2014}, "base_year needs improvement"),
        ({"improvement": True, "base_year": 2014}, "needs birth_year"),
        ({"improvement": True, "birth_year": 1960}, "needs base_year"),
        ({"improvement": True, "birth_year": 60, "base_year": 2014}, "calendar year"),
        ({"improvement": True, "birth_year": 1960, "base_year": 2000}, "2010 or later"),
    ],
)
def test_what_a_cohort_lacks_is_named(base, scale, options, reason):
    with pytest.raises(pj.InputError, match=reason):
        read_life_table(
            base, sex="male", **{name: scale if value is True else value for name, value in options.items()}
        )


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("age,scale\n60,1.5\n61,1.4", "in percent"),
        ("age,scale\n60,0.985\n61,0.986", "reduction factor"),
        ("age,scale\n60,-0.01\n61,-0.01", "rising at every age"),
        (grid("age", [2020, 2025], fall), "no rates between 2020 and 2025"),
        ("age,qx\n" + "".join(f"{age},{q(age)}\n" for age in AGES), "no yearly rate of improvement"),
    ],
    ids=range(5),
)
def test_what_is_no_scale_is_refused(file, text, reason):
    with pytest.raises(pj.InputError, match=reason):
        read_improvement_scale(file(text))
