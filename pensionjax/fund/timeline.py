"""The dates at which the fund is solved or simulated, and how much utility at each of them counts."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from pensionjax.core.errors import InputError
from pensionjax.core.methods import MonteCarlo
from pensionjax.fund.model import Model
from pensionjax.numerics.bias import comparison_steps

DEFAULT_STEPS = 190  # half-yearly from 25 to 120
LEAST_STEPS = 4


def dates(model: Model, steps: int | None) -> Array:
    """Ages from entry to the end, evenly spaced within each phase. Retirement is one of them, and moves with it."""
    steps = steps or DEFAULT_STEPS
    if steps < LEAST_STEPS:
        raise InputError(f"A fund needs at least {LEAST_STEPS} steps for its two phases, not {steps}. Raise steps.")
    entry, end = model.plan.entry_age, model.final_age
    switch = model.plan.switch(entry, end)
    # Steps are shared in proportion to the phases' lengths, with at least one for each phase that there is.
    proportionate = jnp.round(steps * (switch - entry) / (end - entry))
    working_steps = jnp.where(switch < end, jnp.clip(proportionate, 1, steps - 1), steps)
    index = jnp.arange(steps + 1.0)
    working_ages = entry + (switch - entry) * index / working_steps
    retired_ages = switch + (end - switch) * (index - working_steps) / jnp.maximum(steps - working_steps, 1)
    return jnp.where(index < working_steps, working_ages, retired_ages).at[-1].set(end)


def comparison(sampling: MonteCarlo) -> tuple[MonteCarlo, float]:
    """The sampling that shows the bias of time steps, and how many times as long its steps are."""
    steps = sampling.steps or DEFAULT_STEPS
    other = comparison_steps(steps, LEAST_STEPS)
    return dataclasses.replace(sampling, steps=other), steps / other


def discount(model: Model, age: Array) -> Array:
    """Survival from entry times e^(−δt). It is continuous at the last age, and never quite zero."""
    entry = model.plan.entry_age
    alive = model.mortality.survival(entry, jnp.minimum(age, model.mortality.last_age - 1e-4))
    return alive * jnp.exp(-model.preferences.time_preference * (age - entry)) + 1e-25


def utility_weights(model: Model, ages: Array) -> Array:
    """The weight of each date in expected utility. They sum to one.

    Utility falls off quickly from entry, so the trapezium rule's error there is removed by Gregory's correction.
    """
    if model.plan.horizon is not None:
        return jnp.zeros_like(ages).at[-1].set(1.0)
    lengths = jnp.diff(ages)
    trapezium = (jnp.append(lengths, 0.0) + jnp.append(0.0, lengths)) / 2
    # Gregory's term is Δt² f'/12, with f' = (−3 f_0 + 4 f_1 − f_2)/(2Δt). It needs two equal steps.
    first_length = jnp.where(ages[2] <= model.plan.retirement_age, lengths[0], 0.0)
    correction = first_length * jnp.array([-3.0, 4.0, -1.0]) / 24
    weights = trapezium.at[:3].add(correction) * discount(model, ages)
    return weights / jnp.sum(weights)


def locate(ages: Array, age: Array) -> tuple[Array, Array]:
    """The step that holds `age`, and how far through it that is."""
    index = jnp.clip(jnp.sum(ages <= age) - 1, 0, len(ages) - 2)
    return index, (age - ages[index]) / (ages[index + 1] - ages[index])
