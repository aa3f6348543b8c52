"""Expectations over a problem's shocks, with as many outcomes as a traced rung of each shock's ladder says."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.parts import real
from pensionjax.economy.shocks import Normal, Quadrature, Shock, standard_normal_nodes
from pensionjax.problem import dynamics
from pensionjax.problem.model import Problem
from pensionjax.problem.record import Record

Numbers = dict[str, Array]  # of an outcome of each of some shocks


def is_plain_normal(shock: Shock) -> bool:
    """Whether the outcomes of `shock` are those of a `Normal`."""
    return type(shock).quadrature is Normal.quadrature


def unfixed(shock: Any) -> Shock:
    """`shock`, with as many outcomes as it is asked for."""
    return dataclasses.replace(shock, nodes=None) if is_plain_normal(shock) and shock.nodes else shock


def _end_to_end(shock: Any, ladder: tuple[int, ...], date: Array, state: Record) -> tuple[Quadrature, list[int]]:
    """The quadratures on every rung, joined, and how many outcomes each has."""
    if is_plain_normal(shock):  # scaled all at once, which is far less to compile
        values, chances = zip(*(standard_normal_nodes(nodes, shock._components()) for nodes in ladder), strict=True)
        joined = Quadrature(shock._scaled(real(np.concatenate(values).T)).T, real(np.concatenate(chances)))
        return joined, list(map(len, chances))
    each = [dynamics.quadrature(shock, nodes, date, state) for nodes in ladder]
    return jax.tree.map(lambda *rungs: jnp.concatenate(rungs), *each), [len(rung.probabilities) for rung in each]


class Quadratures:
    """The outcomes of each shock.

    Args:
        problem: the problem.
        ladders: for each shock, the nodes that each of its normal factors may have.
        rungs: which of those are in force. Each may be traced.
    """

    def __init__(self, problem: Problem, ladders: Mapping[str, tuple[int, ...]], rungs: Mapping[str, Any]) -> None:
        self.shocks = dynamics.shocks_of(problem)
        fixed = {name: (ladders[name][rung],) for name, rung in rungs.items() if isinstance(rung, int)}
        self.ladders, self.rungs = dict(ladders) | fixed, dict(rungs) | dict.fromkeys(fixed, 0)
        date, (start, _) = dynamics.first_date(problem), dynamics.start_of(problem)
        self.counts = {name: _end_to_end(x, self.ladders[name], date, start)[1] for name, x in self.shocks.items()}

    def least(self, names: tuple[str, ...]) -> int:
        """The combinations of these shocks' outcomes on their lowest rungs, which is how many are taken at once."""
        return math.prod(self.counts[name][0] for name in names)

    def drawn(self, date: Array, state: Record, numbers: Numbers) -> tuple[Record, Array]:
        """Every shock, and the probability of the outcomes with these `numbers`. Any other shock takes its first."""
        found = {}
        for name, shock in self.shocks.items():
            ladder = self.ladders[name] if name in numbers else self.ladders[name][:1]
            found[name] = jax.tree.map(itemgetter(numbers.get(name, 0)), _end_to_end(shock, ladder, date, state)[0])
        probability = math.prod((found[name].probabilities for name in numbers), start=jnp.ones(()))
        return Record({name: outcome.values for name, outcome in found.items()}), probability

    def _combination(self, names: tuple[str, ...], number: Any) -> tuple[Numbers, Any]:
        """The shocks' outcomes in the combination with this `number`, and how many combinations there are."""
        numbers, earlier = {}, 1
        for name in names:
            counts, rung = np.array(self.counts[name], np.int32), self.rungs[name]
            first, count = (
                (0, counts[0]) if len(counts) == 1 else jnp.stack([np.cumsum(counts) - counts, counts])[:, rung]
            )
            numbers[name] = first + number // earlier % count
            earlier *= count
        return numbers, earlier

    def expectation(
        self,
        names: tuple[str, ...],
        outcome: Callable[[Numbers], tuple[Any, Array]],
        reduce: Callable[[Any, Array], Any],
        average: Callable[[Array, Array], Array] | None,
    ) -> Any:
        """An average over every combination of the outcomes of the shocks `names`.

        Args:
            names: the shocks.
            outcome: gives anything, and its probability, for one combination.
            reduce: gives a pytree of sure scores from many of those, which run along a first axis.
            average: the objective's own, which merges those of one batch with the next. With None there is one batch.
        """
        most = math.prod(max(self.counts[name]) for name in names)
        size = most if average is None else self.least(names)

        def batch(first: Any) -> tuple[Any, Array]:
            places = first + np.arange(size, dtype=np.int32)
            numbers, count = self._combination(names, places)
            found, probabilities = jax.vmap(outcome, axis_size=size)(numbers)
            if most == self.least(names):
                return reduce(found, probabilities), jnp.ones(())
            probabilities = jnp.where((places < count).reshape(-1, *[1] * (probabilities.ndim - 1)), probabilities, 0)
            weight = jnp.sum(probabilities, axis=0)
            return reduce(found, probabilities / jnp.where(weight == 0, 1.0, weight)), weight

        if average is None or most == size:
            return batch(0)[0]
        batch = jax.jit(batch)  # so that it is traced once

        def merged(number: Array, so_far: tuple[Any, Array]) -> tuple[Any, Array]:
            (earlier, earlier_weight), (later, weight) = so_far, batch(jnp.int32(number * size))
            shares = jnp.stack([earlier_weight, weight]) / jnp.where(
                earlier_weight + weight == 0, 1.0, earlier_weight + weight
            )

            def both() -> Any:
                return jax.tree.map(lambda *two: average(jnp.stack(two), shares), earlier, later)

            return jax.lax.cond(number == 0, lambda: later, both), earlier_weight + weight

        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(batch, jnp.int32(0)))
        return jax.lax.fori_loop(0, (self._combination(names, 0)[1] + size - 1) // size, merged, nothing)[0]
