"""How a pension saver should invest, contribute and annuitise, in JAX.

The public names are listed in `_public`, which is imported when one is first used, so that a command starts quickly.
"""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from pensionjax._public import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        if name.isidentifier() and importlib.util.find_spec(f"pensionjax.{name}") and not name.startswith("_"):
            return importlib.import_module(f"pensionjax.{name}")
        if name == "__all__" or not name.startswith("_"):
            public = importlib.import_module("pensionjax._public")
            globals().update({each: getattr(public, each) for each in ("__all__", *public.__all__)})
        if name not in globals():
            raise AttributeError(f"module 'pensionjax' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
