"""JAX's complaints about traced values, in the terms of the user who wrote the model or the rule."""

import contextlib
import traceback
from collections.abc import Iterator

import jax

from pensionjax.core.errors import InputError

_LIBRARIES = ("pensionjax", "jax", "jaxlib", "equinox", "numpy", "contextlib")
_TRACING_ADVICE = {
    jax.errors.TracerBoolConversionError: (
        "uses Python's if, and, or, not, min or max on a value that is not known while the problem is compiled: a "
        "date, state, decision, shock or parameter. Write jnp.where(condition, a, b), &, |, ~, jnp.minimum or "
        "jnp.maximum"
    ),
    jax.errors.TracerIntegerConversionError: (
        "uses a date, state or parameter as a Python integer. To look it up, index a JAX array: jnp.array(table)[i]. "
        "A count that shapes the problem must be a `setting`"
    ),
    jax.errors.TracerArrayConversionError: (
        "hands a date, state, decision, shock or parameter to NumPy. Use jax.numpy, and index JAX arrays"
    ),
    jax.errors.ConcretizationTypeError: (
        "turns a date, state, decision, shock or parameter into a Python number, as math, float and int do. "
        "Use jax.numpy"
    ),
}


@contextlib.contextmanager
def in_users_terms() -> Iterator[None]:
    """Turn JAX's complaints about traced values into an error that shows the user's own line."""
    try:
        yield
    except tuple(_TRACING_ADVICE) as error:
        frames = [
            (frame, line)
            for frame, line in traceback.walk_tb(error.__traceback__)
            if frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES
        ]
        if not frames:
            raise
        place = traceback.StackSummary.extract(iter(frames[-1:]))[0]
        advice = next(text for kind, text in _TRACING_ADVICE.items() if isinstance(error, kind))
        raise InputError(f"{place.name} {advice}.\n  {place.filename}, line {place.lineno}: {place.line}") from None
