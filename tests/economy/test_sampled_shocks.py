import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pensionjax as pj


class Once(pj.Problem):
    """Its value is E[e^shock]."""

    rate: jax.Array = pj.parameter("λ.", default=0.4)
    up: jax.Array = pj.parameter("p.", default=0.3)
    dates, states = range(1), {"level": pj.Interval()}

    @property
    def shocks(self):
        return {"jumps": pj.Jumps(self.rate, self.up, up_rate=[6, 9], down_rate=4)}

    def start(self):
        return {"level": 0.0}

    def choices(self, date, state):
        return {"nothing": pj.Interval(0, 0)}

    def step(self, date, state, choice, shock):
        return {"level": jnp.exp(shock.jumps.sum())}

    def objective(self):
        return pj.Rewards(terminal=lambda state: state.level)


def value(model, **sampling):
    return pj.evaluate(model, lambda state: {"nothing": 0.0}, pj.MonteCarlo(paths=2**20, **sampling))


def test_jumps_have_kous_mean_and_its_derivatives():
    def exact(model):
        up_rate = np.array([6, 9])
        return jnp.exp(jnp.sum(model.rate * (model.up * up_rate / (up_rate - 1) + (1 - model.up) * 4 / 5 - 1)))

    found, slopes = jax.value_and_grad(lambda model: value(model).value)(Once())
    assert found == pytest.approx(float(exact(Once())), abs=1e-3)
    assert jnp.exp(Once().shocks["jumps"].compensation.sum()) == pytest.approx(float(exact(Once())), rel=1e-12)
    wanted = jax.grad(exact)(Once())
    assert [slopes.rate, slopes.up] == pytest.approx([float(wanted.rate), float(wanted.up)], rel=0.02)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((3, 0.5, 5, 5), "Raise `most`"), ((0.3, 30, 5, 5), "from 0 to 1"), ((1, 1, 1, 5), "mean")],
)
def test_impossible_jumps_are_refused(arguments, message):
    with pytest.raises(pj.InputError, match=message):
        _ = pj.Jumps(*arguments).compensation


def test_a_sampler_draws_afresh_for_each_path_whatever_the_chunks():
    class Gamma(Once):
        @property
        def shocks(self):
            return {"jumps": pj.Sampler(lambda key, date, state: -jax.random.exponential(key, (2,)) * self.rate)}

    found = value(Gamma())
    assert found.value == pytest.approx(1.4**-2, abs=4 * float(found.error))
    assert value(Gamma(), chunk_size=1_000).value == pytest.approx(float(found.value), rel=1e-12)
