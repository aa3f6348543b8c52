"""Frontiers of reward against risk, by whichever method the model's class has registered."""

import abc
from collections.abc import Callable
from typing import Any

from pensionjax.analysis import views
from pensionjax.analysis.content import Chart, Columns, Section
from pensionjax.analysis.study import Run
from pensionjax.core.display import Shown
from pensionjax.core.errors import InputError
from pensionjax.core.registry import ByModel, import_models, model_name


class FrontierResult(Shown):
    """What every frontier can say of itself."""

    _view = views.of_frontier

    @abc.abstractmethod
    def columns(self) -> Columns:
        """A row for each point."""

    @abc.abstractmethod
    def chart(self) -> Chart:
        """Reward against risk."""

    @abc.abstractmethod
    def section(self, run: Run) -> Section:
        """Its part of the report of `run`. It takes the place of any section there with the same heading."""

    def tables(self) -> dict[str, Columns]:
        """The tables to save, by name."""
        return {"frontier": self.columns()}


FRONTIERS: ByModel[Callable[..., FrontierResult]] = ByModel()
"""`find(model, method, *, points, key, progress)`."""


def frontier_finder(model: Any) -> Callable[..., FrontierResult]:
    """What finds the frontier of `model`."""
    find = FRONTIERS.get(type(model))
    if find is None:
        import_models()
        names = " or ".join(sorted(f'"{model_name(model_type)}"' for model_type in FRONTIERS))
        raise InputError(f"A frontier needs model = {names}.")
    return find
