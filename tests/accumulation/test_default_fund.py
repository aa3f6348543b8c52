import numpy as np
import pytest

import pensionjax as pj
from pensionjax.accumulation import GlidePath
from pensionjax.accumulation.designer import AccumulationDesigner

MEMBERS = pj.Members(
    years_to_retirement=[0.1, 10, 20],
    fund=[300_000, 60_000, 0],
    salary=[30_000, 40_000, 25_000],
    contribution_rate=[0.03, 0.1, 0.12],
    risk_aversion=[8, 6, 4],
    weight=[1, 2, 3],
)
PROVIDER = GlidePath(years_to_retirement=[0, 5, 10, 15, 20], weights=[[0], [0.5], [1], [1], [1]])


@pytest.fixture(scope="module")
def model():
    return pj.load_model("cairns_simple", {"plan.fee": 0.005, "constraints.long_only": True})


def design(model, **options):
    return pj.design(model, MEMBERS, target=2.9, provider=PROVIDER, provider_fee=0.01, iterations=120, **options)


@pytest.fixture(scope="module")
def free(model):
    return design(model)


def members_of(model):
    keys = "plan.horizon", "plan.initial_wealth", "plan.contribution_rate", "preferences.risk_aversion"
    rows = (0.1, 10, 0.03, 8), (10, 1.5, 0.1, 6), (20, 0, 0.12, 4)
    return [pj.replace(model, dict(zip(keys, row, strict=True))) for row in rows]


def test_no_change_to_the_path_serves_the_members_better(model, free):
    def welfare(weights):
        path = pj.replace(free.default.path, {"weights": weights})
        logs = np.log([pj.evaluate(member, path).certainty_equivalent for member in members_of(model)])
        return np.average(logs, weights=MEMBERS.weight)

    best = np.asarray(free.default.path.weights)
    assert best.min() >= 0
    assert best.max() <= 1 + 1e-12
    for change in (*(0.04 * np.eye(5)), *(-0.04 * np.eye(5))):
        assert welfare(np.clip(best + change[:, None], 0, 1)) < welfare(best) + 1e-9


def test_costs_are_against_each_members_own_optimum(model, free):
    member = members_of(model)[2]
    best = pj.solve(member).certainty_equivalent
    charged = pj.evaluate(pj.replace(member, {"plan.fee": 0.01}), PROVIDER).certainty_equivalent
    row = free.to_frame().loc[2]
    assert [row["optimum"], row["provider_cost_percent"]] == pytest.approx(
        [best.item(), 100 * (best / charged - 1).item()]
    )
    assert 0 < free.default.mean_loss_percent < free.provider.mean_loss_percent


@pytest.mark.slow
@pytest.mark.optimised
def test_a_limit_on_shortfall_is_met_at_a_price_or_refused(model, free):
    limit = float(free.default.shortfall.mean) - 0.03
    bound = design(model, max_shortfall=limit).default
    assert limit - 0.01 < bound.shortfall.mean < limit
    assert bound.mean_loss_percent > free.default.mean_loss_percent
    with pytest.raises(pj.InputError, match="Raise max_shortfall"):
        design(model, max_shortfall=0.01)


def test_members_join_the_salary_profile_at_their_own_age(model):
    model = pj.replace(model, {"salary.growth_premium": [0.04, 0], "salary.premium_times": [0, 20]})
    older = AccumulationDesigner().member(model, {"plan.horizon": 5.0}).salary
    assert older.premium_integral(5.0) - older.premium_integral(0.0) == pytest.approx(0.005 * 5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_shortfall": 0.1}, "target is needed"),
        ({"max_shortfall": 10, "target": 1}, "write 0.1 for 10%"),
        ({"provider": GlidePath(years_to_retirement=[0], weights=[[1.5]])}, "must be long-only"),
    ],
)
def test_bad_designs_are_refused(model, options, message):
    with pytest.raises(pj.ParameterError, match=message):
        pj.design(model, MEMBERS, **options)
