import jax
import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

import pensionjax as pj
from pensionjax.life_cycle import expectation
from pensionjax.life_cycle.grid import DEFAULT_POINTS, RatioGrid
from pensionjax.life_cycle.solver import induct

R, EIS, B, BETA = (f"preferences.{name}" for name in ("risk_aversion", "eis", "bequest", "discount"))
NODES, CHANCES = np.polynomial.hermite_e.hermegauss(9)
CHANCES = CHANCES / CHANCES.sum()

# Value, annuitisation ratio, mean contribution rates at 20, 35, 48 and 64, and mean equity shares at 20, 48, 55 and 64,
# from NumPy code that shares nothing with the package. To make them again, to one in the last digit: iterate on the
# value, with no first-order condition. Find each decision by golden section, with 9 Gauss-Hermite nodes for each shock
# and cubic splines of log value on 300 points even in log(0.001 + wealth/income) up to 10,000. Average 40,000 lives.
REFERENCE = [
    ({}, 1.36186, 0.8958, [0.258, 0.054, 0.313, 0.321], [0.199, 0.005, 0.135, 0.204]),
    ({R: 2}, 1.6601, 0.5541, [0.034, 0.025, 0.259, 0.245], [0.722, 1.0, 0.86, 0.505]),
    ({EIS: 0.5}, 1.69432, 0.9872, [0.42, 0.077, 0.375, 0.407], [0.194, 0.034, 0.148, 0.204]),
    ({R: 2, EIS: 0.5}, 2.06352, 0.7523, [0.104, 0.052, 0.298, 0.283], [0.908, 1.0, 0.796, 0.505]),
    ({B: 0}, 1.68462, 0.9894, [0.0, 0.036, 0.316, 0.324], [0.0, 0.13, 0.204]),
    ({B: 2.5}, 0.98123, 0.7709, [0.46, 0.079, 0.313, 0.322], [0.202, 0.032, 0.143, 0.204]),
    ({BETA: 0.9}, 1.16173, 0.7976, [0.223, 0.011, 0.219, 0.38], [0.198, 0.0, 0.092, 0.204]),
    ({BETA: 0.99}, 1.73104, 0.9373, [0.314, 0.189, 0.379, 0.281], [0.2, 0.073, 0.155, 0.204]),
    ({"plan.min_contribution_rate": 0.05}, 1.36066, 0.8958, [0.258, 0.05, 0.308, 0.317], [0.199, 0.008, 0.136, 0.204]),
    (
        {"salary.exposure": 0, "salary.unhedgeable_volatility": 0.0539, B: 0.25},
        1.61078,
        0.9701,
        [0.084, 0.05, 0.273, 0.256],
        [0.313, 0.937, 0.464, 0.204],
    ),
]


@pytest.mark.parametrize(("changes", "value", "ratio", "contributions", "shares"), REFERENCE)
def test_reference_cases(baseline, changes, value, ratio, contributions, shares):
    model = pj.replace(baseline, changes)
    solution = pj.solve(model)
    means = pj.simulate(model, solution.rule).means
    assert solution.value == pytest.approx(value, rel=2e-4)
    assert abs(solution.value - value) < solution.error + 5e-6 < 3e-4
    assert solution.annuitisation_ratio == pytest.approx(ratio, abs=0.002)
    assert solution.euler_residuals.max() < 1e-3
    np.testing.assert_allclose(means["contribution_rate"][np.array([0, 15, 28, 44])], contributions, atol=0.005)
    np.testing.assert_allclose(means["equity_share"][np.array([0, 28, 35, 44])][-len(shares) :], shares, atol=0.005)


def test_the_liquid_saver_matches_hark(liquid, decisions):
    """HARK 0.17.2's `PortfolioConsumerType`, with 11 × 11 Gauss-Hermite nodes and 800 asset points."""
    ages, cash = np.repeat([25, 45, 64, 80], 4), np.tile([1.5, 3, 10, 30], 4)
    consumption = [
        [0.88868, 0.98380, 1.31666, 2.07605],
        [0.85373, 0.94411, 1.26934, 2.04801],
        [0.72042, 0.81664, 1.15456, 2.00643],
        [1.02368, 1.15177, 1.62591, 2.86220],
    ]
    shares = [[1, 1, 0.76369, 0.43671], [1, 1, 0.73178, 0.41201], [1, 1, 0.62445, 0.35348], [1, 1, 0.63722, 0.34986]]
    chosen = decisions(pj.solve(liquid).rule, ages, cash - 1, 1)
    np.testing.assert_allclose(chosen.consumption, np.ravel(consumption), rtol=5e-4)
    np.testing.assert_allclose(chosen.equity_share, np.ravel(shares), atol=0.002)


@pytest.mark.parametrize("aversion", [1, 5, 20])
def test_a_rich_retirees_share_tends_to_the_one_period_optimum(baseline, decisions, aversion):
    excess = 0.04 + 0.2 * NODES
    best = brentq(lambda share: CHANCES @ (excess * (1.02 + share * excess) ** -aversion), 0, 1.15)
    rule = pj.solve(pj.replace(baseline, {R: aversion})).rule
    shares = decisions(rule, 80, [1e2, 1e4, 1e12, 1e30, 1], [1, 1, 1, 1, 0]).equity_share
    np.testing.assert_allclose(shares[2:], min(best, 1), atol=1e-5)
    assert abs(shares[1] - shares[-1]) <= min(abs(shares[0] - shares[-1]) / 20, 1e-3)


def test_the_rule_meets_the_euler_equation_with_its_own_next_year(liquid, decisions):
    rule, wealth = pj.solve(liquid).rule, np.geomspace(0.7, 300, 16)
    now = decisions(rule, 40, wealth, 1)
    deviation, total = np.sqrt(np.log1p((0.2 / 1.06) ** 2)), 0
    for market, chance in zip(NODES, CHANCES, strict=True):
        growth = 1.02 + now.equity_share * (1.06 * np.exp(deviation * market - deviation**2 / 2) - 1.02)
        for own, other in zip(NODES, CHANCES, strict=True):
            later = decisions(rule, 41, (wealth + 1 - now.consumption) * growth, 1.02 * np.exp(0.1 * own - 0.005))
            total += chance * other * 0.96 * growth * later.consumption**-5
    np.testing.assert_allclose(total**-0.2, now.consumption, rtol=2e-4)


def golden_maximum(function, low, high):
    for _ in range(16):
        left, right = high - 0.618 * (high - low), low + 0.618 * (high - low)
        rising = function(left) < function(right)
        low, high = np.where(rising, left, low), np.where(rising, high, right)
    return np.maximum(function(low), function(high)), (low + high) / 2


def by_search(ratios):
    """The `late_joiner` by value iteration: V at entry, and the best of `ratios` (low, high) for a fund of 2.4."""
    x = np.append(0, np.geomspace(0.02, 200, 50))
    z1, z2, chance = np.repeat(NODES, 9), np.tile(NODES, 9), np.outer(CHANCES, CHANCES).ravel()
    ages = np.arange(62, 69)
    alive = np.append(np.exp(-0.01 - np.exp((ages[:-1] - 72) / 6) * np.expm1(1 / 6)), 0)
    price = 1.03 * np.sum(np.cumprod([1, *alive[3:-1]]) / 1.02 ** np.arange(4))
    s = (ages - 20) / 45
    career = 1 - 0.276 * (s - 1) + 0.75835 * (-1 + 4 * s - 3 * s * s)

    def homogeneous(values):
        spline = CubicSpline(x / (1 + x), values / (1 + x))
        return lambda wealth, income: (wealth + income) * spline(wealth / (wealth + income))

    value, ones = homogeneous(1 + x), np.ones_like(x)
    for age, p in zip(ages[::-1], alive[::-1], strict=True):
        growth = 0.02 + career[age - 61] / career[age - 62] + 0.05 * z1 + 0.02 * z2 if age < 64 else 1.0
        if age == 64:

            def retire(ratio, fund=x, value=value):
                return value((1 - ratio) * fund, 0.2 + ratio * fund / price)

            best = golden_maximum(lambda ratio: retire(ratio, 2.4), *ratios)[1]
            value = homogeneous(golden_maximum(retire, ratios[0] * ones, ratios[1] * ones)[0])

        def future(savings, p=p, value=value, growth=growth):
            def omega(share):
                wealth = savings[:, None] * 0.99 * (1.02 + share[:, None] * (0.04 + 0.2 * z1))
                return ((p * value(wealth, growth) ** -3 + (1 - p) * 1.5**4 * wealth**-3) @ chance) ** (-1 / 3)

            return golden_maximum(omega, 0 * ones, ones)[0]

        cash = x + (1.05 if age < 65 else 1)

        def total(c, p=p, cash=cash, future=future):
            return ((1 - 0.96 * p) * c**-1.5 + 0.96 * future(cash - c) ** -1.5) ** (-1 / 1.5)

        limits = (0.85 * ones, 0.97 * ones) if age < 65 else (0.05 * cash, 0.99 * cash)
        value = homogeneous(golden_maximum(total, *limits)[0])
    return value(2.0, 1.0), best


@pytest.mark.parametrize("fixed", [None, 0.4])
def test_every_term_of_the_plan_against_value_iteration(late_joiner, decisions, fixed):
    if fixed:
        late_joiner = pj.replace(late_joiner, {"annuity": pj.life_cycle.FixedAnnuitisation(ratio=fixed, loading=0.03)})
    solution = pj.solve(late_joiner)
    value, ratio = by_search((fixed, fixed) if fixed else (0.0, 1.0))
    assert solution.value == pytest.approx(value, rel=5e-5)
    assert decisions(solution.rule, 65, [2.4], 0.2).annuitisation_ratio[0] == pytest.approx(ratio, abs=0.002)


def test_with_a_state_pension_the_poor_buy_no_annuity(late_joiner, decisions):
    ratios = decisions(pj.solve(late_joiner).rule, 65, [0, 0.01, 1, 3, 30], 0.2).annuitisation_ratio
    assert ratios[0] == ratios[1] == 0 < ratios[2] < ratios[3] < ratios[4] < 1


def test_with_no_income_in_retirement_consumption_has_its_closed_form(liquid, decisions):
    model = pj.replace(liquid, {"plan.state_pension": 0, "market.equity_premium": 0})
    chosen = decisions(pj.solve(model).rule, np.arange(65, 101, 5), 7.0, 0)
    growth = (0.96 * 1.02) ** 0.2 / 1.02
    np.testing.assert_allclose(chosen.consumption, 7 * (1 - growth) / (1 - growth ** np.arange(36, 0, -5)), rtol=1e-5)


def test_one_bad_member_of_a_batch_is_flagged_and_the_rest_stand(late_joiner):
    batch = jax.jit(jax.vmap(lambda eis: pj.solve(pj.replace(late_joiner, {EIS: eis}))))(np.array([0.4, 1.0, 0.7]))
    assert batch.status.tolist() == [pj.Status.OK, pj.Status.INVALID_INPUT, pj.Status.OK]
    assert batch.value[0] == pytest.approx(float(pj.solve(late_joiner).value), rel=1e-8)
    assert np.isnan(batch.value[1])


def test_a_batch_gives_what_its_members_give_alone(late_joiner):
    models = [pj.replace(late_joiner, {R: aversion, B: bequest}) for aversion, bequest in [(2, 0), (4, 1.5), (9, 3)]]
    batch = jax.vmap(pj.solve)(jax.tree.map(lambda *leaves: np.stack(leaves), *models))
    for number, alone in enumerate(map(pj.solve, models)):
        assert batch.value[number] == pytest.approx(float(alone.value), rel=1e-10)
        assert batch.error[number] == pytest.approx(float(alone.error), rel=1e-3)
        np.testing.assert_allclose(batch.rule.consumption[number], alone.rule.consumption, rtol=1e-5, atol=1e-6)


def test_the_short_cut_for_a_small_salary_shock_is_as_good_as_its_quadrature(baseline, monkeypatch):
    models = [pj.replace(baseline, {"salary.unhedgeable_volatility": size}) for size in (0.02, 0.033)]
    assert all(expectation.years_of(model)[0].blend.is_close.all() for model in models)
    by_short_cut = [pj.solve(model).value for model in models]
    monkeypatch.setattr(expectation, "_blend", lambda model, growth: None)
    in_full = jax.jit(lambda model: induct(model, RatioGrid(DEFAULT_POINTS)).value)
    np.testing.assert_allclose(by_short_cut, [in_full(model) for model in models], rtol=1e-6)


@pytest.mark.slow
def test_a_tolerance_is_met_by_more_points(late_joiner):
    usual, finest = pj.solve(late_joiner), pj.solve(late_joiner, pj.Grid(points=1536))
    assert usual.error > 1e-6 * usual.value
    fine = pj.solve(late_joiner, pj.Grid(tolerance=1e-6))
    assert abs(fine.value - finest.value) < fine.error < 1e-6 * fine.value
    grid = pj.sized(late_joiner, pj.Grid(tolerance=1e-6))
    assert (grid.points, grid.tolerance) == (fine.rule.consumption.shape[1] + 1, None)
    with pytest.raises(pj.ParameterError, match="tolerance has nothing left to choose"):
        pj.solve(late_joiner, pj.Grid(points=200, tolerance=1e-6))


def test_a_model_that_is_no_argument_can_be_solved_within_jit(late_joiner):
    assert jax.jit(lambda: pj.solve(late_joiner).value)() == pytest.approx(float(pj.solve(late_joiner).value))
