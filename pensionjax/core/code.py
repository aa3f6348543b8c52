"""The user's own code may read anything, so no result is kept on trust that it is unchanged.

A model made wholly of pensionjax's classes and plain data is known by its structure and its numbers. Any other is
traced again at each call of a verb. If that gives another program than last time, all compiled programs are dropped. A
checkpoint is tied to the same digest.
"""

import contextvars
import dataclasses
import enum
import functools
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.core.classes import is_built_in
from pensionjax.core.family import Strategy
from pensionjax.core.programs import is_pinned, thorough_fingerprint
from pensionjax.core.registry import family_of, is_model, is_served_by_users

P = ParamSpec("P")
R = TypeVar("R")

_PLAIN = (
    bool,
    int,
    float,
    complex,
    str,
    bytes,
    range,
    slice,
    types.NoneType,
    np.dtype,
    enum.Enum,
    jax.ShapeDtypeStruct,
)
_MOST_REMEMBERED = 4_096
_digests: dict[Any, str] = {}  # by what was traced, as of the programs that are compiled
_dependants: list[Any] = []  # caches of Python's, which are dropped with those
_checked: contextvars.ContextVar[set[Any] | None] = contextvars.ContextVar("checked", default=None)


def _members(value: Any) -> Iterator[Any]:
    if dataclasses.is_dataclass(value):
        yield from (getattr(value, field.name, None) for field in dataclasses.fields(value))
    elif isinstance(value, Mapping | tuple | list | frozenset):
        yield from value.values() if isinstance(value, Mapping) else value


def _is_foreign(value: Any) -> bool:
    """Whether pensionjax's source does not decide what `value` itself does."""
    if isinstance(value, types.FunctionType):
        return not is_built_in(value) or "<" in value.__qualname__
    is_plain = isinstance(value, _PLAIN) or eqx.is_array(value) or type(value) in (dict, tuple, list, frozenset)
    return not is_plain and (not is_built_in(type(value)) or is_served_by_users(type(value)))


def has_users_code(value: Any) -> bool:
    """Whether `value` holds anything but pensionjax's own classes and plain data."""
    return _is_foreign(value) or any(map(has_users_code, _members(value)))


def _apart(rule: Any) -> Iterator[Any]:
    """The models that `rule` holds, and whatever else in it is the user's, but for functions that are `pinned`."""
    if is_model(rule) or (_is_foreign(rule) and not is_pinned(rule)):
        yield rule
    elif not is_pinned(rule):
        for member in _members(rule):
            yield from _apart(member)


class _Form(NamedTuple):
    """All of a pytree but the numbers in its arrays."""

    structure: Any
    leaves: tuple[Any, ...]

    @classmethod
    def of(cls, tree: Any) -> "_Form":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(_Blank(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves))

    def digest(self, exercise: Callable[[Any, Array], Any], nested: bool = False) -> str:
        """That of `exercise(tree, nudge)`, for any numbers."""

        def on_arrays(arrays: list[Any], nudge: Array) -> Any:
            given = iter(arrays)
            return exercise(
                self.structure.unflatten(next(given) if type(x) is _Blank else x for x in self.leaves), nudge
            )

        blanks = [jax.ShapeDtypeStruct(*leaf) for leaf in self.leaves if type(leaf) is _Blank]
        try:
            return thorough_fingerprint(
                on_arrays, blanks, jax.ShapeDtypeStruct((), jnp.result_type(float)), nested=nested
            )
        except Exception as error:  # a mistake, which the verb goes on to name in the user's terms
            return type(error).__name__


class _Blank(NamedTuple):
    shape: tuple[int, ...]
    dtype: Any


def _of_model(model: Any) -> str:
    family = family_of(model)
    return _Form.of(model).digest(family.exercise, family.has_compiled_parts)


def _of_rule(model: Any, rule: Any) -> str:
    def exercise(given: tuple[Any, Any], nudge: Array) -> Any:
        model, rule = given
        rule = rule.rule(model) if isinstance(rule, Strategy) else rule
        return rule(nudged(family_of(model).blank_state(model), nudge))

    return _Form.of((model, rule)).digest(exercise)


def nudged(tree: Any, nudge: Array) -> Any:
    """`tree` with `nudge` added to its real numbers, so that a derivative in that meets any custom rule."""
    return jax.tree.map(lambda x: x + nudge if eqx.is_inexact_array(x) else x, tree)


def code_digest(subject: Any, *rules: Any) -> str:
    """A digest of what the user's code computes now, in a model or a study and in some `rules`; "" if there is none."""
    model, rules = _model_and_rules(subject, rules)
    digests = [_of_model(model)] if has_users_code(model) else []
    return "".join(digests + [_of_rule(model, rule) for rule in rules if not all(map(is_model, _apart(rule)))])


def _model_and_rules(subject: Any, rules: tuple[Any, ...]) -> tuple[Any, tuple[Any, ...]]:
    if is_model(subject):
        return subject, rules
    return getattr(subject, "model", None), (*rules, *getattr(subject, "strategies", {}).values())


def dropped_with_programs(cached: R) -> R:
    """Mark a function under `functools.lru_cache` whose results come from tracing the user's code."""
    _dependants.append(cached)
    return cached


def require_current(key: Any, digest: Callable[[], str]) -> None:
    """Drop every compiled program if the `digest` of what `key` stands for is not what it was. Once in each verb."""
    key = key, jnp.result_type(float)
    try:
        hash(key)
    except TypeError:  # `jit` will refuse it too
        return
    if (checked := _checked.get()) is not None:
        if key in checked:
            return
        checked.add(key)
    now = digest()
    if _digests.get(key, now) != now or len(_digests) > _MOST_REMEMBERED:
        jax.clear_caches()
        _digests.clear()
        for cached in _dependants:
            cached.cache_clear()
    _digests[key] = now


@functools.lru_cache(maxsize=256)
def _is_plain(structure: Any) -> bool:
    return not has_users_code(structure.unflatten([0.0] * structure.num_leaves))


def refresh(subject: Any, *rules: Any) -> None:
    """See that no program was compiled from other code than a model or a study, and some `rules`, have now."""
    model, rules = _model_and_rules(subject, rules)
    if not is_model(model):
        return
    held = [list(_apart(rule)) for rule in rules]
    for each in (model, *(member for members in held for member in members if is_model(member))):
        leaves, structure = jax.tree.flatten(each)
        if not _is_plain(structure) or is_served_by_users(type(each)) or any(map(callable, leaves)):
            require_current(_Form.of(each), functools.partial(_of_model, each))
    for rule, members in zip(rules, held, strict=True):
        if not all(map(is_model, members)):
            require_current(_Form.of((model, rule)), functools.partial(_of_rule, model, rule))


def afresh(verb: Callable[P, R]) -> Callable[P, R]:
    """Decorate a verb, whose first argument is a model or a study, so that it follows the user's code as it is now."""

    @functools.wraps(verb)
    def refreshed(*arguments: P.args, **options: P.kwargs) -> R:
        token = _checked.set(set()) if _checked.get() is None else None
        try:
            refresh(arguments[0] if arguments else options.get("model", options.get("study")))
            return verb(*arguments, **options)
        finally:
            if token is not None:
                _checked.reset(token)

    return refreshed
