import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pensionjax as pj
from pensionjax.economy.rates import AffineRate

CURVE = pj.ZeroCurve(maturities=[0.5, 2, 5, 10, 30], rates=[0.01, 0.022, 0.031, 0.036, 0.034])
VASICEK = pj.Vasicek(initial=0.03, mean=0.05, reversion=0.2, volatility=[-0.015, 0])
RATES = {
    "vasicek": VASICEK,
    "hull_white": pj.HullWhite(curve=CURVE, reversion=0.1, volatility=[-0.01, 0.005]),
    "cir": pj.CIR(initial=0.03, mean=0.05, reversion=0.2, volatility=[-0.025, 0]),
}


def market_with(rate):
    return pj.Market(rate=rate, volatility=[[0.1, 0], [0.05, 0.2]], price_of_risk=[0.15, 0.1])


@pytest.mark.parametrize("name", RATES)
def test_simulated_discounted_bonds_reproduce_their_prices(name):
    """Ten real-world years with the state-price deflator, and then a bond with fifteen left."""
    market, length = market_with(RATES[name]), 0.05

    def step(carry, inputs):
        (factor, log_deflator), (time, shocks) = carry, inputs
        price = market.scaled(market.price_of_risk, factor)
        later = market.rate.step(factor, length, market.rate_direction @ shocks)
        interest = (factor + later) / 2 + market.shift(time + length / 2)
        return (later, log_deflator - (interest + price @ price / 2) * length - price @ shocks * length**0.5), None

    def payoff(shocks):
        (factor, log_deflator), _ = jax.lax.scan(step, (market.rate.start, 0.0), (jnp.arange(200) * length, shocks))
        return jnp.exp(log_deflator + market.log_bond_price(10.0, factor, 15.0))

    shocks = np.random.default_rng(0).standard_normal((20_000, 200, 2))
    pairs = jax.jit(jax.vmap(lambda z: (payoff(z) + payoff(-z)) / 2))(shocks)
    price, error = jax.jit(lambda: market.bond_price(25.0))(), pairs.std() / len(pairs) ** 0.5
    assert abs(pairs.mean() - price) < 3 * error < 0.005 * price


def test_hull_white_reprices_its_curve_and_goes_no_further():
    market = market_with(RATES["hull_white"])
    prices = jax.jit(lambda: market.bond_price(CURVE.maturities))()
    np.testing.assert_allclose(prices, np.exp(-CURVE.rates * CURVE.maturities), rtol=1e-13)
    with pytest.raises(pj.ParameterError, match="too short"):
        market.bond_price(31.0)


def test_cir_bonds_match_the_textbook_formula():
    term, speed, variance = np.array([0.5, 10, 60]), 0.2 - 0.025 * 0.15 / 0.05, 0.025**2 / 0.05
    root = np.sqrt(speed**2 + 2 * variance)
    denominator = (root + speed) * np.expm1(root * term) + 2 * root
    level = (2 * root * np.exp((root + speed) * term / 2) / denominator) ** (2 * 0.2 * 0.05 / variance)
    expected = level * np.exp(-2 * np.expm1(root * term) / denominator * 0.03)
    np.testing.assert_allclose(jax.jit(pj.Market.bond_price)(market_with(RATES["cir"]), term), expected, rtol=1e-9)


def test_gaussian_bonds_match_quadrature_at_any_reversion():
    def both(reversion):
        rate, arguments = pj.replace(VASICEK, {"reversion": reversion}), (0.03, 40.0, 0.002)
        return rate.log_discount(*arguments), AffineRate.log_discount(rate, *arguments)

    np.testing.assert_allclose(*jax.jit(jax.vmap(both))(jnp.array([0, 1e-9, 0.0049, 0.0051, 0.3, 3])), rtol=1e-7)


def test_a_market_as_investors_describe_it():
    rate = pj.replace(VASICEK, {"volatility": [0.012, 0.009]})
    market = pj.BondStockMarket(
        rate=rate, bond_maturity=20, bond_sharpe_ratio=0.15, stock_premium=0.06, stock_volatility=[0.02, 0.19]
    )
    duration = -np.expm1(-4) / 0.2
    np.testing.assert_allclose(market.volatility[0], -duration * rate.volatility)
    np.testing.assert_allclose(market.volatility @ market.price_of_risk, [0.15 * 0.015 * duration, 0.06])


@pytest.mark.slow
def test_a_users_rate_model_works_on_grids_and_paths():
    class Reverting(pj.ShortRate):
        initial: jax.Array = pj.parameter("Today's rate.")
        volatility: jax.Array = pj.parameter("Its loadings.", ndim=1)

        def drift(self, factor):
            return 0.25 * (0.06 - factor)

        def log_discount(self, factor, term, premium):
            raise AssertionError("nothing here needs a bond price")

    built_in = pj.load_model("cairns_vasicek")
    model = pj.replace(built_in, {"market.rate": Reverting(initial=0.06, volatility=[-0.02, 0])})
    strategy = pj.accumulation.Lifestyle(switch_years=10)
    expected = float(pj.evaluate(built_in, strategy).certainty_equivalent)
    assert pj.evaluate(model, strategy).certainty_equivalent == pytest.approx(expected, rel=1e-4)
    sampled = pj.evaluate(model, strategy, pj.MonteCarlo(paths=2048))
    assert abs(sampled.certainty_equivalent - expected) < 3 * sampled.error


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pj.ZeroCurve(maturities=[1, 5, 3], rates=[0.01] * 3), "must increase"),
        (lambda: pj.ZeroCurve(maturities=[1, 5], rates=[1.5, 2.5]), "decimal"),
        (lambda: pj.ZeroCurve(maturities=[1], rates=[0.01]), "two points"),
        (lambda: pj.replace(RATES["cir"], {"volatility": [0.04, 0]}), "Feller"),
        (lambda: market_with(pj.replace(VASICEK, {"volatility": [0.01]})), "needs 2 loadings"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(pj.ParameterError, match=message):
        build()
