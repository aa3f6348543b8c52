import pytest

import pensionjax as pj

R, PREMIUM = "preferences.risk_aversion", "market.stock_premium"


@pytest.fixture(scope="module")
def model():
    return pj.load_model("ma", {"plan.contribution_rate": 0, "plan.initial_wealth": 1, R: 2.6, PREMIUM: 0.042})


def first_weights(model):
    return {"weights": pj.solve(model, pj.ClosedForm()).rule(model.state(0.0, 1.0))}


def test_known_parameters_are_recovered_from_published_weights(model):
    fit = pj.calibrate(model, {R: (1, 10), PREMIUM: (0, 0.1)}, {"weights": [0.96218, 1.32258]}, measure=first_weights)
    assert [float(x) for x in fit.parameters.values()] == pytest.approx([2, 0.06], rel=1e-4)
    assert (fit.model.preferences.risk_aversion, fit.at_bound) == (fit.parameters[R], ())


def test_a_fit_stays_within_its_bounds_and_says_so(model):
    fit = pj.calibrate(model, {R: (2.5, 10)}, {"weights": [0.96218, 1.32258]}, measure=first_weights)
    assert fit.at_bound == (R,)
    assert fit.error > 0.1


@pytest.mark.parametrize(
    ("bounds", "targets", "message"),
    [
        ({R: (3, 10)}, {"weights": [1, 1]}, "needs bounds around that"),
        ({"salary.exposure": (0, 1)}, {"weights": [1, 1]}, "not a single continuous number"),
        ({R: (1, 10)}, {"weight": [1, 1]}, "nearest is weights"),
        ({R: (1, 10)}, {"weights": [1, 1, 1]}, "of shape"),
        ({"annuity.level": (1, 10)}, {"weights": [1, 1]}, "no slope"),
    ],
)
def test_bad_calibrations_are_refused(model, bounds, targets, message):
    with pytest.raises(pj.InputError, match=message):
        pj.calibrate(model, bounds, targets, measure=first_weights)
