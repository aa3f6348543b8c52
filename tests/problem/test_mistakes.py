"""Mistakes in a user's problem are named in the user's terms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import Array

import pensionjax as pj

TINY = pj.Grid(points=17, nodes=3, scan=4)


class Saver(pj.Problem):
    """Sound by default. Each parameter makes one mistake from a date on, so that all share one compilation."""

    step_nan: Array = pj.parameter("From this date.", default=99)
    reward_nan: Array = pj.parameter("From this date.", default=99)
    no_room: Array = pj.parameter("From this date.", default=99)
    odd_job: Array = pj.parameter("From this date.", default=99)
    chance: Array = pj.parameter("Of keeping a job after 60.", default=0.75)
    most: Array = pj.parameter("The top of the grid.", default=100)
    dates = range(60, 64)

    @property
    def states(self):
        return {"wealth": pj.Interval(0, self.most), "job": pj.Options([0, 1])}

    @property
    def shocks(self):
        def chances(age, state):
            return [jnp.where(age > 60, self.chance, 0.75), 0.25]

        return {"market": pj.Normal(), "job": pj.Discrete([1, 0], chances)}

    def start(self):
        return {"wealth": 10.0, "job": 1}

    def choices(self, age, state):
        return {"consumption": pj.Interval(jnp.where(age >= self.no_room, 500, 0), state.wealth + 1 + state.job)}

    def step(self, age, state, choice, shock):
        wealth = (state.wealth + 1 + state.job - choice.consumption) * jnp.exp(0.3 * shock.market)
        return {"wealth": jnp.where(age >= self.step_nan, jnp.nan, wealth), "job": shock.job + (age >= self.odd_job)}

    def objective(self):
        return pj.Rewards(lambda age, state, choice: jnp.log(choice.consumption - 1e3 * (age >= self.reward_nan)))


def half(state):
    return {"consumption": state.wealth / 2 + 0.5}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"step_nan": 61}, r"At date 61, in the state wealth = .*, job = \d, with consumption = .* wealth = NaN"),
        ({"reward_nan": 62}, r"At date 62, in the state wealth = .* reward is NaN"),
        ({"no_room": 63}, r"At date 63, .* the limits of consumption are empty: from 500 to"),
        ({"odd_job": 61}, r"At date 61, .* step gives job = 2, which is not among its options"),
        ({"chance": 0.5}, r"At date 61, .* the shock job is undefined. Probabilities must .* sum to 1"),
    ],
    ids=str,
)
def test_the_date_and_the_state_of_a_fault_are_named(changes, message):
    with pytest.raises(pj.SolverError, match=message):
        pj.solve(Saver(**changes), TINY)
    with pytest.raises(pj.SolverError, match=message):
        pj.simulate(Saver(**changes), half, paths=16)


def test_a_fault_is_named_in_gradient_ascent():
    with pytest.raises(pj.SolverError, match=r"At date 61, .* wealth = NaN"):
        pj.solve(Saver(step_nan=61), pj.GradientAscent(rule="by_date", iterations=2, paths=4))


def test_under_vmap_a_fault_is_a_status_and_spares_the_rest():
    batch = jax.vmap(lambda date: pj.evaluate(Saver(step_nan=date), half, pj.MonteCarlo(paths=16)))(
        jnp.array([99, 61.0])
    )
    assert batch.status.tolist() == [pj.Status.OK, pj.Status.UNDEFINED]
    assert np.isnan(batch.value).tolist() == [False, True]


def test_paths_that_leave_the_grid_are_reported_with_the_range_to_widen():
    assert pj.solve(Saver(), TINY).coverage["wealth"].above == 0
    with pytest.warns(UserWarning, match=r"leave the grid in wealth: .*% rise above 14, .* Interval\(0, \d+"):
        pj.solve(Saver(most=14), TINY)
    with pytest.raises(pj.SolverError, match=r"Widen states\['wealth'\]"):
        pj.solve(Saver(most=5), TINY)


def test_a_rule_refuses_a_date_or_a_state_that_it_was_not_solved_for():
    model = Saver()
    rule = pj.solve(model, TINY).rule
    with pytest.raises(pj.InputError, match="dates 60 to 63, and 59 is not"):
        rule(model.state(59))
    with pytest.raises(pj.InputError, match="wealth = 101 is off the grid"):
        rule(model.state(60, wealth=101))
    with pytest.raises(pj.InputError, match="'welth', which is not a state"):
        rule(model.state(60, welth=1))


def branching(self, age, state, choice, shock):
    if age < 62:
        return state
    return state


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"step": lambda *_: {"wealth": 1.0}}, "step leaves out the state 'job'"),
        ({"step": lambda *_: {"welth": 1.0, "job": 1}}, "step gives 'welth', which is not a state"),
        ({"step": lambda *_: {"wealth": jnp.ones(2), "job": 1}}, r"step gives wealth the shape \(2,\)"),
        ({"step": lambda *_: 1.0}, "step must give a dict by name, not float"),
        ({"step": branching}, r"(?s)branching uses Python's if.*jnp.where.*line \d+: if age < 62"),
        ({"step": lambda self, age, state, *_: {"wealth": math.exp(state.wealth)}}, "into a Python number"),
        ({"step": lambda self, age, state, *_: {"wealth": state.welth}}, "no 'welth' here, only wealth, job"),
        ({"start": lambda self: {"job": 1}}, "start leaves out the state 'wealth'"),
        ({"choices": lambda *_: {"consumption": (0, 1)}}, "an Interval, Weights or Options for consumption"),
        ({"states": {"wealth": (0, 1)}}, "states must give an Interval or Options for wealth"),
        ({"states": lambda self: {}}, "add @property"),
        ({"dates": property(lambda self: jnp.arange(3) + self.most)}, "dates must not depend on a parameter"),
        ({"dates": [3, 2]}, "rising order"),
        ({"objective": lambda self: pj.Rewards(lambda state: 1.0)}, r"must be a function of \(date, state, choice\)"),
        ({"objective": lambda self: 1.0}, "objective must return Rewards"),
        ({"objective": lambda self: pj.Rewards(lambda *_: jnp.ones(2))}, "The reward must give one number"),
        ({"states": {"wealth": pj.Interval(5, 0), "job": pj.Options([0, 1])}}, "The range of wealth must be"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_mistakes_of_structure(members, message):
    with pytest.raises(pj.InputError, match=message):
        pj.solve(type("Mistaken", (Saver,), members)(), TINY)


def test_what_a_method_cannot_do_is_refused(example):
    with pytest.raises(pj.ParameterError, match="one state and no discrete decision"):
        pj.solve(example("retirement_choice"), pj.GradientAscent(rule="tabulated"))
    with pytest.raises(pj.ParameterError, match="steps has no meaning"):
        pj.solve(Saver(), pj.Grid(steps=10))
    with pytest.raises(pj.ParameterError, match="nodes has no meaning"):
        pj.solve(pj.load_model("cairns_simple"), pj.Grid(nodes=5))
    with pytest.raises(pj.InputError, match="The rule leaves out the decision 'consumption'"):
        pj.evaluate(Saver(), lambda state: {})
