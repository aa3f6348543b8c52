"""The usual strategies and the designer, in models that have other decisions or unlike members."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import pensionjax as pj

NODES, CHANCES = np.polynomial.hermite_e.hermegauss(21)
STOCK, CHANCES = np.exp(0.04 + 0.17 * NODES), CHANCES / CHANCES.sum()
LIFE = {"plan.entry_age": 60, "plan.final_age": 70, "plan.initial_wealth": 3, "plan.state_pension": 0.3}


def moment(share, aversion):
    return CHANCES @ (1.01 + share * (STOCK - 1.01)) ** (1 - aversion)


def level_spending(shares, aversion):
    """The certainty equivalent of a fund of 1 that is spent as is best, under these shares (Samuelson, 1969)."""
    years = 1.0
    for share in shares[-2::-1]:
        years = 1 + moment(share, aversion) ** (1 / aversion) * years
    return (years**aversion / len(shares)) ** (1 / (1 - aversion))


class Spender(pj.Problem):
    kind = "spender"
    savings: jax.Array = pj.parameter("At the start.", default=1.0)
    aversion: jax.Array = pj.parameter("Risk aversion.", default=4.0)
    dates = range(61, 65)
    states = {"wealth": pj.Interval(0, 6, points=33)}
    shocks = {"market": pj.Normal(0.04, 0.17, nodes=7)}
    resource = "savings"

    def start(self):
        return {"wealth": self.savings}

    def choices(self, age, state):
        return {"consumption": pj.Interval(0, state.wealth), "mix": pj.Weights(["stock", "cash"])}

    def step(self, age, state, choice, shock):
        return {"wealth": (state.wealth - choice.consumption) * (choice.mix @ jnp.array([jnp.exp(shock.market), 1.01]))}

    def objective(self):
        return pj.ExpectedUtility(pj.PowerUtility(risk_aversion=self.aversion))

    def member(self):
        return pj.MemberView(retirement_age=65, keys={"fund": "savings", "risk_aversion": "aversion"})


def members(**columns):
    usual = {"years_to_retirement": [2, 4], "fund": [2, 1], "salary": [1, 1], "contribution_rate": [0.1, 0.1]}
    return pj.Members(**usual | {"risk_aversion": [4, 4], "weight": [1, 1]} | columns)


@pytest.mark.slow
def test_a_problems_other_decisions_are_the_best_that_go_with_the_strategy():
    found = pj.evaluate(Spender(), pj.Lifestyle(switch_years=4))
    assert found.value == pytest.approx(level_spending([1, 0.75, 0.5, 0.25], 4), rel=1e-5)


@pytest.mark.slow
def test_the_life_cycles_are_too():
    model = pj.load_model("blake_wright_zhang", LIFE)
    own = pj.life_cycle.FixedInvestment(ages=[61, 65], equity_share=[1, 0])
    assert pj.evaluate(model, pj.Lifestyle(switch_years=4)).value == pytest.approx(float(pj.evaluate(model, own).value))


@pytest.mark.optimised
@pytest.mark.slow
def test_a_projections_withdrawals_are_too():
    changes = {"plan.final_age": 69, "plan.withdrawal": "none", "scored_paths": 32_768}
    changes |= {"objective": {"kind": "lifetime_utility", "risk_aversion": 4, "discount": 1}}
    scenarios = {"kind": "lognormal", "names": ["stock"], "means": [CHANCES @ STOCK - 1], "risk_free_rate": 0.01}
    scenarios["deviations"] = [np.sqrt(CHANCES @ STOCK**2 - (CHANCES @ STOCK) ** 2)]
    model = pj.load_model("drawdown", changes | {"scenarios": scenarios, "assets": "none"})
    found = pj.evaluate(model, pj.ConstantMix(weights=[0.9, 0.1]))
    assert found.value == pytest.approx(level_spending([0.9] * 4, 4), rel=2e-3)


@pytest.mark.parametrize("config", ["cairns_simple", "liquid_saver", "target_date"])
def test_a_config_tells_the_usual_strategies_from_a_models_own(config):
    strategies = {"mix": pj.ConstantMix(weights=[0.6, 0.4]), "switch": pj.Lifestyle(switch_years=4)}
    study = dataclasses.replace(pj.load_config(config), strategies=strategies)
    again = pj.io.from_config(pj.io.to_config(study)).strategies
    assert [type(each) for each in again.values()] == [pj.ConstantMix, pj.Lifestyle]


@pytest.mark.slow
def test_a_problems_design_is_best_with_other_decisions_at_their_best():
    people = members(risk_aversion=[8, 3], weight=[1, 2], id=["007", "=A1"])
    with pytest.warns(UserWarning, match="no key for contribution_rate, salary"):
        found = pj.design(
            Spender(), people, years_to_retirement=[0], iterations=60, provider=pj.ConstantMix(weights=[1])
        )

    def worth(shares):
        return np.array([2 * level_spending([shares[0]] * 2, 8), level_spending([shares[1]] * 4, 3)])

    common = minimize_scalar(lambda share: -np.log(worth([share, share])) @ [1, 2], bounds=(0, 1)).x
    own = [minimize_scalar(lambda share, n=n: -worth([share, share])[n], bounds=(0, 1)).x for n in range(2)]
    frame = found.to_frame()
    assert found.default.path.weights[0, 0] == pytest.approx(common, abs=0.01)
    np.testing.assert_allclose(frame.optimum, worth(own), rtol=1e-5)
    np.testing.assert_allclose(frame.provider_cost_percent, 100 * (worth(own) / worth([1, 1]) - 1), rtol=1e-3)
    assert frame.id.tolist() == ["007", "=A1"]


@pytest.mark.slow
def test_a_life_cycles_design_gives_each_member_her_own_retirement_age_and_optimum():
    model, people = pj.load_model("blake_wright_zhang", LIFE), members(retirement_age=[63, 66], risk_aversion=[3, 6])
    found = pj.design(model, people, target=0.5, iterations=40)
    for n, (entry, retirement) in enumerate([(61, 63), (62, 66)]):
        changes = {"plan.entry_age": entry, "plan.retirement_age": retirement, "plan.initial_wealth": people.fund[n]}
        changes |= {"plan.min_contribution_rate": 0.1, "plan.max_contribution_rate": 0.1, "salary.initial": 1}
        alone = pj.replace(model, changes | {"preferences.risk_aversion": people.risk_aversion[n]})
        assert found.default.cost_percent[n] == pytest.approx(
            float(pj.cost(alone, found.default.path).percent), rel=1e-4
        )
        missed = np.mean(pj.simulate(alone, found.default.path).outcomes < 0.5)
        assert found.default.shortfall.by_member[n] == pytest.approx(float(missed), abs=0.02)
    assert 0 < found.default.mean_cost_percent < pj.cost(alone, pj.ConstantMix(weights=[0, 1])).percent


@pytest.mark.slow
def test_in_a_projection_each_member_keeps_her_retirement_age_and_the_state_pension_is_flat():
    changes = {"salary.initial": 30_000, "plan.state_pension": 9_000, "plan.final_age": "none", "scored_paths": 4_096}
    changes["plan.state_pension_age"] = 67  # which only one of them has reached
    changes |= {"annuity.interest": 0.01, "objective": {"kind": "utility", "outcome": "income", "risk_aversion": 4}}
    model = pj.load_model("whole_life", changes | {"assets": ["stock", "bond"]})
    people = members(fund=[90_000, 90_000], salary=[15_000, 60_000], retirement_age=[60, 70])
    found = pj.design(model, people, iterations=20, optima=False)
    for n, (entry, retirement) in enumerate([(58, 60), (66, 70)]):
        changes = {"plan.entry_age": entry, "plan.retirement_age": retirement, "plan.initial_wealth": 90_000}
        changes |= {"plan.contribution_rate": 0.1, "plan.employer_rate": 0, "salary.initial": people.salary[n]}
        changes["plan.state_pension_age"] = max(retirement, 67)
        income = pj.evaluate(pj.replace(model, changes), found.default).value
        assert found.results["objective"][n] * people.salary[n] / 30_000 == pytest.approx(float(income), rel=3e-3)


@pytest.mark.slow
def test_a_design_keeps_to_a_problems_own_bounds():
    class Capped(Spender):
        def choices(self, age, state):
            return {"share": pj.Interval(0, 0.4)}

        def step(self, age, state, choice, shock):
            return {"wealth": state.wealth * (1.01 + choice.share * (jnp.exp(shock.market) - 1.01))}

        def objective(self):
            return pj.Utility(risk_aversion=self.aversion)

    people = members(years_to_retirement=[2, 2], risk_aversion=[6, 12])
    with pytest.warns(UserWarning, match="no key"):
        found = pj.design(Capped(), people, years_to_retirement=[0], iterations=150)
    worth = np.array([[moment(x, r) ** (2 / (1 - r)) for r in (6, 12)] for x in np.linspace(0, 0.4, 81)])
    best = np.argmax(np.log(worth).sum(axis=1))
    assert found.default.path.weights[0, 0] == pytest.approx(best / 200, abs=0.01)
    np.testing.assert_allclose(found.default.cost_percent, 100 * (worth.max(axis=0) / worth[best] - 1), atol=0.05)


def test_a_life_annuity_is_priced_at_each_members_retirement_age():
    changes = {"annuity": {"kind": "life"}, "mortality": {"kind": "pma92"}, "constraints.long_only": True}
    model = pj.load_model("cairns_vasicek", changes)
    (cohort,) = pj.core.registry.family_of(model).designer.cohorts(model, members(retirement_age=[60, 70]))
    assert cohort.rows["annuity.age"].tolist() == [60, 70]


def test_a_members_file_keeps_ids_as_text_and_retirement_ages(tmp_path):
    path = tmp_path / "members.csv"
    path.write_text("Member ID,Name,age,NRA,fund,salary,contribution_rate\n007,Ann,40,60,5,1,8%\n1e3,Bo,50,68,9,2,9%\n")
    people = pj.io.read_members(path, defaults={"risk_aversion": 4})
    assert (people.id, people.retirement_age.tolist()) == (("007", "1e3"), [60, 68])
    assert pj.io.read_members(path, defaults={"risk_aversion": 4}, column="id=Name").id == ("Ann", "Bo")
    path.write_text("years_to_retirement,NRA,fund,salary,contribution_rate,risk_aversion\n5,soon,5,1,8%,4\n")
    with pytest.warns(UserWarning, match="Retirement ages could not be read"):
        assert pj.io.read_members(path).retirement_age is None
