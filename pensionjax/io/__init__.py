"""Configs, input tables and saved results."""

from typing import TYPE_CHECKING

from pensionjax.core.lazy import public_names as _public_names

if TYPE_CHECKING:
    from pensionjax.io._public import *  # noqa: F403
else:
    __getattr__, __dir__ = _public_names(globals())
