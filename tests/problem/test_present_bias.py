"""Present bias against closed forms, a NumPy backward induction and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar

import pensionjax as pj


def approx(value, **tolerance):
    return pytest.approx(float(value), **{name: float(x) for name, x in tolerance.items()})


DATES, GROSS, DELTA = 12, 1.04, 0.96


class Cake(pj.Problem):
    bias: jax.Array = pj.parameter("β.", default=0.7)
    aversion: jax.Array = pj.parameter("R.", default=3.0)
    naive: bool = pj.setting("Whether she is.", default=False)
    form: str = pj.setting("The objective's.", default="utility")
    dates = range(DATES)
    states = {"wealth": pj.Interval(0, 20)}

    def start(self):
        return {"wealth": 10.0}

    def choices(self, date, state):
        return {"consumption": pj.Interval(0, state.wealth)}

    def step(self, date, state, choice, shock):
        return {"wealth": GROSS * (state.wealth - choice.consumption)}

    def objective(self):
        bias, power = {"present_bias": self.bias, "naive": self.naive}, 1 - self.aversion
        if self.form == "rewards":
            return pj.Rewards(lambda date, state, choice: choice.consumption**power / power, DELTA, **bias)
        if self.form == "recursive":
            preferences = pj.EpsteinZin(risk_aversion=7, eis=1 / self.aversion, discount=DELTA, weighting="constant")
            return pj.RecursiveUtility(preferences, **bias)
        return pj.ExpectedUtility(pj.PowerUtility(risk_aversion=self.aversion), DELTA, **bias)


def closed_form(bias, aversion, naive):
    """The shares spent at each date, and A at the first, where welfare is A × u(wealth)."""

    def share(factor, later):
        return 1 / (1 + (factor * DELTA * later * GROSS ** (1 - aversion)) ** (1 / aversion))

    def worth(spent, later):
        return spent ** (1 - aversion) + DELTA * later * ((1 - spent) * GROSS) ** (1 - aversion)

    shares, true, unbiased = [1.0], 1.0, 1.0
    for _ in range(DATES - 1):
        shares.insert(0, share(bias, unbiased if naive else true))
        true, unbiased = worth(shares[0], true), worth(share(1, unbiased), unbiased)
    return jnp.array(shares), true


def certainty_equivalent(bias, aversion, naive):
    return 10 * (closed_form(bias, aversion, naive)[1] / np.sum(DELTA ** np.arange(DATES))) ** (1 / (1 - aversion))


@pytest.mark.parametrize(
    ("naive", "form"),
    [
        (False, "utility"),
        (True, "utility"),
        *(
            pytest.param(naive, form, marks=pytest.mark.slow)
            for naive in (False, True)
            for form in ("rewards", "recursive")
        ),
    ],
)
def test_both_kinds_meet_their_closed_forms(naive, form):
    for bias, aversion in ((0.7, 3.0), (0.4, 1.5)):
        model = Cake(bias=bias, aversion=aversion, naive=naive, form=form)
        solution, (shares, worth) = pj.solve(model), closed_form(bias, aversion, naive)
        spent = jax.vmap(lambda date, rule=solution.rule: rule({"date": date, "wealth": 5.0}).consumption)(
            np.arange(DATES)
        )
        if (form, naive, bias) == ("rewards", False, 0.4):  # the limit that the manual states
            with pytest.warns(UserWarning, match="zigzags"):
                pj.solve(model)
        else:
            np.testing.assert_allclose(spent, 5 * shares, rtol=1e-3)
        total = worth * 10 ** (1 - aversion) / (1 - aversion)
        expected = total if form == "rewards" else certainty_equivalent(bias, aversion, naive)
        assert abs(solution.value - expected) < min(solution.error, 5e-4 * abs(expected))
        assert float(solution.rule.value(model.state(0))) == approx(expected, rel=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("naive", [False, True])
def test_derivatives_count_the_move_of_later_selves(naive):
    def found(x):
        solution = pj.solve(Cake(bias=x[0], aversion=x[1], naive=naive))
        return jnp.stack([solution.value, solution.rule({"date": 2, "wealth": 1.0}).consumption])

    def exact(x):
        return jnp.stack([certainty_equivalent(*x, naive), closed_form(*x, naive)[0][2]])

    point = jnp.array([0.6, 3.0])
    np.testing.assert_allclose(jax.jacfwd(found)(point), jax.jacfwd(exact)(point), rtol=0.01)


def test_ascent_and_bad_values_are_refused():
    with pytest.raises(pj.InputError, match="plan that she does not keep to"):
        pj.solve(Cake(), pj.GradientAscent())
    with pytest.raises(pj.InputError, match="present_bias must be a factor"):
        pj.ExpectedUtility(pj.PowerUtility(risk_aversion=2), present_bias=70)
    with pytest.raises(pj.InputError, match="needs a present_bias"):
        pj.ExpectedUtility(pj.PowerUtility(risk_aversion=2), naive=True)


class Buffer(Cake):
    """With a risky income and a limit on borrowing."""

    shocks = {"pay": pj.Normal()}

    def start(self):
        return {"wealth": 2.0}

    def step(self, date, state, choice, shock):
        return {"wealth": GROSS * (state.wealth - choice.consumption) + jnp.exp(0.3 * shock.pay)}


def by_numpy(bias, naive, points=3000):
    """The certainty equivalent at R = 3, by endogenous grid points.

    Expectations integrate the density of pay and its slope, since a few outcomes would make the rule jump about.
    """
    wealth, savings = np.linspace(0.01, 24, points), np.linspace(0, 4, points // 8) ** 2
    pay = np.maximum(wealth - GROSS * savings[:, None], 1e-9)
    chances = np.exp(-0.5 * (np.log(pay) / 0.3) ** 2) / pay
    chances /= chances.sum(axis=1, keepdims=True)
    slopes = GROSS * chances * (1 + np.log(pay) / 0.3**2) / pay
    slopes -= chances * slopes.sum(axis=1, keepdims=True)

    def value(factor, expected, true):
        spent = (factor * DELTA * slopes @ expected) ** (-1 / 3)
        saved = np.clip(np.interp(wealth, savings + spent, savings), 0, None)
        return -0.5 / (wealth - saved) ** 2 + DELTA * CubicSpline(savings, chances @ true)(saved)

    true = unbiased = -0.5 / wealth**2
    for _ in range(DATES - 1):
        true, unbiased = value(bias, unbiased if naive else true, true), value(1, unbiased, unbiased)
    return (-2 * CubicSpline(wealth, true)(2.0) / np.sum(DELTA ** np.arange(DATES))) ** -0.5


@pytest.mark.slow
@pytest.mark.parametrize("naive", [False, True])
def test_a_buffer_stock_meets_endogenous_grid_points_in_numpy(naive):
    solution = pj.solve(Buffer(bias=0.6, naive=naive))
    assert float(solution.value) == approx(by_numpy(0.6, naive), rel=2e-4)
    assert float(pj.evaluate(Buffer(bias=1.0), solution.rule).value) == approx(solution.value, rel=2e-4)


class Worker(Buffer):
    """She may work for more, at a cost now, with taste shocks."""

    taste: jax.Array | None = pj.parameter("Their scale.", default=None)

    def choices(self, date, state):
        return {"works": pj.Options([0, 1], taste=self.taste)} | super().choices(date, state)

    def step(self, date, state, choice, shock):
        return {"wealth": super().step(date, state, choice, shock)["wealth"] + 0.5 * choice.works}

    def objective(self):
        return pj.Rewards(lambda t, state, x: jnp.log(x.consumption) - 0.3 * x.works, DELTA, present_bias=self.bias)


@pytest.mark.slow
def test_options_are_chosen_with_the_bias_and_judged_without_it():
    for taste in (None, 0.1):
        solution = pj.solve(Worker(taste=taste))
        followed = pj.evaluate(Worker(taste=taste), solution.rule, pj.MonteCarlo(paths=200_000))
        assert float(solution.value) == approx(followed.value, abs=3 * followed.error + solution.error)
        assert solution.value < pj.solve(Worker(taste=taste, bias=1.0)).value - 0.05

    def value(bias, taste=0.1):
        return pj.solve(Worker(taste=taste, bias=bias), grid).value

    grid = pj.sized(Worker(taste=0.1))  # finite differences need fixed sizes
    slope = float(jax.grad(value)(0.7))
    assert slope == approx((value(0.701) - value(0.699)) / 0.002, rel=0.01)
    assert slope == approx((value(0.73) - value(0.67)) / 0.06, rel=0.1)
    with pytest.raises(pj.InputError, match="value jumps where works does"):
        jax.grad(value)(0.7, None)


@pytest.mark.slow
def test_a_locked_account_is_worth_something_only_to_a_saver_who_foresees_her_bias(example):
    def value(bias, most_locked):
        return float(pj.solve(example("locked_account", {"present_bias": bias, "most_locked": most_locked})).value)

    # She locks all that she saves at 25, spends her pay at 35 and 45, and follows the closed form from 55. R is 2.
    bias, discount, gross, worth = 0.5, 0.74, 1.35, 1.0
    for _ in range(2):
        share = 1 / (1 + np.sqrt(bias * discount * worth / gross))
        worth = 1 / share + discount * worth / ((1 - share) * gross)

    def later(spent):
        return (
            discount + discount**2 + discount**3 * worth / (1 + (1.3 - spent) * gross**3 + 0.3 / gross + 0.3 / gross**2)
        )

    spent = minimize_scalar(lambda x: 1 / x + bias * later(x), bounds=(0.5, 1.3)).x
    exact, found = np.sum(discount ** np.arange(6)) / (1 / spent + later(spent)), pj.solve(example("locked_account"))
    assert abs(found.value - exact) < min(found.error, 5e-4 * exact)
    assert value(0.5, 1) > 1.03 * value(0.5, 0)
    assert value(1, 1) == approx(value(1, 0), rel=5e-5)
