"""Designing one default rule for a membership, by whichever method the model's class has registered."""

import abc
import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from jax import Array
from jax.typing import ArrayLike

from pensionjax.analysis import views
from pensionjax.analysis.checkpoints import Progress
from pensionjax.analysis.content import Columns, Story
from pensionjax.analysis.members import Members
from pensionjax.core.display import Shown
from pensionjax.core.errors import InputError, ParameterError
from pensionjax.core.parts import Part
from pensionjax.core.registry import ByModel, import_models, model_name

if TYPE_CHECKING:
    import pandas as pd


class DesignResult(Shown):
    """What every design can say of itself."""

    _view = views.of_design

    @abc.abstractmethod
    def to_frame(self) -> "pd.DataFrame":
        """A row for each member."""

    @abc.abstractmethod
    def summary(self) -> dict[str, Any]:
        """Plain results, for JSON."""

    def tables(self) -> dict[str, Columns]:
        """The tables to save, by name."""
        return {"members": dict(self.to_frame())}

    @abc.abstractmethod
    def story(self, title: str, options: Mapping[str, Any]) -> Story:
        """The report. `options` holds the `target`, `max_shortfall`, `provider_fee` and `iterations` asked for."""


class Designer(NamedTuple):
    """How defaults are designed in one kind of model.

    Attributes:
        find: `find(model, members, *, key, progress, ...)`. It gets those options of `design` that were given, and
            any that it does not name is refused. If it names `method` or `sampling`, commands pass the config's.
        assets: `assets(model)` names the risky assets, for reading a provider's glide path.
        fee_key: the key that `--fee` sets.
    """

    find: Callable[..., DesignResult]
    assets: Callable[[Any], tuple[str, ...]]
    fee_key: str = "plan.fee"

    def takes(self, option: str) -> bool:
        """Whether `find` has this argument."""
        return option in inspect.signature(self.find).parameters


DESIGNERS: ByModel[Designer] = ByModel()


def designer_of(model: Any) -> Designer:
    """The designer that serves `model`."""
    designer = DESIGNERS.get(type(model))
    if designer is None:
        import_models()
        names = " or ".join(sorted(f'"{model_name(model_type)}"' for model_type in DESIGNERS))
        raise InputError(f"A default fund needs model = {names}.")
    return designer


def design(
    model: Part,
    members: Members,
    *,
    target: float | None = None,
    max_shortfall: float | None = None,
    provider: Any = None,
    provider_fee: float | None = None,
    years_to_retirement: ArrayLike | None = None,
    iterations: int | None = None,
    key: Array | int = 0,
    progress: Progress | None = None,
    **others: Any,
) -> Any:
    """Find the long-only glide path that serves `members` best, after the model's fee.

    Args:
        model: for the market, salary, annuity, fee and any further limits.
        members: their horizons, funds, contribution rates and risk aversions replace the model's.
        target: a replacement ratio (or other plan target) whose chance of being missed is reported.
        max_shortfall: a limit on the weighted mean of that chance.
        provider: a glide path to compare with.
        provider_fee: its yearly fee, if that differs.
        years_to_retirement: the dates at which the path may bend. By default every five years.
        iterations: gradient steps. By default 200 in the accumulation model.
        key: a JAX key or a seed.
        progress: called as `progress(label, done, total)`.
        others: options that only some models have.

    Returns:
        The model's own kind of result: a `Design` for the accumulation model.
    """
    designer = designer_of(model)
    options = {
        "target": target,
        "max_shortfall": max_shortfall,
        "provider": provider,
        "provider_fee": provider_fee,
        "years_to_retirement": years_to_retirement,
        "iterations": iterations,
    }
    given = {name: value for name, value in options.items() if value is not None} | others
    for name in given:
        if not designer.takes(name):
            raise ParameterError(name, f'does not apply to a design in model "{model_name(type(model))}": leave it out')
    return designer.find(model, members, key=key, progress=progress, **given)
