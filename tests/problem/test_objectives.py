"""Each kind of state, decision, shock and objective, on short problems whose answers are known."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import Array
from scipy.optimize import minimize

import pensionjax as pj

SMALL = pj.Grid(points=33, nodes=5, scan=8)
MEANS, DEVIATIONS = np.array([0.04, 0.02]), np.array([0.2, 0.1])


class Investor(pj.Problem):
    """Two correlated assets and cash, with death and a bequest. The value is linear in wealth."""

    preferences: pj.EpsteinZin = pj.section("Tastes.")
    dates = range(4)
    states = {"wealth": pj.Interval(0, 400)}
    shocks = {"returns": pj.Normal(mean=MEANS, deviation=DEVIATIONS, correlation=0.4)}

    def start(self):
        return {"wealth": 100.0}

    def choices(self, date, state):
        return {"consumption": pj.Interval(0, state.wealth), "mix": pj.Weights(["a", "b", "cash"], high=[1, 0.3, 1])}

    def step(self, date, state, choice, shock):
        return {"wealth": (state.wealth - choice.consumption) * (choice.mix @ jnp.append(jnp.exp(shock.returns), 1))}

    def objective(self):
        survival = lambda date, state: 0.9 - 0.1 * date  # noqa: E731
        return pj.RecursiveUtility(self.preferences, survival=survival, estate="wealth", as_consumption=False)


def investors_optimum(aversion, eis, bequest):
    nodes, chances = np.polynomial.hermite_e.hermegauss(15)
    first, second = np.meshgrid(nodes, nodes)
    returns = np.exp(MEANS + DEVIATIONS * np.stack([first, 0.4 * first + np.sqrt(0.84) * second], axis=-1))
    chances, gamma, rho = np.outer(chances, chances) / chances.sum() ** 2, 1 - aversion, 1 - 1 / eis
    growth = lambda mix: np.sum(chances * (1 + (returns - 1) @ mix) ** gamma) ** (1 / gamma)  # noqa: E731
    best = minimize(lambda mix: -1e3 * growth(mix), [0.2, 0.2], bounds=[(0, 0.7), (0, 0.3)], tol=1e-12)
    value = 1.0
    for survival in (0, 0.7, 0.8, 0.9):
        future = growth(best.x) * (survival * value**gamma + (1 - survival) * bequest**aversion) ** (1 / gamma)
        now, later = (1 - 0.95 * survival) ** eis, (0.95 * future**rho) ** eis
        value = (now + later) ** (1 / (eis - 1))
    return 100 * value, 100 * now / (now + later), best.x


def investor(aversion=6, eis=0.4, bequest=1.5):
    return Investor(preferences=pj.EpsteinZin(risk_aversion=aversion, eis=eis, discount=0.95, bequest=bequest))


@pytest.mark.slow
@pytest.mark.parametrize("tastes", [(6, 0.4, 1.5), (15, 1.5, 0.7), (3, 0.2, 3)])
def test_epstein_zin_with_a_portfolio_meets_its_closed_form(tastes):
    model, (value, consumption, mix) = investor(*tastes), investors_optimum(*tastes)
    best = pj.solve(model, SMALL)
    chosen = best.rule(model.state(0))
    assert best.value == pytest.approx(value, rel=2e-5)
    assert chosen.consumption == pytest.approx(consumption, rel=1e-3)
    np.testing.assert_allclose(chosen.mix, [*mix, 1 - mix.sum()], atol=0.003)


@pytest.mark.slow
def test_epstein_zin_is_valued_on_paths_as_on_the_grid():
    def rule(state):
        return {"consumption": 5 + state.wealth / 5, "mix": jnp.array([1.0, 0.0, 0.0]) * jnp.tanh(state.wealth / 60)}

    model = investor(4, 1.5)
    exact, sampled = pj.evaluate(model, rule, pj.Grid(nodes=7)), pj.evaluate(model, rule, pj.MonteCarlo(paths=40_000))
    assert abs(sampled.value - exact.value) < 3 * sampled.error < 0.01 * exact.value


@pytest.mark.slow
def test_the_best_decisions_have_derivatives_in_both_modes():
    def chosen(tastes):
        model = investor(*tastes)
        choice = pj.solve(model, SMALL).rule(model.state(0))
        return jnp.stack([choice.consumption, choice.mix[0]])

    def exact(tastes):
        _, consumption, mix = investors_optimum(*tastes)
        return np.array([consumption, mix[0]])

    tastes = np.array([6, 0.4, 1.5])
    slopes = np.stack([(exact(tastes + step) - exact(tastes - step)) / 0.02 for step in 0.01 * np.eye(3)], axis=1)
    for jacobian in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jax.jit(jacobian(chosen))(tastes), slopes, rtol=0.01, atol=1e-4)


class Patient(pj.Problem):
    """Health follows a Markov chain, and sets both the chance of surviving and a spending need. Nothing is chosen."""

    falling_ill: Array = pj.parameter("The chance of falling ill.")
    preferences: pj.PowerUtility = pj.section("Tastes.")
    dates = range(4)
    states = {"ill": pj.Options([0, 1])}

    @property
    def shocks(self):
        return {"ill": pj.Markov("ill", [[1 - self.falling_ill, self.falling_ill], [0.1, 0.9]])}

    def start(self):
        return {"ill": 0}

    def choices(self, date, state):
        return {}

    def step(self, date, state, choice, shock):
        return {"ill": shock.ill}

    def objective(self):
        return pj.ExpectedUtility(
            self.preferences,
            0.9,
            consumption=lambda date, state, choice: 10.0 - 4 * state.ill,
            survival=lambda date, state: 1 - 0.4 * state.ill,
        )


def patients_value(chance):
    chain, utility, years = np.array([[1 - chance, chance], [0.1, 0.9]]), 0, 0
    for later in itertools.product([0, 1], repeat=3):
        ill = np.array([0, *later])
        weights = np.prod(chain[ill[:-1], ill[1:]]) * np.cumprod([1, *0.9 * (1 - 0.4 * ill[:-1])])
        utility, years = utility + weights @ (10.0 - 4 * ill) ** -2, years + weights.sum()
    return (utility / years) ** -0.5


@pytest.mark.slow
@pytest.mark.parametrize(("method", "tolerance"), [(pj.Grid(), 1e-6), (pj.MonteCarlo(paths=100_000), 0.02)], ids=str)
def test_a_markov_chain_with_survival_by_state_has_the_right_value_and_slope(method, tolerance):
    def value(chance):
        model = Patient(falling_ill=chance, preferences=pj.PowerUtility(risk_aversion=3))
        return pj.evaluate(model, lambda state: {}, method).value

    found, slope = jax.value_and_grad(value)(0.3)
    assert found == pytest.approx(patients_value(0.3), rel=tolerance / 10)
    assert slope == pytest.approx((patients_value(0.3001) - patients_value(0.2999)) / 0.0002, rel=tolerance)


class Regulator(pj.Problem):
    """A linear-quadratic problem, in which one shock moves both an exogenous state and the controlled one."""

    dates = range(5)
    states = {"gap": pj.Interval(-6, 6), "drift": pj.Interval(-3, 3)}
    shocks = {"both": pj.Normal(deviation=0.3), "jump": pj.Discrete([-0.2, 0.6], [0.75, 0.25])}

    def start(self):
        return {"gap": 1.0, "drift": 0.5}

    def choices(self, date, state):
        return {"push": pj.Interval(-8, 8)}

    def step(self, date, state, choice, shock):
        return {
            "gap": state.gap + state.drift + choice.push + shock.both,
            "drift": state.drift / 2 + shock.both + shock.jump,
        }

    def objective(self):
        return pj.Rewards(lambda date, state, choice: -(choice.push**2), 0.9, terminal=lambda state: -5 * state.gap**2)


@pytest.mark.slow
def test_a_linear_quadratic_problem_meets_the_riccati_equation():
    moves, push, noise = np.array([[1, 1], [0, 0.5]]), np.array([[1.0], [0]]), 0.09 + np.diag([0, 0.12])
    loss, constant = np.diag([5.0, 0]), 0
    for _ in range(5):
        constant, loss = 0.9 * (constant + np.trace(loss @ noise)), 0.9 * loss
        loss = moves.T @ (loss - loss @ push @ push.T @ loss / (1 + push.T @ loss @ push)) @ moves
    best = pj.solve(Regulator(), pj.Grid(points=33, other_points=25, nodes=5))
    assert best.value == pytest.approx(-(constant + np.array([1, 0.5]) @ loss @ [1, 0.5]), rel=1e-5)


class Subsistence(pj.PowerUtility):
    def utility(self, amount):
        return super().utility(amount + 5)


class Cake(pj.Problem):
    """A cake that grows by 10% in a unit of account that grows by 10% too, or neither."""

    preferences: pj.PowerUtility = pj.section("Tastes.")
    grows: bool = pj.setting("Whether it grows.", default=False)
    dates = range(3)
    states = {"cake": pj.Interval(0, 40)}

    def start(self):
        return {"cake": 30.0}

    def choices(self, date, state):
        return {"consumption": pj.Interval(0, state.cake)}

    def step(self, date, state, choice, shock):
        return {"cake": state.cake - choice.consumption}

    def objective(self):
        return pj.ExpectedUtility(self.preferences, 0.8, growth=(lambda *_: 1.1) if self.grows else None)


def test_a_utility_function_of_the_users_is_honoured():
    discounts = 0.8 ** np.arange(3)
    shifted = 45 * discounts**0.5 / np.sum(discounts**0.5)
    best = pj.solve(Cake(preferences=Subsistence(risk_aversion=2)))
    assert best.certainty_equivalent == pytest.approx(1 / np.average(1 / shifted, weights=discounts) - 5, rel=1e-6)


def test_log_utility_in_a_growing_unit_of_account():
    discounts = 0.8 ** np.arange(3)
    consumption = 30 * discounts / discounts.sum() * 1.1 ** np.arange(3)
    best = pj.solve(Cake(preferences=pj.PowerUtility(risk_aversion=1), grows=True))
    assert best.value == pytest.approx(np.exp(np.average(np.log(consumption), weights=discounts)), rel=1e-6)


class MeanVariance(pj.Problem):
    dates = range(1)
    states = {"wealth": pj.Interval()}
    shocks = {"excess": pj.Normal(mean=0.05, deviation=0.2)}

    def start(self):
        return {"wealth": 1.0}

    def choices(self, date, state):
        return {"share": pj.Interval(0, 1)}

    def step(self, date, state, choice, shock):
        return {"wealth": state.wealth + choice.share * shock.excess}

    def objective(self):
        return pj.PathObjective(lambda path: path.final.wealth, lambda wealth: wealth.mean() - 2 * wealth.var())


@pytest.mark.slow
def test_any_statistic_of_the_paths_is_solved_by_ascent():
    model = MeanVariance()
    fit = pj.solve(model)
    assert fit.rule(model.state(0)).share == pytest.approx(0.05 / (4 * 0.04), abs=0.01)
    assert abs(fit.value - (1 + 0.05**2 / (8 * 0.04))) < 3 * fit.error < 1e-3
    with pytest.raises(pj.InputError, match="function of whole paths"):
        pj.solve(model, pj.Grid())


class PowerCake(Cake):
    size: Array = pj.parameter("The cake.")

    def start(self):
        return {"cake": self.size}

    def objective(self):
        return pj.Rewards(lambda date, state, choice: self.preferences.utility(choice.consumption), 0.8)


@pytest.mark.parametrize(("size", "aversion"), [(30, 3), (0.1, 5), (1, 2), (10, 10), (30, 0.5)])
def test_rewards_with_a_pole_at_zero_wealth(size, aversion):
    best = pj.solve(PowerCake(size=size, preferences=pj.PowerUtility(risk_aversion=aversion)))
    exact = np.sum(0.8 ** (np.arange(3) / aversion)) ** aversion * size ** (1.0 - aversion) / (1 - aversion)
    assert best.value == pytest.approx(exact, rel=1e-4)


class Gambler(pj.Problem):
    """Debt is forbidden, and a bet has a tiny chance of causing it."""

    dates = range(2)
    states = {"wealth": pj.Interval(-5, 10, points=33)}
    shocks = {"prize": pj.Discrete([-2.0, 1.0], [1e-6, 1 - 1e-6])}

    def start(self):
        return {"wealth": 1.0}

    def choices(self, date, state):
        return {"bet": pj.Options([0, 1])}

    def step(self, date, state, choice, shock):
        return {"wealth": state.wealth + choice.bet * shock.prize}

    def objective(self):
        return pj.Rewards(lambda date, state, choice: jnp.where(state.wealth < -0.2, -jnp.inf, 1.0 + state.wealth / 10))


def test_a_reward_of_minus_infinity_forbids_a_state():
    best = pj.solve(Gambler(), pj.Grid(points=129))
    assert best.rule(Gambler().state(0)).bet == 0
    assert best.value == pytest.approx(2.2, rel=1e-5)


class Threshold(Cake):
    """A benefit of 2 is tapered away on savings above the threshold, so it is best to save just that."""

    threshold: Array = pj.parameter("Where the taper starts.")
    dates = range(1)

    def objective(self):
        def terminal(state):
            return jnp.log(state.cake + jnp.clip(2 - (state.cake - self.threshold), 0, 2))

        return pj.Rewards(lambda date, state, choice: jnp.log(choice.consumption), terminal=terminal)


def test_the_derivative_follows_a_kink_that_the_optimum_sits_on():
    def value(threshold):
        return pj.solve(Threshold(threshold=threshold, preferences=pj.PowerUtility(risk_aversion=1)), SMALL).value

    slope = jax.jit(jax.grad(value))  # either side of the kink alone would give 0 or 0.066
    for threshold in (13.0, 13.1, 13.25, 13.4):
        assert slope(threshold) == pytest.approx(1 / (threshold + 2) - 1 / (30 - threshold), abs=5e-4)


class Care(pj.Problem):
    """Care costs 5% of consumption, and lifts the chance of surviving the next period from 0.5 to 0.9."""

    dates = range(3)
    states = {"well": pj.Options([False, True])}

    def start(self):
        return {"well": False}

    def choices(self, date, state):
        return {"care": pj.Options([False, True])}

    def step(self, date, state, choice, shock):
        return {"well": choice.care}

    def objective(self):
        return pj.ExpectedUtility(
            pj.PowerUtility(risk_aversion=0.5),
            consumption=lambda date, state, choice: 1 - 0.05 * choice.care,
            survival=lambda date, state: jnp.where(state.well, 0.9, 0.5),
        )


def test_a_longer_life_that_is_chosen_raises_the_certainty_equivalent():
    assert pj.solve(Care()).value == pytest.approx(((0.95**0.5 + 0.5 + 0.45) / 1.75) ** 2)


class Treatment(Care):
    """Care works a period later, and only through the probabilities of a shock."""

    dates = range(4)
    states = {"well": pj.Options([False, True]), "treated": pj.Options([False, True])}
    shocks = {"cured": pj.Discrete([0, 1], lambda date, state: jnp.array([1.0 - state.treated, 1.0 * state.treated]))}

    def start(self):
        return {"well": False, "treated": False}

    def step(self, date, state, choice, shock):
        return {"well": shock.cured, "treated": choice.care}


def test_a_longer_life_counts_as_chosen_when_decisions_move_only_its_probabilities():
    assert pj.solve(Treatment()).value == pytest.approx(((0.95**0.5 + 0.5 + 0.25 + 0.225) / 1.875) ** 2)
