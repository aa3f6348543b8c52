"""Each solution against the Bellman equation in the fund's own variables, and against gradient ascent."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import pensionjax as pj
from pensionjax import fund
from pensionjax.fund import explicit
from pensionjax.fund.reserve import initial_surplus


def restarted(model, age, wealth, rate):
    """A model with given payments, seen from another state before retirement."""
    plan = {"entry_age": age, "initial_wealth": wealth}
    plan |= {} if model.plan.horizon is None else {"horizon": model.final_age - age}
    places = lambda model: (model.market.rate.initial, *(getattr(model.plan, name) for name in plan))  # noqa: E731
    return eqx.tree_at(places, model, (rate, *plan.values()))


def bellman(model, rule, x, value, gradient, hessian):
    """The equation's residual and its best amounts, from the derivatives of J(age, wealth, rate, price level)."""
    age, wealth, rate, level = x
    state = model.state(age=age, wealth=wealth, rate=rate, price_level=level)
    held, hazard, price, volatility, scale, rate_drift = jax.device_get(
        jax.jit(
            lambda model, rule, state: (
                rule.amounts(state),
                model.mortality.hazard(state.age),
                model.market.price_of_risk,
                model.market.volatility,
                jnp.array([model.market.rate.scale(state.rate), 1.0]),
                model.market.rate.drift(state.rate),
            )
        )(model, rule, state)
    )
    model, state, gradient, hessian = jax.device_get((model, state, gradient, hessian))
    plan, prices, power = model.plan, model.inflation, model.preferences.power
    kept = 1 / (1 + plan.profit_sharing * plan.share_before_retirement)
    flow = 0 if plan.contribution_volatility is None else plan.contribution_volatility * plan.contribution

    def hamiltonian(amounts):
        exposure = kept * amounts @ volatility
        growth = wealth * rate * kept + exposure @ (price * scale**2) + plan.contribution - hazard * state.reserve
        drift = [1, growth, rate_drift, level * (prices.level + prices.pass_through * rate)]
        loadings = scale * np.array(
            [0 * scale, exposure + flow, model.market.rate.volatility, level * prices.volatility]
        )
        covariance = loadings @ loadings.T + np.diag([0, 0, 0, level * prices.unhedgeable_volatility]) ** 2
        return (gradient @ drift + np.sum(hessian * covariance) / 2) / (power * value)

    residual = hamiltonian(held)
    if plan.horizon is None:
        utility = (state.disposable_wealth / level) ** power / power
        residual += (utility - (hazard + model.preferences.time_preference) * value) / (power * value)
    first = functools.partial(differences, hamiltonian, np.full(2, wealth))
    return residual, held, -np.linalg.solve(differences(first, np.full(2, wealth), np.zeros(2)), first(np.zeros(2)))


def differences(function, steps, x):
    return np.array([(function(x + step) - function(x - step)) / (2 * step.sum()) for step in np.diag(steps)])


def test_the_closed_form_at_a_horizon_solves_the_bellman_equation(rich):
    model, solution = rich, pj.solve(rich)

    def value(x):
        later = restarted(model, *x[:3])
        return (initial_surplus(later) * jnp.exp(explicit.horizon_value(later)) / x[3]) ** -3 / -3

    @jax.jit
    def derivatives(x, first, second):
        return jax.jvp(lambda x: jax.jvp(value, (x,), (first,)), (x,), (second,))

    for x in np.array([[60, 300, 0.07, 3.0], [25, 20, 0.03, 1.0]]):
        found = np.array([[derivatives(x, first, second) for second in np.eye(4)] for first in np.eye(4)])
        level, gradient, hessian = found[0, 0, 0, 0], found[:, 0, 0, 1], found[:, :, 1, 1]
        residual, amounts, best = bellman(model, solution.rule, x, level, gradient, hessian)
        assert abs(residual) < 1e-8
        np.testing.assert_allclose(amounts, best, rtol=1e-7)
    assert solution.certainty_equivalent == pytest.approx((-3 * level) ** (-1 / 3), rel=1e-10)


@pytest.mark.parametrize(("sharing", "pass_through"), [(0, 1), (0.5, 0.2)], ids=["explicit", "grid"])
def test_running_utility_solves_the_bellman_equation(example, sharing, pass_through):
    changes = {"plan.profit_sharing": sharing, "inflation.pass_through": pass_through, "plan.pension": 15}
    model, x = pj.replace(example, changes), np.array([45, 150, 0.06, 2.0])

    @functools.cache
    def lifetime(age):
        return quad(lambda s: np.exp(np.exp((age - 88.18) / 10.5) * -np.expm1(s / 10.5) - 0.03 * s), 0, 120 - age)[0]

    def value(x):
        return (float(pj.solve(restarted(model, *x[:3])).certainty_equivalent) / x[3]) ** -9 / -9 * lifetime(x[0])

    first = functools.partial(differences, value, [0.02, 0.02, 2e-4, 5e-4])
    hessian = differences(first, [0.02, 0.02, 2e-4, 5e-4], x)
    residual, amounts, best = bellman(model, pj.solve(model).rule, x, value(x), first(x), hessian)
    assert abs(residual) < 1e-5
    np.testing.assert_allclose(amounts, best, rtol=1e-3)


def test_the_grid_converges_to_the_closed_form_at_second_order(rich):
    exact = pj.solve(rich).certainty_equivalent
    found = [pj.solve(rich, pj.Grid(steps=steps, extrapolate=False)) for steps in (44, 88)]
    errors = [float(abs(solution.certainty_equivalent - exact)) for solution in found]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)
    assert found[1].error == pytest.approx(errors[1], rel=0.1)


def test_the_three_parts_add_up_to_the_published_portfolio(example, rich):
    rule, state = pj.solve(example).rule, example.state(age=80, wealth=400, rate=0.05)
    stock = (0.06 + 0.016 * 0.19 * 9 - 0.06 * 0.46) / (10 * 0.19**2)
    assert stock == pytest.approx(0.16554, abs=5e-6)
    assert rule.amounts(state)[1] == pytest.approx(stock * (400 - 170.3337), rel=1e-6)
    state, rule = rich.state(age=70, wealth=400, rate=0.05), pj.solve(rich).rule
    parts = rule.components(state)
    np.testing.assert_allclose(sum(parts), rule.amounts(state), rtol=1e-12)
    real_risk = parts.minimum_variance @ rich.market.volatility / 1.3 - 20 * rich.plan.pension_volatility
    np.testing.assert_allclose(real_risk, 400 * rich.inflation.volatility, rtol=1e-12)


def test_unhedgeable_inflation_lowers_the_value_and_leaves_the_portfolio(example):
    calm, state = pj.solve(pj.replace(example, {"inflation.unhedgeable_volatility": 0})), example.state()
    assert pj.solve(example).certainty_equivalent < calm.certainty_equivalent - 0.01
    np.testing.assert_allclose(pj.solve(example).rule(state), calm.rule(state), rtol=1e-10)


@pytest.mark.parametrize("sharing", [0, 0.5])
@pytest.mark.slow
def test_gradient_ascent_reaches_the_optimum_and_does_not_beat_it(example, sharing):
    model = pj.replace(example, {"plan.profit_sharing": sharing})
    best, method = pj.solve(model), pj.GradientAscent(paths=32, steps=38, iterations=150)
    fit = pj.optimise(model, method=method, score=pj.MonteCarlo(paths=512))
    assert fit.trace[0] < np.log(best.certainty_equivalent) - 0.03
    assert best.certainty_equivalent * 0.999 < fit.certainty_equivalent < best.certainty_equivalent + 3 * fit.error


def test_a_rate_model_of_the_users_own_gives_the_same_answer(example, rates):
    model = pj.replace(example, {"inflation.pass_through": 0.5})
    own = pj.replace(model, {"market.rate": rates["own"]})
    found, expected = pj.solve(own), pj.solve(model)
    assert found.pension == pytest.approx(24.4682, abs=5e-6)
    assert found.certainty_equivalent == pytest.approx(float(expected.certainty_equivalent), rel=1e-5)
    np.testing.assert_allclose(found.rule(own.state()), expected.rule(model.state()), rtol=1e-6)


def test_mean_reverting_inflation_matches_its_gaussian_solution(reverting):
    aversion, prices, rate, inflation = 10, np.full(2, 0.016), np.array([-0.01, 0]), np.array([-0.004, 0.006])
    price = np.asarray(reverting.market.price_of_risk)

    def durations(term):
        return -np.expm1(-0.2 * term) / 0.2, np.expm1(-0.1 * term) / 0.1

    def optimum(term):
        hedge = durations(term)[0] * rate + durations(term)[1] * inflation
        return (price - prices + (1 - aversion) * hedge) / aversion, hedge

    def growth(term, _):
        (exposure, hedge), (first, second) = optimum(term), durations(term)
        risk = aversion * exposure @ exposure / 2 + (1 - aversion) * hedge @ hedge / 2
        return [prices @ price + risk + 0.2 * 0.05 * first + 0.1 * 0.04 * second + (1 - aversion / 2) * 0.013**2]

    level = solve_ivp(growth, (0, 20), [0], rtol=1e-10, atol=1e-12).y[0, -1]
    exact = 20 * np.exp(level + np.dot(durations(20), [0.03, 0.02]))
    solution = pj.solve(reverting, pj.MonteCarlo(paths=4096, steps=60))
    assert abs(solution.certainty_equivalent - exact) < 3 * solution.error < 2e-3 * exact
    for age in (25, 36.2):
        state = reverting.state(age=age, rate=0.045, factors=0.03)
        expected = reverting.market.weights(prices + optimum(45 - age)[0])
        np.testing.assert_allclose(solution.rule.surplus_weights(state), expected, atol=1e-3)
    score = pj.evaluate(reverting, solution.rule, pj.MonteCarlo(paths=128))
    assert score.certainty_equivalent == pytest.approx(exact, rel=2e-4)


class MovingPremium(fund.Dynamics):
    """Kim and Omberg's price of risk, which falls when the stock rises."""

    initial: jnp.ndarray = pj.parameter("The price of risk today.", default=0.3)

    def drift(self, time, rate, factors):
        return 0.3 * (0.25 - factors)

    def diffusion(self, time, rate, factors):
        return jnp.array([[-0.1]])

    def price_of_risk(self, time, rate, factors):
        return factors


def test_a_users_own_dynamics_match_kim_and_omberg(example):
    model = fund.Model(
        plan=pj.replace(example.plan, {"horizon": 10}),
        market=pj.Market(rate=pj.ConstantRate(initial=0.02), volatility=[[0.2]], price_of_risk=[0]),
        mortality=example.mortality,
        preferences=fund.Preferences(risk_aversion=4),
        dynamics=MovingPremium(),
    )

    def riccati(_, y):  # for a log certainty equivalent of a + b x + c x²/2
        (_, b, c), gain = y, 1 + 0.3 * y[2]
        return [
            0.02 + 0.075 * b + 0.005 * (c - 3 * b * b) + (0.3 * b) ** 2 / 8,
            0.075 * c - 0.3 * b - 0.03 * b * c + 0.3 * b * gain / 4,
            -0.6 * c - 0.03 * c * c + gain**2 / 4,
        ]

    exact = solve_ivp(riccati, (0, 10), [0, 0, 0], rtol=1e-10, atol=1e-12, dense_output=True).sol
    solution = pj.solve(model, pj.MonteCarlo(steps=50))
    assert abs(solution.certainty_equivalent - 20 * np.exp(exact(10) @ [1, 0.3, 0.045])) < 3 * solution.error
    for age, price in ((25, 0.3), (30, 0.05), (32, 0.45)):
        _, b, c = exact(35 - age)
        expected = (price + 0.3 * (b + c * price)) / 4 / 0.2
        assert solution.rule.surplus_weights(model.state(age=age, factors=price)) == pytest.approx(expected, abs=3e-3)
