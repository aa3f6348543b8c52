"""Derivatives through discrete decisions are right or refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import Array

import pensionjax as pj

pytestmark = pytest.mark.filterwarnings("ignore:The grid's value")
TINY = pj.Grid(points=17, nodes=3, scan=4)
ADVICE = r"discrete decision accept depends on a continuous state.*taste=.*sweep"


class Offer(pj.Problem):
    """An offer is drawn, and at the second date she takes it or a `fallback`."""

    mean: Array = pj.parameter("Of the offer.", default=0.0)
    fallback: Array = pj.parameter("What she has otherwise.", default=0.1)
    dates = range(2)
    states = {"offer": pj.Interval(-6, 6, scale=100)}
    shocks = {"luck": pj.Normal()}

    def start(self):
        return {"offer": -1.0}

    def choices(self, date, state):
        return {"accept": pj.Options([False, True])}

    def step(self, date, state, choice, shock):
        return {"offer": self.mean + shock.get("luck", 0.0)}

    def objective(self):
        return pj.Rewards(lambda date, state, choice: jnp.where(choice.accept, state.offer, self.fallback))

    def summary(self, path):
        return {"accepted": path.choice.accept.sum()}


class SureOffer(Offer):
    shocks = {}


def above(threshold):
    return lambda state: {"accept": state.offer > threshold}


def simulated(mean, rule=None):
    return pj.simulate(Offer(mean=mean), rule or above(0.5), paths=64)


def test_wrong_derivatives_are_refused():
    for function in (
        lambda x: simulated(x).means["accept"][1],
        lambda x: simulated(x).quantiles("offer").sum(),
        lambda x: simulated(x).outcomes.mean(),
        lambda x: simulated(x).value,
        lambda x: simulated(0.0, above(x)).means["accept"][1],
        lambda x: pj.evaluate(Offer(mean=x), above(0.5), pj.MonteCarlo(paths=64)).value,
    ):
        with pytest.raises(pj.InputError, match=ADVICE):
            jax.grad(function)(0.0)


def test_they_are_refused_under_every_transform():
    def share(mean):
        return simulated(mean).means["accept"][1]

    for function in (
        jax.grad(jax.jit(share)),
        jax.jit(jax.jacfwd(share)),
        jax.grad(lambda x: jax.vmap(share)(x[None])[0]),
    ):
        with pytest.raises(pj.InputError, match=ADVICE):
            function(jnp.zeros(()))
    with pytest.warns(UserWarning, match=ADVICE):
        assert np.isnan(jax.jacfwd(share)(0.0))
    assert jax.jit(share)(0.0) == share(0.0)


def test_a_choice_by_date_or_without_shocks_keeps_its_derivative():
    assert jax.grad(lambda x: simulated(x, lambda state: {"accept": state.date == 1}).value)(0.0) == pytest.approx(1)
    assert jax.grad(lambda x: pj.simulate(SureOffer(mean=x), above(0.5), paths=4).value)(1.0) == pytest.approx(1)


def test_the_sampled_value_of_the_optimum_keeps_its_derivative():
    rule = pj.solve(Offer(), TINY).rule

    def value(mean):
        return pj.simulate(Offer(mean=mean), rule, paths=4_096).value

    assert jax.grad(value)(0.0) == pytest.approx(0.4602, abs=0.01)  # the chance of accepting
    with pytest.raises(pj.InputError, match=ADVICE):
        jax.grad(value)(0.3)
    slope = jax.jit(jax.jacfwd(value))
    assert slope(0.0) == pytest.approx(0.4602, abs=0.01)
    assert np.isnan(slope(0.3))


@pytest.mark.filterwarnings("error:.*derivative")
@pytest.mark.parametrize("mode", ["reverse", "forward"])
def test_sensitivities_leave_out_such_results(mode):
    found = pj.sensitivity(pj.Study(Offer(), TINY), mode=mode)
    assert list(found.derivatives) == ["value"]
    assert "taste=" in found.omitted["accepted"]
    assert sum(found.derivatives["value"].values()) == pytest.approx(2)


@pytest.mark.parametrize("targets", [{"accepted": 0.3}, {"accept": {1: 0.3}}], ids=str)
def test_calibration_refuses_them(targets):
    with pytest.raises(pj.InputError, match=ADVICE):
        pj.calibrate(pj.Study(Offer(), TINY, sampling=pj.MonteCarlo(paths=64)), {"mean": (-1, 1)}, targets)


def test_calibration_never_keeps_its_start_without_a_word():
    def fit(measure):
        return pj.calibrate(
            Offer(mean=0.5), {"mean": (-3, 3)}, {"x": 2}, measure=lambda model: {"x": measure(model.mean)}
        )

    with pytest.raises(pj.ParameterError, match=r"mean cannot be fitted .* no slope .* sweep"):
        fit(jnp.floor)
    for rounding_or_wrong_sign in (lambda x: jnp.floor(x / 9) + 1e-17 * x, lambda x: 2 * jax.lax.stop_gradient(x) - x):
        with pytest.warns(UserWarning, match="mean is still at its start"):
            fit(rounding_or_wrong_sign)
