import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from pensionjax import InputError
from pensionjax.economy.scenarios import VAR, History, Lognormal, ScenarioFunction, ScenarioSet
from pensionjax.economy.shocks import Draws

NAMES = ("stock", "bond")


def sampled(source, steps, paths, training=False, seed=0):
    """Gross returns of shape (paths, steps, series), in the order of the paths' numbers."""
    shock = source.over(steps) if hasattr(source, "over") else source
    first = Draws(jax.random.key(seed), jnp.arange(paths // 2), jnp.array(0), training)

    def step(memory, index):
        drawn = shock.sample(memory, first._replace(step=index), index, None)
        return drawn.memory, jnp.stack([drawn.value[name] for name in source.series])

    values = jax.jit(lambda: jax.lax.scan(step, shock.begin(first), jnp.arange(steps))[1])()
    return np.moveaxis(values, -1, 0)[np.argsort(first.paths)]


def numbered(rows, **fields):
    """A history whose returns give away their row."""
    returns = 1 + np.arange(rows)[:, None] * np.array([1e-4, 2e-4])
    return History(names=NAMES, money="real", returns=returns, first_year=1900, **{"frequency": "yearly"} | fields)


def row_of(returns):
    return np.rint((returns[..., 0] - 1) * 1e4).astype(int)


@pytest.mark.parametrize(("step", "steps"), [("yearly", 1), ("monthly", 12)])
def test_lognormal_years_have_the_stated_moments(step, steps):
    correlations = [[1, -0.6], [-0.6, 1]]
    source = Lognormal(names=NAMES, means=[0.06, 0.02], deviations=[0.4, 0.2], correlations=correlations, step=step)
    years = sampled(source, steps, 200_000).prod(axis=1)
    np.testing.assert_allclose(years.mean(axis=0), [1.06, 1.02], atol=2e-3)
    np.testing.assert_allclose(years.std(axis=0), [0.4, 0.2], rtol=1e-2)
    assert np.corrcoef(years.T)[0, 1] == pytest.approx(-0.6, abs=5e-3)


def test_the_quadrature_has_the_exact_moments():
    source = Lognormal(names=NAMES, means=[0.06, 0.02], deviations=[0.18, 0], risk_free_rate=0.01)
    values, chances = source.quadrature(9, 0, None)
    outcomes = np.array([values[name] for name in source.series])
    first, second = source.moments()
    np.testing.assert_allclose(first, [1.06, 1.02, 1.01])
    np.testing.assert_allclose(second - np.outer(first, first), np.diag([0.18**2, 0, 0]), atol=1e-12)
    np.testing.assert_allclose(outcomes * chances @ outcomes.T, second, rtol=1e-9)


def test_correlations_that_cannot_hold_are_refused():
    with pytest.raises(InputError, match="cannot all hold"):
        Lognormal(names=NAMES, means=[0, 0], deviations=[0.9, 0.9], correlations=[[1, -0.95], [-0.95, 1]])


def test_windows_are_every_run_of_whole_calendar_years():
    history = numbered(100, frequency="monthly", first_period=7, sampling="windows")
    assert history.over(3).available(False) == 5
    np.testing.assert_array_equal(history.window_starts(3), np.arange(1901, 1906))
    years = np.asarray(history.returns)[6:90].reshape(7, 12, 2).prod(axis=1)
    np.testing.assert_allclose(sampled(history, 3, 6)[:5], [years[start : start + 3] for start in range(5)])


def test_the_bootstrap_is_stationary_with_geometric_blocks_that_wrap():
    returns = sampled(numbered(20, block_years=4), 30, 20_000)
    rows = row_of(returns)
    np.testing.assert_allclose(returns[..., 1] - 1, 2 * (returns[..., 0] - 1), atol=1e-12)
    for step in (0, 29):
        np.testing.assert_allclose(np.bincount(rows[:, step]) / len(rows), 1 / 20, atol=0.007)
    follows = np.diff(rows) % 20 == 1
    assert follows.mean() == pytest.approx(0.75 + 0.25 / 20, abs=0.003)
    assert follows[rows[:, :-1] == 19].mean() == pytest.approx(0.75 + 0.25 / 20, abs=0.01)


@pytest.mark.parametrize("sampling", ["bootstrap", "windows"])
def test_held_out_years_are_never_fitted_to(sampling):
    history = numbered(60, held_out=(1920, 1939), sampling=sampling)
    assert set(row_of(sampled(history, 10, 500)).flat) == set(range(20, 40))
    assert set(row_of(sampled(history, 10, 500, training=True)).flat) == {*range(20), *range(40, 60)}


def test_a_fitted_var_recovers_the_one_that_made_the_history():
    transition, covariance = [[0.2, -0.3], [0.1, 0.6]], [[0.03, 0.004], [0.004, 0.005]]
    true = VAR(names=NAMES, money="real", intercept=[0.04, 0.01], transition=transition, covariance=covariance)
    past = sampled(true, 40_000, 2)[0]
    fitted = History(names=NAMES, money="real", returns=past, frequency="yearly", first_year=0).var()
    logs = np.log(past)
    exact = np.linalg.lstsq(np.column_stack([np.ones(len(logs) - 1), logs[:-1]]), logs[1:])[0]
    np.testing.assert_allclose(np.vstack([fitted.intercept, fitted.transition.T]), exact, atol=1e-9)
    np.testing.assert_allclose(fitted.transition, transition, atol=0.03)
    np.testing.assert_allclose(fitted.covariance, covariance, rtol=0.06)


@pytest.mark.parametrize(("count", "share"), [(103, 0.25), (200, 0.1), (64, 0.5)])
def test_a_set_is_split_into_scenarios_to_fit_on_and_to_score_on(count, share):
    returns = np.broadcast_to(1 + 1e-4 * np.arange(count)[:, None, None], (count, 3, 2))
    source = ScenarioSet(names=NAMES, money="real", frequency="yearly", returns=returns, held_out=share)
    sizes = {training: source.available(training) for training in (True, False)}
    fitted, scored = (row_of(sampled(source, 2, size + size % 2, side))[:size, 0] for side, size in sizes.items())
    assert sorted([*fitted, *scored]) == list(range(count))
    assert len(scored) == pytest.approx(share * count, abs=2)


def test_a_frame_in_any_order_gives_the_array_and_months_compound():
    returns = np.random.default_rng(0).uniform(0.9, 1.1, (4, 24, 2))
    index = pd.MultiIndex.from_product([range(4), range(24)])
    frame = pd.DataFrame(returns.reshape(-1, 2), index, NAMES).sort_index(level=1, ascending=[False])
    source = ScenarioSet.from_frame(
        frame.sort_index(level=0, sort_remaining=False), money="real", frequency="monthly", held_out=1
    )
    np.testing.assert_allclose(sampled(source, 2, 4), returns.reshape(4, 2, 12, 2).prod(axis=2))
    with pytest.raises(InputError, match="gap: stock in period 6 of scenario 3"):
        ScenarioSet.from_frame(frame.sort_index().drop((2, 5)), money="real", frequency="monthly")
    with pytest.raises(InputError, match="run for 2 years, but the plan runs for 3"):
        source.over(3)
    with pytest.raises(InputError, match="for a loss of 6%"):
        ScenarioSet(names=NAMES, money="real", frequency="yearly", returns=returns - 1)


def test_yearly_data_cannot_give_monthly_steps():
    with pytest.raises(InputError, match="cannot give monthly steps"):
        numbered(50).in_steps("monthly").over(12)


def test_a_function_gets_a_key_for_each_path_and_its_parameters():
    def draw(key, steps, spread):
        return 1 + spread * jax.random.uniform(key, (steps, 2))

    source = ScenarioFunction(function=draw, parameters=0.1, names=NAMES, money="real", frequency="yearly")
    returns = sampled(source, 3, 8)
    np.testing.assert_allclose(returns[5], draw(jax.random.fold_in(jax.random.key(0), 5), 3, 0.1))
