import equinox as eqx
import jax
import jax.numpy as jnp
import pytest

import pensionjax as pj
from pensionjax.accumulation import GlidePath, LifeAnnuity, Lifestyle
from pensionjax.accumulation.account import Account
from pensionjax.accumulation.dynamics import Dynamics


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"market.volatility": [[0.1, 0.2], [0.05, 0.1]]}, "market.volatility is singular"),
        ({"market.volatility": [[0.1, 0.2]]}, "market.volatility must be a square"),
        ({"plan.horizon": -1}, "plan.horizon must be above 0"),
        ({"preferences.risk_aversion": -2}, "preferences.risk_aversion must be above 0"),
        ({"salary.growth_premium": float("nan")}, "salary.growth_premium must be finite"),
        ({"plan.contribution_rate": 10}, "write 0.06 for 6%"),
        ({"plan.contribution_rate": 0}, "nothing to invest"),
        ({"salary.exposure": [0.1]}, "salary.exposure needs 2"),
        ({"constraints.min_weights": 0.6, "constraints.long_only": True}, "no portfolio meets the limits"),
        ({"constraints.max_weights": [1, -0.1], "constraints.long_only": True}, "no portfolio meets the limits"),
        ({"annuity": None}, "annuity is needed"),
        ({"annuity": LifeAnnuity()}, "mortality is needed"),
        ({"plan.horizen": 3}, "the nearest is plan.horizon"),
    ],
)
def test_bad_input_is_named(cairns, changes, message):
    with pytest.raises(pj.ParameterError, match=message):
        pj.replace(cairns, changes)


def test_a_value_that_bypassed_the_constructor_is_still_named(cairns):
    with pytest.raises(pj.ParameterError, match=r"plan\.horizon must be above 0 \(got -3"):
        pj.solve(eqx.tree_at(lambda model: model.plan.horizon, cairns, -3))


def test_a_short_curve_is_refused(cairns, rates):
    with pytest.raises(pj.ParameterError, match="too short"):
        pj.replace(cairns, {"market.rate": rates["hull_white"], "plan.horizon": 95})
    life = {"annuity": LifeAnnuity(), "mortality": pj.PMA92()}
    with pytest.raises(pj.ParameterError, match="last payment"):
        pj.replace(cairns, life | {"market.rate": rates["hull_white"], "plan.horizon": 40})


def test_a_closed_form_that_does_not_exist_is_refused(cairns, risky):
    with pytest.raises(pj.ParameterError, match=r"unhedgeable_volatility.*use 'grid'"):
        pj.solve(risky, pj.ClosedForm())
    with pytest.raises(pj.ParameterError, match="constraints"):
        pj.solve(pj.replace(cairns, {"constraints.long_only": True}), pj.ClosedForm())


def test_bad_rules_and_states_are_refused(cairns):
    with pytest.raises(pj.InputError, match="one number for each risky asset"):
        pj.evaluate(cairns, lambda state: jnp.ones(3))
    with pytest.raises(pj.InputError, match="cash, bond, stock"):
        pj.evaluate(cairns, Lifestyle(switch_years=5, end="gilts"))
    with pytest.raises(pj.InputError, match=r"Pass its \.rule"):
        pj.simulate(cairns, pj.solve(cairns))
    with pytest.raises(pj.InputError, match=r"plan\.horizon"):
        pj.accumulation.weights(cairns, pj.solve(cairns).rule, time=21, wealth=1)


def test_a_job_too_large_is_refused_at_once(risky):
    with pytest.raises(pj.InputError, match=r"solver\.points"):
        pj.solve(risky, pj.Grid(points=100_000, steps=100_000, rate_points=1001))
    with pytest.raises(pj.InputError, match=r"simulation\.paths"):
        pj.simulate(risky, Lifestyle(switch_years=5), paths=10**9, history=True)


@pytest.mark.parametrize(("interpolation", "expected"), [("linear", [0, 0.25, 1, 1]), ("step", [0, 1, 1, 1])])
def test_glide_paths_between_and_beyond_their_dates(cairns, interpolation, expected):
    path = GlidePath(years_to_retirement=[2, 10], weights=[[1, 0], [0, 1]], interpolation=interpolation)
    assert [path(cairns.state(20.0 - left, 1.0))[1] for left in (1, 4, 10, 15)] == pytest.approx(expected)


def test_a_rule_depends_on_just_the_fields_that_its_weights_need(cairns):
    mix, dynamics = jnp.array([0.2, 0.3]), Dynamics(cairns)

    def needs(rule):
        return {field for field in ("time", "wealth", "rate") if Account(dynamics, rule).depends_on(field)}

    def refusing(state):
        raise ValueError("the rule's own complaint")

    assert needs(lambda state: [0.2, 0.3]) == set()
    assert needs(jax.jit(lambda state: mix * state.time)) == {"time"}
    assert needs(lambda state: jax.lax.cond(state.rate > 0.05, lambda _: mix, lambda _: -mix, state)) == {"rate"}
    assert needs(lambda state: mix * (state.wealth > 1)) == {"wealth"}
    with pytest.raises(ValueError, match="own complaint"):
        needs(refusing)
