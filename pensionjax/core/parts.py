"""Parts: the Equinox modules that models are made of.

A field is declared once, with its meaning and its allowed range. Validation, the config schema, the reference of keys
and the names in sensitivities and sweeps all come from that declaration, so a config key is an attribute path.

* `parameter` is a number or an array. It is traced: differentiable, and free to change without recompiling.
* `setting` is structure (a flag, a name, a count). It is static.
* `section` is another part.
"""

import dataclasses
import itertools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, dataclass_transform

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer
from jax.typing import ArrayLike

from pensionjax.core.display import MOST_COLUMNS, Shown, fields_of, named, numbers, tabulated
from pensionjax.core.errors import ParameterError
from pensionjax.core.views import View

if TYPE_CHECKING:
    # Descriptors tell a type checker that a constructor takes any numbers and that the attribute is an array.
    class Parameter:
        def __get__(self, part: object, owner: object = None) -> Array: ...
        def __set__(self, part: object, value: ArrayLike | Sequence[Any]) -> None: ...

    class OptionalParameter:
        def __get__(self, part: object, owner: object = None) -> Array | None: ...
        def __set__(self, part: object, value: ArrayLike | Sequence[Any] | None) -> None: ...
else:
    Parameter = Array
    OptionalParameter = Array | None


@dataclasses.dataclass(frozen=True)
class Spec:
    """What a field means and which values it takes."""

    role: str  # "parameter", "setting" or "section"
    doc: str
    above: float | None = None
    at_least: float | None = None
    below: float | None = None
    at_most: float | None = None
    rate: bool = False  # a decimal such as 0.06, which people mistype as 6
    ndim: tuple[int, ...] = (0,)
    choices: tuple[str, ...] = ()
    fixed: bool = False  # data that gradient ascent leaves alone and sensitivities leave out


class Condition(NamedTuple):
    """A requirement on a part. Its message reads `<key> <problem>`.

    Attributes:
        key: the field at fault.
        holds: a flag, or an array of flags that must all be true.
        problem: what is wrong, and the remedy.
    """

    key: str
    holds: ArrayLike
    problem: str


def real(value: Any) -> Array:
    """`value` as an array at the caller's precision, so that 6 and 6.0 are one and the same."""
    dtype = jnp.result_type(float)
    if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value, dtype=dtype)
    return jnp.asarray(np.asarray(value, dtype=dtype))


def _convert(value: Any) -> Any:
    """Leave what is no number as it is, for `_field_conditions` to refuse by name."""
    if value is None or isinstance(value, str | bool):
        return value
    try:
        return real(value)
    except (TypeError, ValueError):
        return value


def parameter(
    doc: str,
    *,
    default: Any = dataclasses.MISSING,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
    rate: bool = False,
    ndim: int | tuple[int, ...] = 0,
    fixed: bool = False,
) -> Any:
    """Declare a field of numbers. It is traced: differentiable, and free to change without compiling again.

    Args:
        doc: what it means, with its unit. Tables, reports and the reference of config keys show this.
        default: its value if none is given. With `None` the field is optional, and with no default it is required.
        above: a number that every entry must exceed.
        at_least: the least that an entry may be.
        below: a number that every entry must be less than.
        at_most: the most that an entry may be.
        rate: whether it is a decimal such as 0.06. Then a size of 1 or more is refused as a mistyped percentage,
            though 1 itself is allowed with `at_most=1`.
        ndim: 0 for a number, 1 for a list and 2 for a matrix, or a tuple of those that are allowed.
        fixed: whether it is data, which gradient ascent leaves alone and sensitivities leave out.

    Returns:
        The declaration, to assign to an annotated name in the body of a `Part`.
    """
    ndims = (ndim,) if isinstance(ndim, int) else ndim
    spec = Spec("parameter", doc, above, at_least, below, at_most, rate, ndims, fixed=fixed)
    return eqx.field(converter=_convert, default=default, kw_only=True, metadata={"spec": spec})


def setting(
    doc: str,
    *,
    default: Any = dataclasses.MISSING,
    at_least: int | None = None,
    at_most: int | None = None,
    choices: tuple[str, ...] = (),
) -> Any:
    """Declare a flag, name or count. It is static: Python's `if` can test it, and a new value compiles again.

    Args:
        doc: what it means.
        default: its value if none is given. `True` or `False` makes it a flag, and `None` makes it optional.
        at_least: the least that it may be. With either bound it must be a whole number.
        at_most: the most that it may be.
        choices: the names that it may be.

    Returns:
        The declaration, to assign to an annotated name in the body of a `Part`.
    """
    spec = Spec("setting", doc, at_least=at_least, at_most=at_most, choices=choices)

    def hashable(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        return tuple(value) if isinstance(value, list) else value

    return eqx.field(static=True, converter=hashable, default=default, kw_only=True, metadata={"spec": spec})


def section(
    doc: str,
    *,
    default: Any = dataclasses.MISSING,
    default_factory: Callable[[], Any] | Any = dataclasses.MISSING,
    fixed: bool = False,
) -> Any:
    """Declare a field that holds another part, whose keys then start with this field's name and a dot.

    Args:
        doc: what it means.
        default: `None`, to make it optional.
        default_factory: what makes its value if none is given, such as the part's class.
        fixed: whether gradient ascent leaves all of its numbers alone.

    Returns:
        The declaration, to assign to an annotated name in the body of a `Part`.
    """
    metadata = {"spec": Spec("section", doc, fixed=fixed)}
    return eqx.field(default=default, default_factory=default_factory, kw_only=True, metadata=metadata)


_SERIALS = itertools.count(1)


@dataclass_transform(kw_only_default=True, field_specifiers=(parameter, setting, section))
class Part(Shown):
    """What models are made of: an Equinox module whose fields are checked as it is built, and which shows as a table.

    Subclass it, and declare each field with `parameter`, `setting` or `section`. Its constructor takes those by name.

    Attributes:
        kind: the name by which a config chooses this class, where a section has alternatives.
    """

    kind: ClassVar[str] = ""
    _serial: ClassVar[int] = 0  # of classes that share a kind, the newest is meant

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._serial = next(_SERIALS)

    def conditions(self) -> Iterator[Condition]:
        """Requirements beyond each field's own range. They must be traceable, and those on shapes come first.

        Yields:
            A `Condition(key, holds, problem)` for each.
        """
        yield from ()

    def __check_init__(self) -> None:
        for condition in own_conditions(self):
            require(condition, self)

    def _view(self) -> View:
        columns = _as_columns(self)
        shown = [entry for entry in _entries(self) if entry[0] not in {name.partition("[")[0] for name in columns}]
        values, meanings = {key: value for key, value, _ in shown}, {key: meaning for key, _, meaning in shown}
        title = type(self).__name__
        if type(self).__module__.startswith("pensionjax.") and title == "Model":
            title = f"{type(self).__module__.split('.')[1]}.Model"
        if columns:
            title += f", {len(next(iter(columns.values()))):,} rows"
        return View(title, [tabulated(columns), named(values, meanings)])


def _entries(part: Part, prefix: str = "") -> Iterator[tuple[str, Any, str]]:
    """The key, value and meaning of everything to show of `part`. A section shows as its kind, if it has one."""
    declared = specs(part)
    shown = {name: getattr(part, name) for name in declared} if hasattr(type(part), "_specs") else fields_of(part)
    for name, value in shown.items():
        meaning = declared[name].doc if name in declared else ""
        if not isinstance(value, Part):
            yield prefix + name, value, meaning
            continue
        inner = list(_entries(value, f"{prefix}{name}."))
        if value.kind or not inner:
            yield prefix + name, vars(type(value)).get("kind") or value, meaning
        yield from inner


def _as_columns(part: Part) -> dict[str, np.ndarray]:
    """The part's own arrays as columns, if there are several of one length, as in members or a glide path."""
    arrays = {name: x for name, value in fields_of(part).items() if (x := numbers(value)) is not None and x.ndim}
    if len(arrays) < 2 or len({len(x) for x in arrays.values()}) > 1 or any(x.ndim > 2 for x in arrays.values()):
        return {}
    columns = {}
    for name, x in arrays.items():
        columns |= {name: x} if x.ndim == 1 else {f"{name}[:, {i}]": column for i, column in enumerate(x.T)}
    return columns if len(columns) <= MOST_COLUMNS else {}


def specs(part: Any) -> dict[str, Spec]:
    """The declared fields of a part or of its class."""
    if isinstance(part, Part) and hasattr(type(part), "_specs"):  # a collection, whose names are the user's
        return part._specs()  # pyright: ignore[reportAttributeAccessIssue]
    return {field.name: field.metadata["spec"] for field in dataclasses.fields(part) if "spec" in field.metadata}


def known(value: Any) -> np.ndarray | None:
    """The value of an array, or None where `jit` or `vmap` hides it."""
    if isinstance(value, Tracer):
        value = value.to_concrete_value()
    return None if value is None else np.asarray(value)


_BOUNDS: tuple[tuple[str, Callable[[Any, Any], Any], str], ...] = (
    ("above", operator.gt, "above"),
    ("at_least", operator.ge, "at least"),
    ("below", operator.lt, "below"),
    ("at_most", operator.le, "at most"),
)
_SHAPES = ("a single number", "a list of numbers", "a matrix (a list of equal rows)")


def _field_conditions(field: dataclasses.Field[Any], value: Any) -> Iterator[Condition]:
    name, spec = field.name, field.metadata["spec"]
    if spec.role == "section" or (value is None and field.default is None):
        return
    if spec.role == "parameter":
        shaped = isinstance(value, Array | np.ndarray) and value.ndim in spec.ndim
        yield Condition(name, shaped, "must be " + " or ".join(_SHAPES[min(n, 2)] for n in spec.ndim))
        value = value if (seen := known(value)) is None else seen
        yield Condition(name, (abs(value) < np.inf).all(), "must be finite")
        if spec.rate:
            small = abs(value) <= 1 if spec.at_most == 1 else abs(value) < 1
            yield Condition(name, small.all(), "must be a decimal: write 0.06 for 6%")
    elif spec.choices:
        yield Condition(name, value in spec.choices, "must be one of " + ", ".join(map(repr, spec.choices)))
    elif isinstance(field.default, bool):
        yield Condition(name, isinstance(value, bool), "must be true or false")
    elif spec.at_least is not None or spec.at_most is not None:
        yield Condition(name, type(value) is int, "must be a whole number")
    for attribute, compare, words in _BOUNDS:
        bound = getattr(spec, attribute)
        if bound is not None:
            yield Condition(name, compare(value, bound), f"must be {words} {bound:,}")


def own_conditions(part: Part) -> Iterator[Condition]:
    for field in dataclasses.fields(part):
        if "spec" in field.metadata:
            yield from _field_conditions(field, getattr(part, field.name))
    yield from part.conditions()


def require(condition: Condition, part: Part | None = None, prefix: str = "") -> None:
    """Raise `ParameterError` if `condition` is known to fail, with the value that `part` has at its key."""
    holds = known(condition.holds)
    if holds is None or holds.all():
        return
    value: Any = part
    for name in condition.key.split("."):
        value = getattr(value, name, None)
    if isinstance(value, Array | np.ndarray):
        value = known(value)
        value = None if value is None or value.size > 9 else np.round(value.astype(float), 7).tolist()
    got = "" if value is None or isinstance(value, Part) else f" (got {value!r})"
    raise ParameterError(prefix + condition.key, condition.problem + got)


def _all_conditions(part: Any, prefix: str = "") -> Iterator[tuple[Condition, Part, str]]:
    if isinstance(part, Part):
        for name, spec in specs(part).items():
            if spec.role == "section":
                yield from _all_conditions(getattr(part, name), f"{prefix}{name}.")
        for condition in own_conditions(part):
            yield condition, part, prefix


def require_valid(part: Any) -> None:
    """Raise `ParameterError`, with the full key, at the first condition that is known to fail."""
    for condition, owner, prefix in _all_conditions(part):
        require(condition, owner, prefix)


def is_valid(part: Any) -> Array:
    """Whether every condition holds, as a traced flag. Conditions on structure raise while tracing."""
    valid = jnp.array(True)
    for condition, owner, prefix in _all_conditions(part):
        if isinstance(condition.holds, bool):
            require(condition, owner, prefix)
        valid &= jnp.all(condition.holds)
    return valid
