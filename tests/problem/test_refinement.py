"""The grid chooses its sizes, finds a problem's structure, and states a true error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import Array
from scipy.stats import norm

import pensionjax as pj
from pensionjax.core.trees import normalised
from pensionjax.problem.outline import outline_of

slow = pytest.mark.slow


class Call(pj.Problem):
    """A call option with nothing to decide, which has a kink and Black and Scholes's value."""

    strike: Array = pj.parameter("The strike.", default=110.0)
    top: Array = pj.parameter("The top of the grid.", default=600.0)
    power: Array = pj.parameter("Of the payoff.", default=1.0)
    dates = range(4)
    shocks = {"market": pj.Normal(-0.02, 0.2)}

    @property
    def states(self):
        return {"price": pj.Interval(0, self.top)}

    def start(self):
        return {"price": 100.0}

    def choices(self, date, state):
        return {}

    def step(self, date, state, choice, shock):
        return {"price": state.price * jnp.exp(shock.market)}

    def objective(self):
        return pj.Rewards(terminal=lambda state: jnp.maximum(state.price - self.strike, 0) ** self.power)


def black_scholes(strike):
    above = np.log(100 / strike) / 0.4
    return 100 * norm.cdf(above + 0.2) - strike * norm.cdf(above - 0.2)


@pytest.mark.parametrize("tolerance", [3e-3, 1e-4])
@pytest.mark.parametrize("strike", [80.0, 110.0, 163.0])
def test_a_tolerance_is_met_and_the_error_is_true(tolerance, strike):
    best = pj.solve(Call(strike=strike), pj.Grid(tolerance=tolerance))
    assert abs(best.value - black_scholes(strike)) <= best.error <= tolerance * best.value
    assert sum(best.error_sources.values()) <= tolerance


def test_a_size_that_is_given_stays_and_its_error_is_reported():
    with pytest.warns(UserWarning, match="could not be brought down to 0.0001. Most of it comes from shock.market"):
        best = pj.solve(Call(), pj.Grid(nodes=7, tolerance=1e-4))
    assert 1e-4 * best.value < abs(best.value - black_scholes(110)) < best.error


def test_the_error_counts_a_range_that_is_too_short():
    wide = pj.solve(Call(power=2, top=3000))
    short = pj.solve(Call(power=2, top=230))
    assert max(short.error_sources, key=short.error_sources.get) == "(ranges)"
    assert 10 * wide.error < wide.value - short.value < 1.5 * short.error


def test_sizes_are_chosen_once_for_jit_and_vmap():
    grid, strikes = pj.sized(Call(), pj.Grid(tolerance=1e-4)), jnp.array([110.0, 95.0])
    batch = jax.vmap(lambda strike: pj.solve(Call(strike=strike), grid))(strikes)
    assert batch.value[0] == pytest.approx(float(pj.solve(Call(), pj.Grid(tolerance=1e-4)).value), rel=1e-10)
    assert np.all(np.abs(batch.value - black_scholes(strikes)) < batch.error)
    with pytest.warns(UserWarning, match="Choose them once, outside, with grid = pensionjax.sized"):
        jax.eval_shape(lambda model: pj.solve(model, pj.Grid(tolerance=1e-4)).value, Call())


def test_a_grid_that_cannot_be_used_is_refused(example):
    with pytest.raises(pj.ParameterError, match="tolerance must be a plain number between 0 and 1"):
        pj.Grid(tolerance=1)
    with pytest.raises(pj.ParameterError, match="tolerance has no meaning"):
        pj.solve(pj.load_model("cairns_simple"), pj.Grid(tolerance=1e-4))
    with pytest.raises(pj.InputError, match="sized for a problem with other states"):
        pj.solve(example("means_test"), pj.sized(Call(), pj.Grid(tolerance=1e-4)))


@pytest.mark.parametrize(
    ("name", "late", "axes", "states"),
    [
        ("means_test", (1,), 1, ()),
        ("two_accounts", (2,), 2, ("z",)),
        ("guarantee", (), 2, ()),
        ("couple", (2,), 2, ("alive",)),
    ],
)
def test_the_post_decision_state_is_found(example, name, late, axes, states):
    split = outline_of(normalised(example(name))).split
    assert (split.late, len(split.axes), split.states) == (late, axes, states)


class Corner(pj.Problem):
    """Savings are never above the cap that the second state sets, and the step is undefined where they would be."""

    dates = range(2)
    states = {"wealth": pj.Interval(0, 8), "habit": pj.Interval(1, 2)}
    shocks = {"prize": pj.Discrete([0.9, 1.1])}

    def start(self):
        return {"wealth": 4.0, "habit": 1.5}

    def choices(self, date, state):
        return {"kept": pj.Interval(0, 1)}

    def step(self, date, state, choice, shock):
        saved, cap = choice.kept * state.wealth, state.wealth + state.habit
        return {
            "wealth": saved * shock.prize + 0 * jnp.sqrt(cap * shock.prize - 0.9 * saved),
            "habit": shock.prize + 0.5,
        }

    def objective(self):
        return pj.Rewards(lambda date, state, choice: jnp.sqrt((1 - choice.kept) * state.wealth))


@slow
def test_a_problem_that_is_undefined_only_off_its_own_post_decision_states_is_solved():
    assert outline_of(Corner()).split
    assert pj.solve(Corner()).value == pytest.approx(2 * np.hypot(1, np.sqrt([0.9, 1.1]).mean()), rel=1e-4)


class Floor(pj.Problem):
    """A rare medical bill can leave nothing but a floor that the state pays, which the very risk averse fear most."""

    dates = range(15)
    states = {"cash": pj.Interval(0, 1000)}
    shocks = {"market": pj.Normal(0.02, 0.1), "bill": pj.Discrete([0, 10, 100], [0.9 - 1e-5, 0.1, 1e-5])}

    def start(self):
        return {"cash": 100.0}

    def choices(self, date, state):
        return {"consumption": pj.Interval(0, jnp.maximum(state.cash, 3))}

    def step(self, date, state, choice, shock):
        saved = jnp.maximum(state.cash, 3) - choice.consumption
        return {"cash": jnp.maximum(3, saved * jnp.exp(shock.market) + 20 - shock.bill)}

    def objective(self):
        return pj.ExpectedUtility(pj.PowerUtility(risk_aversion=10), discount=0.97)


@slow
@pytest.mark.optimised
def test_the_error_counts_a_rare_disaster():
    best = pj.solve(Floor())
    assert abs(best.value - 13.8797) < min(best.error, 5e-4 * best.value)  # by NumPy on 12,000 points, to ±0.0003


# The references are by backward induction in NumPy, on two grids.
HARD = [
    ("ratchet", {}, 4.54253),
    ("guarantee", {}, 100.004),
    ("guarantee", {"volatility": 0.3, "fee": 0.02933}, 100.004),
    ("habit", {}, 2.27471),
    ("habit", {"form": "difference"}, 2.42282),
    ("retirement", {}, 66.0517),
    ("retirement", {"taste": 0.3}, 66.4247),
    ("couple", {}, 48.76),
]


@slow
@pytest.mark.optimised
@pytest.mark.parametrize(("name", "changes", "reference"), HARD, ids=str)
def test_hard_problems_meet_their_references_and_their_rules_hold(example, name, changes, reference):
    model = example(name, changes)
    best = pj.solve(model)
    assert abs(best.value - reference) <= min(1.5 * best.error, 1e-3 * reference)
    followed = pj.evaluate(model, best.rule, pj.MonteCarlo(paths=1_000_000), key=1)
    assert abs(followed.value - reference) < max(1e-3 * reference, 3 * followed.error)


@slow
@pytest.mark.optimised
def test_the_guarantees_fair_fees_and_its_slope(example):
    for volatility, basis_points in ((0.2, 129.2), (0.3, 293.5)):
        model = example("guarantee", {"volatility": volatility, "fee": 0.02})
        fit = pj.calibrate(model, {"fee": (0, 0.1)}, {"value": 100})
        assert 1e4 * fit.parameters["fee"] == pytest.approx(basis_points, abs=0.5)
    slope = pj.sensitivity(example("guarantee"), "fee").derivatives["value"]["fee"]
    assert slope == pytest.approx(-410, rel=0.01)
