"""Reading and changing the parameters of a part by their dotted keys."""

import dataclasses
import difflib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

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
    """The continuous parameters of a model, by config key."""
    return {
        key: value
        for key, spec, value in declared(model)
        if spec.role == "parameter" and value is not None and not spec.fixed
    }


def unknown_key(key: str, keys: Iterable[str]) -> ParameterError:
    """The error for a mistyped key, which names the nearest right one."""
    nearest = difflib.get_close_matches(key, list(keys), n=1, cutoff=0.0)
    return ParameterError(key, "is not a known key" + (f"; the nearest is {nearest[0]}" if nearest else ""))


def replace(model: P, changes: Mapping[str, Any]) -> P:
    """A checked copy of `model` with new values at the dotted keys of `changes`. Values may be traced."""
    keys = [key for key, _, _ in declared(model)]
    for key in changes:
        if key not in keys:
            raise unknown_key(key, keys)
    return _rebuild(model, changes, "")


def _rebuild(part: P, changes: Mapping[str, Any], prefix: str) -> P:
    fields = {key: value for key, value in changes.items() if "." not in key}
    for name in dict.fromkeys(key.split(".")[0] for key in changes if "." in key):
        below = {key.split(".", 1)[1]: value for key, value in changes.items() if key.startswith(name + ".")}
        fields[name] = _rebuild(fields.get(name, getattr(part, name)), below, f"{prefix}{name}.")
    try:
        return dataclasses.replace(part, **fields)
    except ParameterError as error:
        raise ParameterError(prefix + error.key, error.problem) from None


def normalised(model: P) -> P:
    """`model` with every leaf an array at the current precision, however it was put there (`eqx.tree_at`, say)."""
    dtype = jnp.result_type(float)

    def is_normal(leaf: Any) -> bool:
        return isinstance(leaf, Array) and leaf.dtype == dtype and not jax.typeof(leaf).weak_type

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
