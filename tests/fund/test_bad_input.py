import jax.numpy as jnp
import pytest

import pensionjax as pj
from pensionjax import fund


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"plan.retirement_age": 20}, "plan.retirement_age must be later than entry_age"),
        ({"plan.retirement_age": 125}, "plan.retirement_age must be .* below 120"),
        ({"mortality.mode": 30, "mortality.scale": 1}, "plan.retirement_age is an age that nobody lives to"),
        ({"plan.initial_wealth": 0}, "plan.initial_wealth leaves no disposable wealth"),
        ({"plan.pension": 100}, "plan.initial_wealth leaves no disposable wealth"),
        ({"plan.profit_sharing": 1}, "plan.profit_sharing must be below 1"),
        ({"plan.profit_sharing": -0.1}, "plan.profit_sharing must be at least 0"),
        ({"plan.contribution": None}, "plan.contribution is missing"),
        ({"plan.benefit": "withdrawals"}, "plan.withdrawal_years is missing"),
        ({"plan.withdrawal_years": 10}, "plan.withdrawal_years needs benefit"),
        ({"plan.benefit": "lump_sum", "plan.pension_volatility": [0, 0.1]}, "does not apply to a lump sum"),
        ({"plan.pension_volatility": [3, 3]}, "plan.pension_volatility is so high"),
        ({"plan.contribution_volatility": [0.1]}, "plan.contribution_volatility needs 2 loadings"),
        ({"inflation.volatility": [0.1]}, "inflation.volatility needs 2 loadings"),
        ({"plan.horizon": 100}, "plan.horizon must end by age 120"),
        ({"preferences": pj.PowerUtility(risk_aversion=2)}, "must be a fund.Preferences"),
        (
            {"dynamics": fund.MeanRevertingInflation(initial=0, mean=0, reversion=1, volatility=[0.01])},
            "dynamics has a diffusion of shape",
        ),
    ],
)
def test_a_bad_model_is_refused_by_name(example, changes, message):
    with pytest.raises(pj.ParameterError, match=message):
        pj.replace(example, changes)


def test_what_a_rate_model_cannot_price_is_refused(example, rates):
    short = pj.replace(rates["hull_white"], {"curve": pj.ZeroCurve(maturities=[1, 50], rates=[0.02, 0.03])})
    with pytest.raises(pj.ParameterError, match=r"maturities is too short.*age 120"):
        pj.replace(example, {"market.rate": short})
    with pytest.raises(pj.ParameterError, match="profit_sharing must be 0 with this rate model"):
        pj.replace(example, {"market.rate": rates["own"], "plan.profit_sharing": 0.1})


def test_dynamics_may_not_move_the_price_of_rate_risk(example):
    class Repricing(fund.MeanRevertingInflation):
        def price_of_risk(self, time, rate, factors):
            return jnp.full(2, factors[0])

    with pytest.raises(pj.ParameterError, match="moves the price of rate risk"):
        pj.replace(example, {"dynamics": Repricing(initial=0, mean=0, reversion=1, volatility=[0.01, 0])})


def test_a_riccati_solution_that_blows_up_is_named(rich):
    with pytest.raises(pj.InputError, match="Riccati solution blows up"):
        pj.solve(pj.replace(rich, {"inflation.pass_through": 8}))


def test_a_method_that_cannot_work_is_refused(example, reverting):
    cases = [
        (pj.replace(example, {"plan.profit_sharing": 0.1}), pj.ClosedForm(), "no closed form"),
        (example, pj.MonteCarlo(), "plan.horizon is needed"),
        (example, pj.Grid(points=100), "set rate_points"),
        (reverting, pj.Grid(), "solver.method must be"),
        (pj.replace(reverting, {"plan.horizon": None}), None, "plan.horizon is needed"),
    ]
    for model, method, message in cases:
        with pytest.raises(pj.InputError, match=message):
            pj.solve(model, method)


def test_a_bad_rule_or_state_is_refused(example):
    with pytest.raises(pj.InputError, match="one number each for bond, stock"):
        pj.evaluate(example, lambda state: 0.5)
    with pytest.raises(pj.InputError, match="needs one each for bond, stock"):
        pj.evaluate(example, fund.ConstantMix(weights=[0.5]))
    with pytest.raises(pj.InputError, match="age must lie between"):
        example.reserve(20)
    with pytest.raises(pj.InputError, match="rate must be a decimal"):
        example.state(rate=5)
    sharing = pj.replace(example, {"plan.profit_sharing": 0.3})
    with pytest.raises(pj.InputError, match="outside the range"):
        pj.solve(sharing).rule(sharing.state(rate=0.5))
