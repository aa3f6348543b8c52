"""Every order of two of `jit`, `vmap`, `grad` and `jacfwd`, on each verb and each kind of model."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import Array

import pensionjax as pj

TRANSFORMS = {  # each takes a function from one number to one number to another
    "jit": jax.jit,
    "vmap": lambda function: lambda x: jax.vmap(function)(jnp.stack([x, x])).mean(),
    "grad": jax.grad,
    "jacfwd": jax.jacfwd,
}


class Cake(pj.Problem):
    size: Array = pj.parameter("The cake.", default=2.0)
    dates = range(2)
    states = {"cake": pj.Interval(0, 5)}
    shocks = {"growth": pj.Discrete([0.81, 1.21])}
    resource = "size"

    def start(self):
        return {"cake": self.size}

    def choices(self, date, state):
        return {"consumption": pj.Interval(0, state.cake)}

    def step(self, date, state, choice, shock):
        return {"cake": (state.cake - choice.consumption) * shock.growth}

    def objective(self):
        return pj.ExpectedUtility(pj.PowerUtility(risk_aversion=0.5))


def half(state):
    return {"consumption": pj.Fraction(0.5 + state.date)}


MIX, SHORT = pj.ConstantMix(weights=[0.6, 0.4]), {"plan.entry_age": 62, "plan.final_age": 67}
KINDS = {  # a model, a parameter, a method to solve by, and a rule
    "problem": lambda: (Cake(), "size", pj.Grid(points=17, scan=4), half),
    "accumulation": lambda: (
        pj.load_model("cairns_simple"),
        "plan.contribution_rate",
        pj.Grid(points=33, steps=16),
        MIX,
    ),
    "fund": lambda: (model := pj.load_model("menoncin_scaillet"), "plan.initial_wealth", None, pj.solve(model).rule),
    "life cycle": lambda: (pj.load_model("liquid_saver", SHORT), "salary.initial", None, MIX),
    "projection": lambda: (
        pj.load_model("target_date", {"plan.entry_age": 62, "scored_paths": 64}),
        "objective.target",
        pj.GradientAscent(iterations=2, paths=8),
        MIX,
    ),
}
VERBS = {
    "solve": lambda model, method, rule: pj.solve(model, method).value,
    "evaluate": lambda model, method, rule: pj.evaluate(model, rule).value,
    "simulate": lambda model, method, rule: pj.simulate(model, rule, paths=8).outcomes.mean(),
    "cost": lambda model, method, rule: pj.cost(model, rule, optimum=pj.solve(model, method)).percent,
}


def function_of(kind, verb):
    model, key, method, rule = KINDS[kind]()
    return lambda x: VERBS[verb](pj.replace(model, {key: x}), method, rule), pj.parameters(model)[key]


@pytest.mark.slow
@pytest.mark.parametrize("derivative", ["grad", "jacfwd"])
def test_a_derivative_outside_a_batch_of_solves_is_right(derivative):
    function, size = function_of("problem", "solve")  # its value is half the cake
    np.testing.assert_allclose(jax.jit(TRANSFORMS[derivative](TRANSFORMS["vmap"](function)))(size), 0.5, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize("kind", KINDS)
def test_every_order_can_be_traced(kind, verb):
    function, x = function_of(kind, verb)
    function, failures = jax.jit(function), {}
    for outer, inner in itertools.product(TRANSFORMS, repeat=2):
        try:
            assert jax.eval_shape(TRANSFORMS[outer](TRANSFORMS[inner](function)), x).shape == ()
        except (TypeError, ValueError, NotImplementedError) as error:
            failures[outer, inner] = str(error)[:200]
    assert not failures
