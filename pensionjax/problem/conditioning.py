"""One rule for many models: a network that takes some of a problem's parameters as inputs."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.errors import InputError, ParameterError
from pensionjax.core.methods import Ranges
from pensionjax.core.parts import known, real
from pensionjax.core.trees import field_at, replace
from pensionjax.problem.model import Problem
from pensionjax.problem.rules import changed_networks, networks_in

MODELS = 8  # in each batch
_BEYOND = 0.05  # the share of the draws that fall on each end of a range


def ranges_of(rule: Any) -> Ranges:
    """The parameters that `rule` takes as inputs, each with its range."""
    return next((network.over for network in networks_in(rule) if network.over), ())


def _places(problem: Problem, over: Ranges) -> Array:
    """Where each parameter lies in its range, from 0 to 1, and in logs if that is positive. NaN outside it."""
    places = []
    for key, low, high in over:
        spec, value = field_at(problem, key)
        if spec.role != "parameter" or value is None or value.ndim:
            raise ParameterError(key, "is not a single continuous number; name an entry of a list as key[0]")
        place = jnp.log(value / low) / np.log(high / low) if low > 0 else (value - low) / (high - low)
        is_within = jnp.abs(place - 0.5) <= 0.5 + 1e-6
        if (seen := known(is_within)) is not None and not seen:
            raise ParameterError(key, f"is {known(value):g}, but the rule is fitted over {low:g} to {high:g} only")
        places.append(place * jnp.where(is_within, 1.0, jnp.nan))
    return jnp.stack(places)


def adapted(problem: Problem, rule: Any) -> Any:
    """`rule`, with the parameters of `problem` as its inputs."""
    return changed_networks(rule, places=_places(problem, over)) if (over := ranges_of(rule)) else rule


def widened(problem: Problem, rule: Any, over: Ranges) -> Any:
    """`rule`, which now takes these parameters as inputs, and at first ignores them."""
    networks = [each for each in networks_in(rule) if each.network is not None]
    if len(networks) != 1:
        raise ParameterError("solver.over", "needs the form of rule 'neural', whose network can take more inputs")
    if networks[0].over:
        if networks[0].over != over:
            raise InputError(f"The rule to start from was fitted over other ranges: {networks[0].over}.")
        return adapted(problem, rule)
    for key, *ends in over:
        for end in ends:
            replace(problem, {key: end})  # which raises for a value that the problem does not allow
    network: Any = networks[0].network
    first = network.weights[0]
    # A layer divides its weights by the root of their number.
    wider = jnp.pad(first, ((0, len(over)), (0, 0))) * (1 + len(over) / len(first)) ** 0.5
    network = eqx.tree_at(lambda network: network.weights[0], network, wider)
    return changed_networks(rule, network=network, over=over, places=_places(problem, over))


def drawn_values(over: Ranges, key: Array) -> dict[str, Array]:
    """`MODELS` values of each parameter, one from each equal part of its range."""
    values = {}
    for number, (name, low, high) in enumerate(over):
        order, within = jax.random.split(jax.random.fold_in(key, number))
        place = (jax.random.permutation(order, MODELS) + real(jax.random.uniform(within, (MODELS,)))) / MODELS
        place = jnp.clip((place - _BEYOND) / (1 - 2 * _BEYOND), 0, 1)
        values[name] = low * (high / low) ** place if low > 0 else low + (high - low) * place
    return values
