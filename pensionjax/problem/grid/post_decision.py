"""The search, split at a post-decision state y.

Where the early decisions a act on the future only through y(x, a), and the late ones b only on the future,

    Q(z, y)        = the most, over b, of E_inner[ C(z, x'(y, b)) ]      once for each date, on a mesh of y
    score(z, x, a) = reward(z, x, a) + discount × Q(z, y(x, a))          for every trial, with no expectation

Q only steers the search. The decisions that it finds are scored by the whole equation, so its own error is of second
order in the value.
"""

import dataclasses
import itertools
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.numerics import newton, search
from pensionjax.numerics.cuts import Halves
from pensionjax.numerics.interpolation import ContinuousAxis, DiscreteAxis
from pensionjax.numerics.mesh import Mesh
from pensionjax.problem import dynamics
from pensionjax.problem.grid.bellman import Bellman, Points, Stage, Table, over_trials
from pensionjax.problem.grid.quadratures import Numbers
from pensionjax.problem.grid.sizes import Layout, mesh_of
from pensionjax.problem.outline import Split, step_in_halves
from pensionjax.problem.tastes import OPTION

_SAMPLED_POINTS = {1: 9, 2: 9, 3: 5}  # on each of so many continuous states, to find the range of y


class Prospects(NamedTuple):
    """Q, and the late decisions' `coordinates` at each of its nodes."""

    table: Table
    coordinates: Array


@dataclasses.dataclass(frozen=True)
class PostDecision:
    """A problem's step in two `halves`, and the `mesh` between them."""

    bellman: Bellman
    split: Split
    halves: Halves
    mesh: Any = None

    @classmethod
    def of(cls, bellman: Bellman, layout: Layout) -> "PostDecision":
        """That of a problem whose outline has a split."""
        outline, split = bellman.outline, bellman.outline.split
        halves = split and step_in_halves(bellman.problem, bellman.objective, outline, split.late)
        assert split
        assert halves
        without_mesh = cls(bellman, split, halves)
        axes = {name: bellman.mesh[name] for name in split.states}
        axes |= {OPTION: DiscreteAxis(jnp.arange(outline.options, dtype=jnp.int32))} if split.reads_option else {}
        for name, span in zip(split.axes, without_mesh._spans(), strict=True):
            axes[name] = ContinuousAxis.spanning(*span, layout.points[name])
        return dataclasses.replace(without_mesh, mesh=Mesh(tuple(axes), tuple(axes.values()), layout.rooms[1]))

    @property
    def early(self) -> np.ndarray:
        """The numbers of the early fractions."""
        return np.setdiff1d(np.arange(self.bellman.outline.fractions), self.split.late)

    def _whole(self, early: Array, late: Any) -> Array:
        """All the decisions, along the first axis."""
        late = jnp.broadcast_to(late, (len(self.split.late), *early.shape[1:]))
        return jnp.concatenate([early, late])[np.argsort([*self.early, *self.split.late])]

    def _shared(self, row: Array, point: Points) -> tuple[Any, ...]:
        moved = self.bellman.outline.moved
        return row, point.option, {name: x for name, x in point.state.items() if name not in moved}

    def _after_decisions(self, row: Array, points: Points, early: Array) -> dict[str, Array]:
        """y, for `early` fractions of shape (decisions, trials, points)."""

        def at(point: Points, fractions: Array) -> list[Array]:
            own = {name: point.state[name] for name in self.bellman.outline.moved}
            return self.halves.before((own, list(fractions)), self._shared(row, point))

        return dict(zip(self.split.axes, over_trials(at, points, jnp.moveaxis(early, 0, -1)), strict=True))

    def _spans(self) -> list[tuple[Array, Array, Array]]:
        """The ends and the scale of each axis of y, from where a few states and decisions lead on every date."""
        outline = self.bellman.outline
        sampled = dict.fromkeys(outline.continuous, _SAMPLED_POINTS.get(len(outline.continuous)))
        few = dataclasses.replace(self.bellman, mesh=mesh_of(self.bellman.problem, sampled))
        options = jnp.arange(outline.options, dtype=jnp.int32)[:, None]
        points = few.points(Stage(jnp.int32(0), jnp.array(False)), jnp.arange(few.mesh.count, dtype=jnp.int32), options)
        cube = np.array(list(itertools.product((0, 0.5, 1), repeat=len(self.early)))).T
        trials = jnp.zeros(len(points.option)) + cube[:, :, None]

        def reached(row: Array) -> Array:
            is_made = few.decided(row, points, self._whole(trials, 0.5))[2](jnp.zeros(())) == 0
            y = jnp.stack(list(self._after_decisions(row, points, trials).values()))
            y = jnp.where(is_made & jnp.isfinite(y), y, jnp.nan)
            return jnp.stack([jnp.nanmin(y, axis=1), jnp.nanmax(y, axis=1)], axis=1)

        spans = []
        for ends in jnp.unstack(jax.lax.map(reached, jnp.arange(outline.dates, dtype=jnp.int32)), axis=1):
            low, high, sizes = jnp.nanmin(ends), jnp.nanmax(ends), jnp.max(jnp.abs(ends), axis=1)
            high = jnp.where(high > low, high, low + 1 + jnp.abs(low))
            # Nodes that are even in asinh(y/scale) up to `most` have a geometric mean near √(scale × most).
            most, typical = jnp.maximum(-low, high), jnp.exp(jnp.mean(jnp.log(sizes), where=sizes > 0))
            spans.append((low, high, jnp.fmax(typical**2 / most, 1e-5 * most)))
        return spans

    def prospects(self, stage: Stage, continuation: Table, guess: Array, effort: search.Search) -> Prospects:
        """Q at one stage. `guess` has the late decisions' coordinates at the next."""
        bellman, mesh, objective, row = self.bellman, self.mesh, self.bellman.objective, stage.row

        def at(nodes: Array, guess: Array) -> tuple[Array, Array]:
            indices = mesh.indices(nodes)
            values = mesh.values(indices)
            points = Points(bellman.states_at(stage, values, len(nodes)), values.get(OPTION, 0 * nodes), {})
            given = points, [values[name] for name in self.split.axes]

            def after(numbers: Numbers, given: tuple[Points, list[Array]], late: Array) -> tuple[Any, Array]:
                shock, probability = bellman.quadratures.drawn(bellman.dates[row], given[0].state, numbers)
                return self.halves.after(given[1], (list(late), shock), self._shared(row, given[0])), probability

            def prospect(late: Array) -> Array:
                def move(numbers: Numbers) -> tuple[Any, ...]:
                    found, probability = over_trials(partial(after, numbers), given, jnp.moveaxis(late, 0, -1))
                    return *found, probability

                averages = bellman.expected(continuation, indices, lambda x: move(x)[1:], objective._averages)
                return objective._prospect(move({})[0], *averages)

            best, undefined = search.maximise(prospect, guess, effort)
            # A problem may be undefined on the limits of its decisions, which lead to the ends of these axes.
            is_inside = dynamics.every(indices[name] % (mesh[name].count - 1) > 0 for name in self.split.axes)
            return best.point, jnp.where(undefined & is_inside, jnp.nan, best.value)

        numbers_each = search.most_trials(len(guess), effort.scan) * bellman.inner_outcomes
        coordinates, scores = mesh.tabulate(at, numbers_each, guess)
        return Prospects(bellman.table(mesh, scores, self.split.axes), coordinates)

    def maximise(
        self, row: Array, prospects: Prospects, points: Points, guess: Array, effort: search.Search
    ) -> tuple[Array, Array]:
        """The coordinates of all the best decisions at `points`, and where the problem was undefined."""
        bellman, mesh, indices = self.bellman, self.mesh, points.indices | {OPTION: points.option}

        def scores(early: Array) -> Array:
            _, current, checked = bellman.decided(row, points, self._whole(early, 0.5))
            prospect = prospects.table.at(self._after_decisions(row, points, early), indices)
            return checked(bellman.objective._total(current, prospect))

        best, undefined = search.maximise(scores, guess[self.early], effort)
        if not self.split.late:
            return best.point, undefined
        maxima, fractions = prospects.table.cubics.numbers[:, 0], newton.fraction(prospects.coordinates)
        rows = jnp.arange(len(fractions), dtype=jnp.int32)

        def late_at(y: dict[str, Array], others: dict[str, Array]) -> Array:
            return mesh.read("unaveraged", y, (maxima, rows[:1]), (fractions, rows), indices=others)[1:]

        # With nothing saved any portfolio will do, so the first node is passed over.
        y = self._after_decisions(row, points, newton.fraction(best.point)[:, None])
        y = {name: jnp.maximum(x[0], mesh[name].nodes[1]) for name, x in y.items()}
        others = {name: indices[name] for name in mesh.names if name not in y}
        return self._whole(best.point, newton.coordinates(jax.vmap(late_at, out_axes=1)(y, others))), undefined
