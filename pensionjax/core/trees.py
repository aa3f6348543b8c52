"""Reading and changing the parameters of a part by their dotted keys."""

import dataclasses
import difflib
import re
from collections.abc import Iterable, Iterator, Mapping
from operator import attrgetter
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from pensionjax.core.errors import ParameterError
from pensionjax.core.parts import Part, Spec, real, require_valid, specs

P = TypeVar("P", bound=Part)
T = TypeVar("T")


def declared(part: Part, prefix: str = "") -> Iterator[tuple[str, Spec, Any]]:
    """Every field below `part`, depth first, as (dotted key, declaration, value)."""
    for name, spec in specs(part).items():
        value = getattr(part, name)
        yield prefix + name, spec, value
        if isinstance(value, Part):
            yield from declared(value, f"{prefix}{name}.")


def parameters(model: Part) -> dict[str, Array]:
    """The continuous parameters of `model`, by config key."""
    return {
        key: value
        for key, spec, value in declared(model)
        if spec.role == "parameter" and value is not None and not spec.fixed
    }


def _entry(array: Array, index: tuple[int, ...]) -> Array:
    if not index:
        return array
    # Indexing by NumPy compiles nothing.
    return array[index] if isinstance(array, Tracer) else jnp.asarray(np.asarray(array)[(*index, ...)])


def scalars(arrays: Mapping[str, Array]) -> dict[str, Array]:
    """`arrays` with an entry for each number, such as `salary.exposure[0]` or `market.volatility[1][0]`."""
    return {
        key + "".join(f"[{i}]" for i in index): _entry(value, index)
        for key, value in arrays.items()
        for index in np.ndindex(value.shape)
    }


def _split(key: str) -> tuple[str, tuple[int, ...]]:
    """A key without its indices, and those."""
    match = re.fullmatch(r"([^\[\]]*)((?:\[\d+\])*)", key)
    return (match[1], tuple(map(int, re.findall(r"\d+", match[2])))) if match else (key, ())


def field_at(model: Part, key: str) -> tuple[Spec, Any]:
    """The declaration and the value at a dotted key, which may end in indices."""
    name, index = _split(key)
    fields = {key: (spec, value) for key, spec, value in declared(model)}
    if name not in fields:
        raise unknown_key(key, fields)
    spec, value = fields[name]
    shape = getattr(value, "shape", ())
    if len(index) > len(shape) or any(i >= size for i, size in zip(index, shape, strict=False)):
        raise ParameterError(key, f"is not an entry of {name}, whose shape is {shape}; indices start at 0")
    return spec, value[index] if index else value


def _whole(model: Part, changes: Mapping[str, Any]) -> dict[str, Any]:
    """`changes`, with changes to entries turned into changes to their arrays."""
    whole = {}
    for key, value in changes.items():
        field_at(model, key)
        name, index = _split(key)
        whole[name] = real(whole.get(name, attrgetter(name)(model))).at[index].set(real(value)) if index else value
    return whole


def with_values(model: P, values: Mapping[str, Array]) -> P:
    """As `replace`, for parameters only and unchecked, so that a bad value becomes a status."""
    whole = _whole(model, values)
    if not whole:
        return model
    return eqx.tree_at(
        lambda part: [attrgetter(key)(part) for key in whole], model, list(whole.values()), is_leaf=lambda x: x is None
    )


def unknown_key(key: str, keys: Iterable[str]) -> ParameterError:
    """The error for a mistyped key, which names the nearest right one."""
    nearest = difflib.get_close_matches(key, list(keys), n=1, cutoff=0.0)
    return ParameterError(key, "is not a known key" + (f"; the nearest is {nearest[0]}" if nearest else ""))


def replace(model: P, changes: Mapping[str, Any]) -> P:
    """A checked copy of `model` with new values at the dotted keys of `changes`. Values may be traced."""
    return _rebuild(model, _whole(model, changes), "")


def _rebuild(part: P, changes: Mapping[str, Any], prefix: str) -> P:
    fields = {key: value for key, value in changes.items() if "." not in key}
    for name in dict.fromkeys(key.split(".")[0] for key in changes if "." in key):
        below = {key.split(".", 1)[1]: value for key, value in changes.items() if key.startswith(name + ".")}
        fields[name] = _rebuild(fields.get(name, getattr(part, name)), below, f"{prefix}{name}.")
    try:
        return part._changed(fields) if hasattr(type(part), "_changed") else dataclasses.replace(part, **fields)  # pyright: ignore[reportAttributeAccessIssue]
    except ParameterError as error:
        raise ParameterError(prefix + error.key, error.problem) from None


def normalised(model: P) -> P:
    """`model` with every leaf an array at the current precision, however it was put there (`eqx.tree_at`, say)."""
    dtype = jnp.result_type(float)

    def is_normal(leaf: Any) -> bool:
        return isinstance(leaf, Array) and leaf.dtype == dtype and not leaf.weak_type

    if all(map(is_normal, jax.tree.leaves(model))):
        return model
    return jax.tree.map(lambda leaf: leaf if is_normal(leaf) else real(leaf), model)


def checked(model: P) -> P:
    """`model`, normalised, after raising for any parameter that is known to be bad."""
    model = normalised(model)
    require_valid(model)
    return model


def trainable(rule: Any) -> Any:
    """A mask over `rule` that is true at the floating-point arrays that are not declared `fixed`."""

    def mask(node: Any) -> Any:
        if not isinstance(node, Part):
            return eqx.is_inexact_array(node)
        fixed = {name for name, spec in specs(node).items() if spec.fixed}
        children, structure = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
        return structure.unflatten(
            jax.tree.map(lambda _: False, child) if getattr(path[0], "name", None) in fixed else trainable(child)
            for path, child in children
        )

    return jax.tree.map(mask, rule, is_leaf=lambda node: isinstance(node, Part))


def frozen(tree: T) -> T:
    """`tree` with no derivative flowing through any of its arrays."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree)


def concrete(tree: T) -> T:
    """`tree` without the derivatives that `grad` attaches. What `jit` or `vmap` hides stays hidden."""

    def value(leaf: Any) -> Any:
        seen = leaf.to_concrete_value() if isinstance(leaf, Tracer) else None
        return leaf if seen is None else seen

    return jax.tree.map(value, tree)


@eqx.filter_custom_jvp
def slope_of(inputs: Any, *, function: Any) -> Array:
    """Zero, with the derivative of `function(inputs)`, which is run only if that is asked for."""
    return real(0.0)


@slope_of.def_jvp
def _(primals: Any, tangents: Any, *, function: Any) -> tuple[Array, Array]:
    return real(0.0), eqx.filter_jvp(function, primals, tangents)[1]
