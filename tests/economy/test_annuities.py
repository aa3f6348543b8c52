import jax
import numpy as np
import pytest
from scipy.integrate import quad

from pensionjax.core.errors import ParameterError
from pensionjax.economy.annuities import annuity_factor
from pensionjax.economy.mortality import PMA92, GompertzMakeham, NoMortality

factor = jax.jit(annuity_factor, static_argnames="timing")


@pytest.mark.parametrize(("year", "interest", "price"), [(2010, 0.02, 15.8688), (2020, 0.04, 13.6656)])
def test_published_prices(year, interest, price):
    assert factor(PMA92(year=year), 65, interest) == pytest.approx(price, abs=5e-5)
    assert factor(PMA92(year=year), 65, interest, "immediate") == pytest.approx(price - 1, abs=5e-5)


def test_without_deaths_it_is_an_annuity_certain():
    mortality = NoMortality(last_age=75)
    assert annuity_factor(mortality, 65, 0.05) == pytest.approx((1 - 1.05**-10) / 0.05 * 1.05)
    np.testing.assert_allclose(factor(mortality, np.array([65, 70.25, 80]), 0.0, "continuous"), [10, 4.75, 0])


def test_a_continuous_annuity_is_the_integral_of_discounted_survival():
    def payment(term):
        return 1.03**-term * np.exp(np.exp((64.7 - 88) / 10) * (1 - np.exp(term / 10)))

    price = factor(GompertzMakeham(mode=88, scale=10), 64.7, 0.03, "continuous")
    assert price == pytest.approx(quad(payment, 0, 70)[0], rel=1e-9)


@pytest.mark.parametrize("age", [20.0, 65.0, 70.4])
def test_the_derivative_in_age_obeys_thieles_equation(age):
    price, slope = jax.value_and_grad(factor, 1)(PMA92(), age, 0.02, "continuous")
    assert slope == pytest.approx(float((PMA92().hazard(age) + np.log(1.02)) * price - 1), rel=1e-5)


@pytest.mark.parametrize(
    ("age", "interest", "timing", "cause"),
    [(65, 2, "due", "decimal"), (65, 0.02, "monthly", "timing"), (10, 0.02, "due", "age must be at least 20")],
)
def test_bad_arguments_are_refused(age, interest, timing, cause):
    with pytest.raises(ParameterError, match=cause):
        annuity_factor(PMA92(), age, interest, timing)
