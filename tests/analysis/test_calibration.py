import jax.numpy as jnp
import numpy as np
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


DESIGN = np.array([[1.0, 10.0], [2.0, -30.0], [0.5, 40.0], [1.5, 0.0]])
NOISE = 0.01 * (np.diag([1.0, 2.0, 3.0, 4.0]) + 0.5)
DATA = DESIGN @ [3, 0.05] + [0.1, -0.2, 0.05, 0.1]
BOUNDS = {R: (1, 10), PREMIUM: (0, 0.1)}


def linear(model):
    return dict(
        zip("abcd", DESIGN @ jnp.stack([model.preferences.risk_aversion, model.market.stock_premium]), strict=True)
    )


@pytest.mark.parametrize("weights", [None, "identity", "diagonal", [1, 2, 0, 4], np.eye(4) + 0.3], ids=str)
def test_standard_errors_are_those_of_generalised_least_squares(model, weights):
    matrix = {"None": np.linalg.inv(NOISE), "identity": np.eye(4), "diagonal": np.diag(1 / np.diag(NOISE))}.get(
        str(weights)
    )
    matrix = np.diag(weights) if isinstance(weights, list) else weights if matrix is None else matrix
    response = np.linalg.solve(DESIGN.T @ matrix @ DESIGN, DESIGN.T @ matrix)
    fit = pj.calibrate(
        model, BOUNDS, pj.io.Moments(list("abcd"), [None] * 4, DATA, NOISE), weights=weights, measure=linear
    )
    np.testing.assert_allclose(list(fit.parameters.values()), response @ DATA, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, response @ NOISE @ response.T, rtol=1e-8)
    assert fit.standard_errors[PREMIUM] == pytest.approx(float(fit.covariance[1, 1]) ** 0.5)
    gaps = DATA - DESIGN @ np.linalg.solve(
        DESIGN.T @ np.linalg.solve(NOISE, DESIGN), DESIGN.T @ np.linalg.solve(NOISE, DATA)
    )
    assert fit.j_statistic == pytest.approx(gaps @ np.linalg.solve(NOISE, gaps))


def test_moments_keep_their_order_when_series_alternate():
    targets, order = pj.io.Moments(list("abab"), [1, 1, 2, 2], [10, 20, 30, 40]).as_targets()
    assert np.concatenate([list(each.values()) for each in targets.values()])[order].tolist() == [10, 20, 30, 40]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "optimal"}, "needs the covariance"),
        ({"weights": np.eye(3)}, "4 rows"),
        ({"weights": np.triu(np.ones((4, 4)))}, "symmetric"),
        ({"covariance": np.ones((4, 4))}, "positive definite"),
        ({"covariance": [1, 0, 1, 1]}, "is 0 for b"),
    ],
)
def test_bad_weights_are_refused(model, options, message):
    with pytest.raises(pj.InputError, match=message):
        pj.calibrate(model, BOUNDS, dict(zip("abcd", DATA, strict=True)), measure=linear, **options)


def test_parameters_that_the_moments_cannot_tell_apart_are_named(model):
    with pytest.raises(pj.SolverError, match=f"do not identify {R} and {PREMIUM}"):
        pj.calibrate(model, BOUNDS, {"a": 3.3}, covariance=[0.1], measure=linear)
