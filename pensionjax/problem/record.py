"""Named values, as a problem's methods get them."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax

from pensionjax.core.errors import InputError


class UnknownNameError(InputError, AttributeError, KeyError):
    """A name that a `Record` does not have."""

    def __str__(self) -> str:
        return self.args[0]


@jax.tree_util.register_pytree_node_class
class Record(Mapping[str, Any]):
    """A state, a choice or a shock. Read `state.wealth` or `state["wealth"]`; `state | {...}` is a changed copy.

    Args:
        entries: values by name.
        **more: further values by name.
    """

    __slots__ = ("_entries",)

    def __init__(self, entries: Mapping[str, Any] | None = None, /, **more: Any) -> None:
        object.__setattr__(self, "_entries", {**(entries or {}), **more})

    def __getitem__(self, name: str) -> Any:
        if name not in self._entries:
            raise UnknownNameError(f"There is no {name!r} here, only {', '.join(self._entries) or 'nothing'}.")
        return self._entries[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __setattr__(self, name: str, value: Any) -> None:
        raise InputError(f"{name} cannot be changed in place. Return the new value in a dict.")

    __setitem__ = __setattr__

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __or__(self, changes: Mapping[str, Any]) -> "Record":
        return Record({**self._entries, **changes})

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any]]]:
        return Record, (self._entries,)

    def __repr__(self) -> str:
        return f"Record({', '.join(f'{name}={value}' for name, value in self._entries.items())})"

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[str, ...]]:
        """The values and their names, for JAX."""
        return tuple(self._entries.values()), tuple(self._entries)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Any) -> "Record":
        """The reverse of `tree_flatten`.

        Args:
            names: the names.
            values: their values, in the same order.
        """
        return cls(dict(zip(names, values, strict=True)))
