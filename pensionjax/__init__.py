"""How a pension saver should invest, contribute and annuitise, in JAX.

The public names are listed in `_public`, which is imported when one is first used, so that a command starts quickly.
"""

from typing import TYPE_CHECKING

from pensionjax.core.lazy import public_names as _public_names

__version__ = "0.1.0"

if TYPE_CHECKING:
    from pensionjax._public import *  # noqa: F403
else:
    __getattr__, __dir__ = _public_names(globals())
