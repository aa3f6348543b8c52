"""Packages that import their public names on first use, so that a command imports only what it needs."""

import importlib
import importlib.util
from collections.abc import Callable
from typing import Any


def public_names(namespace: dict[str, Any]) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """The `__getattr__` and `__dir__` of the package with these globals, whose module `_public` lists its names."""
    package = namespace["__name__"]

    def attribute(name: str) -> Any:
        if name.isidentifier() and not name.startswith("_") and importlib.util.find_spec(f"{package}.{name}"):
            return importlib.import_module(f"{package}.{name}")
        if name == "__all__" or not name.startswith("_"):
            public = importlib.import_module(f"{package}._public")
            namespace.update({each: getattr(public, each) for each in ("__all__", *public.__all__)})
        if name not in namespace:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return namespace[name]

    return attribute, lambda: sorted({*attribute("__all__"), *namespace})
