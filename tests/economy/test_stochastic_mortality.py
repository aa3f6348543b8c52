"""Fits to simulated deaths, and a pooled fund at its two extremes."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pensionjax as pj

AGES, YEARS, LIVES = np.arange(60, 90), np.arange(1900, 2020), 10**8  # so many that the noise of deaths is small
EXAMPLES = Path(__file__).parents[2] / "experiments" / "problems"


def observed(rates, random):
    return pj.MortalitySurface(AGES, YEARS, random.binomial(LIVES, rates) / LIVES, np.full(rates.shape, LIVES))


def test_cairns_blake_dowd_is_recovered_from_simulated_deaths():
    random, drift, loadings = np.random.default_rng(0), np.array([-0.015, 3e-4]), np.array([[0.03, 0], [6e-4, 1.2e-3]])
    factors = np.array([[-2.2], [0.08]]) + np.cumsum(drift[:, None] + loadings @ random.normal(size=(2, 120)), axis=1)
    fit = pj.CairnsBlakeDowd.fit(observed(1 / (1 + np.exp(-factors[0] - np.outer(AGES - 74.5, factors[1]))), random))
    np.testing.assert_allclose(fit.start, factors[:, -1], rtol=5e-3)
    np.testing.assert_allclose(
        fit.drift, np.diff(factors).mean(axis=1), rtol=0.01, atol=1e-5
    )  # the ends' noise over 119
    np.testing.assert_allclose(fit.loadings, np.linalg.cholesky(np.cov(np.diff(factors))), rtol=0.05)
    deviations = np.linalg.norm(loadings, axis=1)
    assert (abs(fit.drift - drift) < 3 * deviations / 119**0.5).all()
    np.testing.assert_allclose(np.linalg.norm(fit.loadings, axis=1), deviations, rtol=3 / (2 * 119) ** 0.5)


def test_lee_carter_is_recovered_from_simulated_deaths():
    random, level, response = np.random.default_rng(1), -4.3 + 0.09 * (AGES - 60), np.linspace(1.5, 0.5, 30) / 30
    factor = np.cumsum(-0.3 + 0.6 * random.normal(size=120))
    factor -= factor.mean()
    fit = pj.LeeCarter.fit(observed(-np.expm1(-np.exp(level[:, None] + np.outer(response, factor))), random))
    np.testing.assert_allclose(fit.level, level, atol=3e-3)
    np.testing.assert_allclose(fit.response, response, rtol=0.01)
    found = [fit.start[0], fit.drift[0], fit.loadings[0, 0]]
    np.testing.assert_allclose(found, [factor[-1], np.diff(factor).mean(), np.diff(factor).std(ddof=1)], rtol=0.02)
    with pytest.raises(pj.InputError, match="ages 60 to 89 only"):
        fit.death_probability(95, fit.start)


def test_a_surface_is_read_from_a_table_by_age_and_year(tmp_path):
    rates = 0.01 * np.exp(0.1 * np.arange(30)[:, None] - 0.02 * np.arange(6))
    rows = [f"{2000 + year},{60 + age},{rates[age, year]:.10f}" for year in range(6) for age in range(30)]
    (path := tmp_path / "rates.csv").write_text("\n".join(["year,age,qx", *rows]))
    surface = pj.io.read_mortality_surface(path, ages=(62, 80), years=(2001, 2005))
    np.testing.assert_allclose(surface.qx, rates[2:21, 1:], atol=1e-10)
    for options, message in [
        ({"ages": (50, 80)}, "ages 60 to 89 only"),
        ({"ages": (60, 80), "years": (1999, 2005)}, "1999"),
    ]:
        with pytest.raises(pj.InputError, match=message):
            pj.io.read_mortality_surface(path, **options)
    with pytest.raises(pj.InputError, match="At age 62 in 2001 the rate is nan"):
        pj.LeeCarter.fit(surface._replace(qx=np.where(surface.qx == surface.qx[0, 0], np.nan, surface.qx)))


@pytest.fixture(scope="module")
def pool():
    sys.path.insert(0, str(EXAMPLES))
    __import__("pooled_fund")
    sys.path.remove(str(EXAMPLES))
    return pj.load_model(EXAMPLES / "pooled_fund.toml")


def spends_evenly(model, alive):
    """Paths that spend the account over the price of 1 a year, at these chances of being `alive`; and that price."""
    discounted = alive * 1.01 ** -np.arange(35)
    prices = jnp.asarray(np.cumsum(discounted[::-1])[::-1] / discounted)

    def rule(state):
        return {"consumption": state.account / prices[state.date - 65], "stock_share": 0.0}

    return pj.simulate(model, rule, paths=512).history, float(prices[0])


def test_a_pool_of_one_is_drawdown_and_a_very_large_one_a_fair_annuity(pool):
    history, price = spends_evenly(pj.replace(pool, {"members": 1}), np.ones(35))
    np.testing.assert_allclose(history["consumption"], 100 / price)
    changes = np.diff(history["factors.0"])
    assert [changes.mean(), changes.std()] == pytest.approx([-0.015, 0.02], rel=0.03)
    years = np.arange(34)
    deaths = jax.nn.sigmoid(-3.4 - 0.015 * years + (0.105 + 0.0002 * years) * (years - 10))
    sure = pj.replace(pool, {"members": 1e12, "mortality.loadings": np.zeros((2, 2))})
    history, price = spends_evenly(sure, np.cumprod([1, *(1 - deaths)]))
    np.testing.assert_allclose(history["consumption"], 100 / price, rtol=1e-4)
