"""The loop over dates that every simulator uses."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.numerics.shocks import normals

S = TypeVar("S")


def on_every_path(state: S, pairs: Array) -> S:
    """One path's `state`, repeated along a new last axis for both paths of each pair."""
    return jax.tree.map(lambda x: jnp.broadcast_to(jnp.asarray(x)[..., None], (*jnp.shape(x), 2 * len(pairs))), state)


def walk(
    step: Callable[[S, Any, Any], tuple[S, Any]],
    start: S,
    inputs: Any,
    *,
    key: Array,
    pairs: Array,
    shocks: int | Callable[[S, Array], tuple[S, Any]],
    input_axes: Any = None,
    every: int | None = None,
    recompute: bool = False,
    merged: bool = False,
) -> tuple[S, Any]:
    """Move paths through the dates.

    Args:
        step: `step(state, inputs, normals)` gives one path's next state and what it records on that date.
        start: the first states, with paths along the last axis of each array. See `on_every_path`.
        inputs: a pytree of arrays with dates along the first axis, of which `step` gets one date's.
        key, pairs: which random numbers the paths get. See `shocks.normals`.
        shocks: how many independent standard normals each path gets on each date. For any other shocks, a function
            of (all paths' states, the date's number) that gives the states again and every path's shocks.
        input_axes: for inputs that differ between paths, their axis of paths, as in `vmap`.
        every: record the state after every so many steps, in place of what `step` records. It divides the dates.
        recompute: save memory in reverse-mode derivatives by computing each step again.
        merged: follow the Brownian paths of a walk with twice the dates, by merging its shocks in twos.

    Returns:
        The last states, and the records with shape (dates, ..., paths).
    """

    def draw(states: S, index: Array) -> tuple[S, Any]:
        if callable(shocks):
            return shocks(states, index)
        if not merged:
            return states, normals(key, pairs, index, shocks)
        first, second = (normals(key, pairs, 2 * index + half, shocks) for half in (0, 1))
        return states, (first + second) / math.sqrt(2)

    def on_date(states: S, dated: tuple[Array, Any]) -> tuple[S, Any]:
        index, own = dated
        states, drawn = draw(states, index)
        return jax.vmap(step, in_axes=(-1, input_axes, -1), out_axes=-1)(states, own, drawn)

    move = jax.checkpoint(on_date) if recompute else on_date
    dated = jnp.arange(len(jax.tree.leaves(inputs)[0])), inputs
    if every is None:
        return jax.lax.scan(move, start, dated)

    def between_records(states: S, dated: tuple[Array, Any]) -> tuple[S, S]:
        states = jax.lax.scan(move, states, dated)[0]
        return states, states

    grouped = jax.tree.map(lambda x: x.reshape(-1, every, *x.shape[1:]), dated)
    return jax.lax.scan(between_records, start, grouped)
