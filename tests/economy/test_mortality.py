import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

from pensionjax.core.errors import ParameterError
from pensionjax.economy.mortality import PMA92, GompertzMakeham, LifeTable, NoMortality

MODELS = {
    "pma92": PMA92(year=2010, multiplier=0.9),
    "gompertz": GompertzMakeham(mode=88.18, scale=10.5, accident_rate=0.001),
    "table": LifeTable(first_age=60, qx=[0.01, 0.0, 0.2, 0.5, 0.6]),
    "closed table": LifeTable(first_age=60, qx=[0.01, 0.3, 1.0, 1.0]),
    "none": NoMortality(),
}
survival = jax.jit(lambda mortality, age, later: mortality.survival(age, later))
hazard = jax.jit(lambda mortality, age: mortality.hazard(age))
deaths = jax.jit(lambda mortality, age: mortality.death_probability(age))


def test_pma92_gives_the_published_rates():
    published = {20: 0.000188, 50: 0.000729, 65: 0.007552, 80: 0.059223, 100: 0.303666, 119: 0.496194, 120: 1.0}
    np.testing.assert_allclose(deaths(PMA92(year=2010), np.array([*published])), [*published.values()], atol=1e-12)


def test_a_table_of_the_same_rates_is_the_same_mortality():
    table = LifeTable(first_age=20, qx=deaths(PMA92(), np.arange(20, 121)))
    ages = np.linspace(64.3, 125, 50)
    np.testing.assert_allclose(survival(table, 64.3, ages), survival(PMA92(), 64.3, ages), atol=1e-13)


def test_the_derivative_in_the_year_passes_through_the_rounding():
    def rate(year):
        return deaths(PMA92(year=year), 80.0)

    assert jax.grad(rate)(2010.0) == pytest.approx(float((rate(2011) - rate(2009)) / 2), rel=2e-3)


def test_an_open_table_is_closed_in_the_following_year():
    np.testing.assert_allclose(
        deaths(MODELS["table"], np.arange(60, 68)), [0.01, 0, 0.2, 0.5, 0.6, 1, 1, 1], atol=1e-15
    )
    assert MODELS["table"].last_age == 66


def test_the_multiplier_scales_the_force():
    assert survival(PMA92(multiplier=2), 65, 80.5) == pytest.approx(float(survival(PMA92(), 65, 80.5)) ** 2)


@pytest.mark.parametrize("name", ["pma92", "gompertz", "table"])
def test_survival_is_the_integral_of_the_hazard(name):
    force = quad(lambda age: hazard(MODELS[name], age), 60.4, 65.5, points=range(61, 66))[0]
    assert survival(MODELS[name], 60.4, 65.5) == pytest.approx(np.exp(-force), rel=1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_everything_is_finite_up_to_and_beyond_the_last_age(name):
    mortality = MODELS[name]
    ages = np.append(np.arange(60, 140, 0.5), 1e3)

    def total(mortality, ages):
        return jnp.sum(mortality.survival(ages[:, None], ages)) + jnp.sum(mortality.hazard(ages))

    results = jax.jit(jax.value_and_grad(total, (0, 1)))(mortality, ages)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(results))
    assert survival(mortality, 60, mortality.last_age) == 0


@given(st.lists(st.floats(0, 1), min_size=5, max_size=5), st.floats(0, 7), st.floats(0, 7))
def test_survival_falls_and_compounds_for_any_table(rates, first, second):
    table, middle = LifeTable(first_age=0, qx=rates), min(first, second)
    near, far = survival(table, 0.0, middle), survival(table, 0.0, max(first, second))
    assert 0 <= far <= near + 1e-14 <= 1 + 2e-14
    assert far == pytest.approx(float(near * survival(table, middle, max(first, second))), abs=1e-12)


def test_an_age_below_the_table_is_refused_or_flagged():
    with pytest.raises(ParameterError, match="age must be at least 20"):
        PMA92().survival(18, 30)
    assert np.isnan(survival(PMA92(), 18, 30))
    assert not PMA92().covers(18).holds


@pytest.mark.parametrize("rates", [[], [0.1, 7.5], [-0.1], [np.nan], 0.1])
def test_bad_rates_are_refused(rates):
    with pytest.raises(ParameterError, match="qx"):
        LifeTable(first_age=20, qx=rates)
