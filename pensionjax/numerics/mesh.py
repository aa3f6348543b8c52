"""A grid in several variables, and piecewise cubics on it.

A table is flat, with the last axis running fastest. The numbers of nodes may be traced, so that one compiled program
serves every grid that fits in its `room`.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from functools import reduce
from operator import itemgetter
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.numerics.blocks import in_blocks
from pensionjax.numerics.interpolation import Axis, ContinuousAxis, Stencil, blended, entries_of, exactly, gather

GROWTH = 16  # a mesh with room has at most so many times the nodes that it uses


class Mesh(eqx.Module):
    """An axis for each name. With `room`, tables have that length, and only their first `count` entries are used."""

    names: tuple[str, ...] = eqx.field(static=True)
    axes: tuple[Axis, ...]
    room: int | None = eqx.field(static=True, default=None)

    def __getitem__(self, name: str) -> Any:
        return self.axes[self.names.index(name)]

    @property
    def shape(self) -> tuple[Any, ...]:
        """The nodes on each axis."""
        return tuple(axis.count for axis in self.axes)

    @property
    def count(self) -> Any:
        """The nodes in all."""
        return math.prod(self.shape)

    @property
    def length(self) -> int:
        """That of a table."""
        return self.room or self.count

    @property
    def continuous(self) -> tuple[str, ...]:
        """The names of the continuous axes."""
        return tuple(name for name in self.names if isinstance(self[name], ContinuousAxis))

    def stride(self, name: str) -> Any:
        """How far apart neighbours along an axis are in a table."""
        return math.prod(self.shape[self.names.index(name) + 1 :])

    def indices(self, nodes: Array) -> dict[str, Array]:
        """The place along each axis of the nodes with these numbers."""
        divided = {name: jax.lax.div(nodes, jnp.int32(self.stride(name))) for name in self.names}
        return {name: jax.lax.rem(number, jnp.int32(self[name].count)) for name, number in divided.items()}

    def number(self, indices: Mapping[str, Array]) -> Any:
        """The reverse of `indices`. An axis that is left out is at its first node."""
        return sum((indices[name] * self.stride(name) for name in self.names if name in indices), jnp.int32(0))

    def values(self, indices: Mapping[str, Array]) -> dict[str, Array]:
        """Each variable at these places."""
        return {name: gather(self[name].nodes, indices[name]) for name in self.names}

    def tabulate(self, function: Callable[..., Any], numbers_each: int, *tables: Any, spread: bool = True) -> Any:
        """`function(nodes, *tables)` at every node, in blocks. Nodes run along the last axis of each array."""
        arguments = jnp.arange(self.length, dtype=jnp.int32), *tables
        used, least_used = (None, 1) if self.room is None else (self.count, max(self.room // GROWTH, 1))
        return in_blocks(lambda block: function(*block), arguments, numbers_each, used, least_used, spread)

    def masked(self, table: Array, unused: Any = jnp.nan) -> Array:
        """`table`, with `unused` beyond the nodes."""
        return table if self.room is None else jnp.where(jnp.arange(self.room) < self.count, table, unused)

    def read(self, kind: str, point: Mapping[str, Array], *sources: tuple[Array, Array], indices: Any = ()) -> Array:
        """Several tables at one point.

        Args:
            kind: the axes' method that gives their stencils.
            point: each variable's value.
            *sources: each is some tables laid end to end, and the numbers of those that are wanted.
            indices: by name, the node on any axis that is not interpolated.
        """
        stencils = [
            exactly(indices[name]) if name in indices else getattr(self[name], kind)(point[name]) for name in self.names
        ]
        entries = entries_of(stencils, self.shape)
        values = jnp.concatenate([gather(x.ravel(), which[:, None] * self.length + entries) for x, which in sources])
        for _, width, blend in stencils:
            values = blend(jnp.split(values, width, axis=1))
        return values[:, 0]

    def inside(self, point: Any) -> Any:
        """`point`, moved very slightly off the ends of the grid, where many functions are singular."""
        moved = {}
        for name in self.continuous:
            x, nodes = point[name], self[name].nodes
            offset = edge_offset() * (nodes[1] - nodes[0] + jnp.abs(x))
            moved[name] = x + jnp.where(x == nodes[0], offset, jnp.where(x == nodes[-1], -offset, 0.0))
        return point | moved

    def without_room(self) -> "Mesh":
        """The same mesh, once its numbers of nodes are known."""

        def exact(axis: Any) -> Axis:
            if getattr(axis, "used", None) is None:
                return axis
            return ContinuousAxis(jax.device_put(np.asarray(axis.nodes)[: int(axis.used)]), axis.scale, axis.cell_of)

        return Mesh(self.names, tuple(map(exact, self.axes)))


def edge_offset() -> float:
    """A relative step away from a limit, which is well above rounding and moves no result."""
    return float(jnp.finfo(jnp.result_type(float)).eps ** 0.7)


def _slopes(mesh: Mesh, name: str, tables: Array) -> Array:
    """The slopes along one axis of `tables`, which have the shape (tables, nodes)."""
    differences, stride = mesh[name].differences(), mesh.stride(name)

    def at(nodes: Array) -> Array:
        own = jax.tree.map(itemgetter(mesh.indices(nodes)[name]), differences)
        return own.slopes([jnp.take(tables, nodes + (own.first + i) * stride, axis=1, mode="clip") for i in range(5)])

    return mesh.tabulate(at, 8 * len(tables), spread=False)


class Cubics(eqx.Module):
    """A table that is read by piecewise cubics along the axes `names`, and at its nodes along any others.

    Attributes:
        numbers: at each node the value, and its derivatives in every combination of the continuous axes.
    """

    mesh: Mesh
    names: tuple[str, ...] = eqx.field(static=True)
    numbers: Array

    @classmethod
    def through(cls, mesh: Mesh, table: Array, names: tuple[str, ...]) -> "Cubics":
        """The cubics through `table`."""
        numbers = table[None]
        for name in reversed([name for name in names if name in mesh.continuous]):
            numbers = jnp.concatenate([numbers, _slopes(mesh, name, numbers)])
        return cls(mesh, names, numbers.T)

    def _corners(
        self, point: Mapping[str, Array], indices: Mapping[str, Array]
    ) -> tuple[list[Stencil], dict[Any, Array]]:
        """The stencils of `point`, and the `numbers` at each corner of its cell, by the end that it is on each axis."""
        mesh = self.mesh
        stencils = {name: mesh[name].hermite(point[name]) for name in self.names}
        first = mesh.number({**indices, **{name: stencil.first for name, stencil in stencils.items()}})
        strides = [mesh.stride(name) for name in self.names if name in mesh.continuous]
        corners = itertools.product((0, 1), repeat=len(strides))
        found = {ends: gather(self.numbers, first + sum(itertools.compress(strides, ends))) for ends in corners}
        return list(stencils.values()), found

    def least_around(self, point: Mapping[str, Array], indices: Mapping[str, Array]) -> Array:
        """The least value at the corners of the cell that `at` reads."""
        return reduce(jnp.minimum, [numbers[..., 0] for numbers in self._corners(point, indices)[1].values()])

    def at(self, point: Mapping[str, Array], indices: Mapping[str, Array]) -> Array:
        """The value at `point`, which has an array for each of `names`, and at the `indices` of the other axes."""
        stencils, corners = self._corners(point, indices)
        orders = list(corners)
        # Along each axis a cubic takes the value and the slope at one end of its cell, and then at the other.
        entries = itertools.product((0, 1), repeat=2 * len(orders[0]))
        return blended([corners[entry[0::2]][..., orders.index(entry[1::2])] for entry in entries], stencils)
