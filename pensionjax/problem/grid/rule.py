"""The rule that the general grid finds."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.errors import InputError
from pensionjax.core.parts import known
from pensionjax.numerics.mesh import Mesh
from pensionjax.problem import dynamics
from pensionjax.problem.grid.induction import Policy
from pensionjax.problem.model import Problem
from pensionjax.problem.outline import outline_of
from pensionjax.problem.record import Record
from pensionjax.problem.rules import Dated, dated
from pensionjax.problem.straightening import Straightening
from pensionjax.problem.tastes import LOG_CHANCES, OPTION, Tastes


class GridRule(eqx.Module):
    """The optimum on a grid. Beyond the grid it keeps the fractions of their limits that decisions have at its edge.

    Attributes:
        problem: the problem that was solved.
        mesh: the nodes.
        fractions: the continuous decisions, shape (dates, decisions, options, *nodes).
        values: the value of each option, shape (dates, options, *nodes).
        straightening: how each date's values are held.
        welfare: under present bias, the value without it, shape (dates, 1, *nodes). Options are chosen by `values`.
    """

    _stored_as = "problem.GridRule"
    problem: Problem
    mesh: Mesh
    fractions: Array
    values: Array
    straightening: Straightening
    welfare: Array | None = None

    @classmethod
    def _of(
        cls, problem: Problem, mesh: Mesh, fractions: Any, values: Any, straightening: Straightening, welfare: Any
    ) -> "GridRule":
        """The rule with these flat tables. They stay flat while the mesh has room for more nodes."""
        shape = mesh.shape if mesh.room is None else (mesh.room,)
        fractions, values, welfare = jax.tree.map(
            lambda x: x.reshape(*x.shape[:-1], *shape), (fractions, values, welfare)
        )
        return cls(problem, mesh, fractions, values, straightening, welfare)

    def _without_room(self) -> "GridRule":
        """The same rule, once the numbers of its nodes are known."""
        if self.mesh.room is None:
            return self
        mesh, tables = self.mesh.without_room(), (self.fractions, self.values, self.welfare)
        fractions, values, welfare = jax.tree.map(lambda x: np.array(np.asarray(x)[..., : mesh.count]), tables)
        rule = self._of(self.problem, mesh, fractions, values, self.straightening, welfare)
        placed = {name: jax.device_put(getattr(rule, name)) for name in ("fractions", "values", "welfare")}
        return dataclasses.replace(rule, **placed)

    def _zigzags(self) -> bool:
        """Whether the first decision is known to turn back by over 1% of itself at many nodes in one line of them."""
        fractions = known(self.fractions)
        if fractions is None or not fractions.shape[1] or not self.mesh.continuous:
            return False
        line = np.moveaxis(fractions[:, 0], 2 + self.mesh.names.index(self.mesh.continuous[0]), -1)
        steps = np.diff(line) / (line[..., 1:] + 1e-3)
        return bool(np.any(np.sum(steps[..., 1:] * steps[..., :-1] < -(0.01**2), axis=-1) > 6))

    def _score(self, row: Array, state: Record) -> Array:
        """That of one state, without any present bias."""
        if self.welfare is None:
            return self._chosen(row, state, "monotone")[0]
        return self._straightening(row).back(self.mesh.read("monotone", state, (self.welfare, row[None]))[0])

    def _option_values(self, row: Array, state: Record, interpolation: str) -> Array:
        """The score of each combination of options, which is −∞ if it is not allowed."""
        date, count = jnp.asarray(dynamics.dates_of(self.problem))[row], self.values.shape[1]
        options = jnp.arange(count, dtype=jnp.int32)
        allowed = jax.vmap(lambda option: dynamics.choose_at(self.problem, date, state, None, option).allowed)(options)
        table = self.mesh.read(interpolation, state, (self.values, row * count + options))
        return jnp.where(allowed, self._straightening(row).back(table), -jnp.inf)

    def _straightening(self, row: Array) -> Straightening:
        return jax.tree.map(lambda by_date: by_date[row], self.straightening)

    def _chosen(self, row: Array, state: Record, interpolation: str | None = None) -> tuple[Array, Array]:
        """What `Tastes.choose` gives in one state."""
        usual = "monotone" if outline_of(self.problem).has_taste else "linear"
        tastes = Tastes.at(self.problem, jnp.asarray(dynamics.dates_of(self.problem))[row], state)
        return tastes.choose(self._option_values(row, state, interpolation or usual))

    def _fractions(self, row: Array, state: Record, option: Array) -> Array:
        decisions, options = self.fractions.shape[1:3]
        if not decisions:
            return jnp.zeros(0)
        rows = (row * decisions + jnp.arange(decisions, dtype=jnp.int32)) * options + option
        return self.mesh.read(
            "unaveraged", state, (self.values, (row * options + option)[None]), (self.fractions, rows)
        )[1:]

    def _branches(self, row: Array, state: Record) -> Policy:
        """The decisions under every combination of options."""
        options = jnp.arange(self.values.shape[1], dtype=jnp.int32)
        fractions = jax.vmap(self._fractions, (None, None, 0), -1)(row, state, options)
        return Policy(jnp.clip(fractions, 0, 1), options, self._chosen(row, state)[1] if len(options) > 1 else None)

    def _dated(self, state: Mapping[str, Any]) -> Dated:
        now = dated(self.problem, state)
        for name, axis in zip(self.mesh.names, self.mesh.axes, strict=True):
            value, nodes = known(now.state[name]), known(axis.nodes)
            if value is not None and nodes is not None and not nodes.min() <= value <= nodes.max():
                span = f"{nodes[0]:g} to {nodes[-1]:g}"
                raise InputError(f"{name} = {value:g} is off the grid, which spans {span}. Widen that range.")
        return now

    def __call__(self, state: Mapping[str, Any]) -> Record:
        """The best decisions in one state. Under taste shocks they are those with the likeliest options.

        Args:
            state: the `date` and each state's value, as `Problem.state` gives them.
        """
        now, option, drawn = self._dated(state), jnp.int32(0), {}
        if self.values.shape[1] > 1:
            log_chances = self._chosen(now.row, now.state)[1]
            option = state.get(OPTION, jnp.argmax(jnp.sum(log_chances, axis=0)).astype(jnp.int32))
            drawn = {LOG_CHANCES: log_chances[:, option]} if OPTION in state else {}
        chosen = dynamics.choose_at(
            self.problem, now.date, now.state, self._fractions(now.row, now.state, option), option
        )
        return now.nan_unless_covered(chosen.choice) | drawn

    def probabilities(self, state: Mapping[str, Any]) -> Record:
        """For each discrete decision, the probability of each of its options in one state.

        Args:
            state: the `date` and each state's value, as `Problem.state` gives them.
        """
        now, outline = self._dated(state), outline_of(self.problem)
        joint = now.covered * jnp.exp(jnp.sum(self._chosen(now.row, now.state)[1], axis=0))
        table = joint.reshape(Tastes.at(self.problem, now.date, now.state).counts[::-1]).T
        sums = (jnp.moveaxis(table, axis, 0).reshape(count, -1).sum(axis=1) for axis, count in enumerate(table.shape))
        return Record(dict(zip(outline.discrete, sums, strict=True)))

    def value(self, state: Mapping[str, Any]) -> Array:
        """The value from `state` on: the sum of rewards or, for utility, the certainty equivalent.

        Args:
            state: the `date` and each state's value, as `Problem.state` gives them.
        """
        now = self._dated(state)
        return now.covered * self._straightening(now.row).value(self._score(now.row, now.state))
