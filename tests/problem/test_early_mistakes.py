"""Ordinary mistakes are refused before any solver is compiled."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import Array

import pensionjax as pj
from pensionjax.problem.mistakes import require_sound


class Spender(pj.Problem):
    discount: Array = pj.parameter("The factor.", default=0.97)
    deviation: Array = pj.parameter("Of the log return.", default=0.1)
    chance: Array = pj.parameter("Of no bill.", default=0.75)
    dates = range(60, 63)
    states = {"wealth": pj.Interval(0, 100)}

    @property
    def shocks(self):
        return {"market": pj.Normal(0, self.deviation), "bill": pj.Discrete([0, 1], [self.chance, 0.25])}

    def start(self):
        return {"wealth": 10.0}

    def choices(self, age, state):
        return {"consumption": pj.Interval(0, state.wealth)}

    def step(self, age, state, choice, shock):
        return {"wealth": (state.wealth - choice.consumption) * jnp.exp(shock.market) + 2 - shock.bill}

    def objective(self):
        return pj.ExpectedUtility(pj.PowerUtility(risk_aversion=3), self.discount, survival=pj.PMA92())


def half(state):
    return {"consumption": pj.Fraction(0.5)}


def changed(**members):
    return type("Mistaken", (Spender,), members)()


def rewards(reward=lambda *_: 1.0, **options):
    return changed(objective=lambda self: pj.Rewards(reward, **options))


def stepping(draw):
    return changed(step=lambda self, age, state, *_: {"wealth": state.wealth + draw()})


GENERATOR = np.random.default_rng(0)
CHAIN = {"job": pj.Markov("wealth", [[1, 0], [0.5, 0.6]])}
MISTAKES = {
    "dates run from 2025 to 2027, .* ages": lambda: changed(dates=range(2025, 2028)),
    "dates run from 0 to 2, .* covers 20": lambda: changed(dates=range(3)),
    "100,000 dates.*most_dates = 100_000": lambda: changed(dates=range(100_000)),
    "discount is -0.03,": lambda: Spender(discount=-0.03),
    "discount is 97.0,": lambda: Spender(discount=97),
    "discount is 3.0 at the start": lambda: rewards(discount=lambda age, state: age / 20),
    "market has the deviation -0.1": lambda: Spender(deviation=-0.1),
    r"bill has the probabilities \[0.5, 0.25\]": lambda: Spender(chance=0.5),
    r"job has the probabilities \[0.5, 0.6\]": lambda: changed(shocks=CHAIN, step=lambda self, age, state, *_: state),
    "^step .* np.random": lambda: stepping(lambda: np.random.rand() < 1e-9),
    "^step .* random": lambda: stepping(GENERATOR.normal),
    "^choices .* random": lambda: changed(choices=lambda *_: {"consumption": pj.Interval(0, random.random())}),
    "^The objective .* random": lambda: rewards(lambda *_: random.random()),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_every_verb_names_the_mistake_at_once(message, compilations):
    model = MISTAKES[message]()
    compilations.clear()
    for verb in (
        lambda: pj.solve(model),
        lambda: pj.solve(model, pj.GradientAscent()),
        lambda: pj.evaluate(model, half),
        lambda: pj.simulate(model, half),
    ):
        with pytest.raises(pj.InputError, match=message):
            verb()
    assert not [name for name in compilations if "core" in name]


def test_what_is_unusual_but_meant_is_let_through():
    require_sound(Spender(discount=1.02, deviation=0))
    require_sound(stepping(lambda: np.random.default_rng(1).normal()))
    require_sound(changed(dates=range(30_000), most_dates=30_000, objective=lambda self: pj.Rewards(lambda *_: 1.0)))


def test_a_mistake_is_named_under_grad_and_is_a_status_under_vmap():
    def score(discount, deviation):
        return pj.evaluate(Spender(discount=discount, deviation=deviation), half, pj.MonteCarlo(paths=16))

    with pytest.raises(pj.InputError, match="deviation -0"):
        jax.grad(lambda deviation: score(0.97, deviation).value)(-0.1)
    batch = jax.vmap(score)(jnp.array([1.02, 97, 0.97]), jnp.array([0.1, 0.1, -0.1]))
    assert batch.status.tolist() == [pj.Status.OK, pj.Status.INVALID_INPUT, pj.Status.INVALID_INPUT]
    assert np.isnan(batch.value).tolist() == [False, True, True]
