"""The usual ways of investing. Each is a glide path: weights by years to retirement.

A family names the `assets`, and its `investing` turns the path into a rule whose other decisions are the best.
"""

import abc
from collections.abc import Iterator, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.analysis.content import number, percent
from pensionjax.analysis.words import mix_in_words
from pensionjax.core.errors import InputError, ParameterError
from pensionjax.core.family import Strategy
from pensionjax.core.parts import Condition, Parameter, parameter, real, setting
from pensionjax.core.registry import family_of

INTERPOLATION = (
    "'linear' moves steadily between dates. 'step' takes up each row on its date and holds it until the next."
)
_ASSETS = "The assets that the weights are for. By default the model's first, in order."


def along(nodes: Array, rows: Array, points: Any, interpolation: str = "linear") -> Array:
    """`rows`, one for each of the rising `nodes`, at `points` of any shape. Beyond the nodes they stay level."""
    # From the first row on, add as much of each change between rows as has been made.
    past = real(points)[..., None] - nodes[:-1]
    made = past > 1e-4 if interpolation == "step" else jnp.clip(past / jnp.maximum(jnp.diff(nodes), 1e-9), 0, 1)
    return rows[0] + jnp.sum(made[..., None] * jnp.diff(rows, axis=0), axis=-2)


class Investing(Strategy):
    """A way of investing by years to retirement. Its weights are held to the model's limits."""

    compiles_itself = True  # since its rule may have to be solved for

    @abc.abstractmethod
    def glide_path(self, assets: Sequence[str]) -> "GlidePath":
        """The same as a glide path with rising years, and with a weight for each of `assets`."""

    def rule(self, model: Any) -> Any:
        """The rule that invests so in `model`, and makes any other decision as is then best."""
        family = family_of(model)
        return family.investing(model, self.glide_path(family.assets(model)))


def _sums_to_one(weights: Array) -> Condition:
    return Condition("weights", jnp.abs(weights.sum(axis=-1) - 1) < 1e-3, "must sum to 1: write 0.6 for 60%")


def _all_in(name: str, assets: Sequence[str], key: str) -> np.ndarray:
    if name not in assets:
        listed = ", ".join(sorted(assets, key=lambda asset: asset != "cash"))
        raise ParameterError(key, f"of a strategy must be one of {listed} (got {name!r})")
    return np.array([asset == name for asset in assets], float)


class GlidePath(Investing):
    """Weights by years to retirement, which are negative after it. Beyond the first and last they stay level."""

    kind = "glide_path"
    from_file = "glide_path"
    years_to_retirement: Parameter = parameter("The dates at which the path bends.", ndim=1, fixed=True)
    weights: Parameter = parameter("A row of weights for each, which sums to 1.", ndim=2)
    assets: tuple[str, ...] | None = setting(_ASSETS, default=None)
    interpolation: str = setting(INTERPOLATION, default="linear", choices=("linear", "step"))

    def conditions(self) -> Iterator[Condition]:
        """There is a portfolio for each of some distinct dates."""
        years = self.years_to_retirement
        yield Condition("weights", len(self.weights) == len(years) > 0, "needs a row for each of years_to_retirement")
        yield Condition("years_to_retirement", jnp.diff(jnp.sort(years)) > 0, "must all differ")
        named = self.assets is None or len(self.assets) == self.weights.shape[1]
        yield Condition("assets", named, "needs one name for each weight")
        yield _sums_to_one(self.weights)

    @classmethod
    def with_cash(cls, path: Any, assets: Sequence[str]) -> Self:
        """The glide path that puts what another leaves over in cash.

        Args:
            path: as `read_glide_path` gives it, with a weight for each of `assets` but "cash".
            assets: the names of the assets that are held, in order.
        """
        if np.shape(path.weights)[1] != len(names := [asset for asset in assets if asset != "cash"]):
            raise InputError(f"The glide path needs a weight for each of {', '.join(names)}.")
        risky = iter(np.asarray(path.weights).T)
        cash = np.round(1 - np.asarray(path.weights).sum(axis=1), 12) + 0.0
        if "cash" not in assets and np.abs(cash).max() > 1e-3:
            raise InputError(f"The glide path holds cash, which is not among the assets {', '.join(assets)}.")
        weights = np.column_stack([cash if asset == "cash" else next(risky) for asset in assets])
        return cls(years_to_retirement=path.years_to_retirement, weights=weights, interpolation=path.interpolation)

    def glide_path(self, assets: Sequence[str]) -> "GlidePath":
        """The same with rising years, and with no weight in those of `assets` that it leaves out."""
        names = self.assets or assets[: self.weights.shape[1]]
        if len(names) < self.weights.shape[1]:
            raise ParameterError("weights", f"of a strategy has more entries than the assets {', '.join(assets)}")
        weights = jnp.sum(
            self.weights[..., None] * np.stack([_all_in(name, assets, "assets") for name in names]), axis=1
        )
        order = jnp.argsort(self.years_to_retirement)
        years = self.years_to_retirement[order]
        return GlidePath(years_to_retirement=years, weights=weights[order], interpolation=self.interpolation)

    def at(self, years_to_retirement: Any) -> Array:
        """The weights at any `years_to_retirement`, along a last axis."""
        order = jnp.argsort(self.years_to_retirement)
        return along(self.years_to_retirement[order], self.weights[order], years_to_retirement, self.interpolation)

    def describe(self, model: Any) -> str:
        """The first and the last mix, with the names of the assets of `model`."""
        assets = family_of(model).assets(model)
        weights = self.glide_path(assets).weights
        return f"From {mix_in_words(weights[-1], assets)} to {mix_in_words(weights[0], assets)}"


class ConstantMix(Investing):
    """The same weights on every date."""

    kind = "constant_mix"
    weights: Parameter = parameter("The weights, which sum to 1.", ndim=1)
    assets: tuple[str, ...] | None = setting(_ASSETS, default=None)

    def conditions(self) -> Iterator[Condition]:
        """The weights sum to one."""
        yield _sums_to_one(self.weights)

    def glide_path(self, assets: Sequence[str]) -> GlidePath:
        """One row of weights in `assets`."""
        return GlidePath(years_to_retirement=[0], weights=self.weights[None], assets=self.assets).glide_path(assets)

    def describe(self, model: Any) -> str:
        """The mix, with the names of the assets of `model`."""
        assets = family_of(model).assets(model)
        return f"Always {mix_in_words(self.glide_path(assets).weights[0], assets)}"


class Lifestyle(Investing):
    """All in one asset, then a steady switch into another over the last years before retirement."""

    kind = "lifestyle"
    switch_years: Parameter = parameter("The years before retirement over which the switch is made.", above=0)
    start: str | None = setting("The asset held before the switch. By default stock, or else the first.", default=None)
    end: str | None = setting("The asset that it goes into. By default the first other one.", default=None)
    switched: Parameter = parameter("The share that is switched.", default=1.0, at_least=0, at_most=1, rate=True)

    def _ends(self, assets: Sequence[str]) -> tuple[str, str]:
        start = self.start or ("stock" if "stock" in assets else assets[0])
        return start, self.end or next((asset for asset in assets if asset != start), start)

    def glide_path(self, assets: Sequence[str]) -> GlidePath:
        """The linear switch between two of `assets`."""
        start, end = (
            _all_in(name, assets, key) for key, name in zip(("start", "end"), self._ends(assets), strict=True)
        )
        last = start + self.switched * (end - start)
        return GlidePath(years_to_retirement=[0, self.switch_years], weights=[last, start])

    def describe(self, model: Any) -> str:
        """The switch, with the names of the assets of `model`."""
        (start, end), years = self._ends(family_of(model).assets(model)), number(self.switch_years, trim=True)
        return f"All {start}, with {percent(self.switched, 0)} switched to {end} over the last {years} years of work"


def risky_assets(model: Any) -> tuple[str, ...]:
    """The assets but cash, which is what a glide path's file leaves over."""
    return tuple(asset for asset in family_of(model).assets(model) if asset != "cash")


def as_glide_path(model: Any, path: Any) -> GlidePath:
    """A usual strategy, or a path of risky weights as `read_glide_path` gives it, in all the assets of `model`."""
    assets = family_of(model).assets(model)
    if not isinstance(path, Investing) and not hasattr(path, "interpolation"):
        raise InputError(f"Expected a glide path or another usual strategy, but got {type(path).__name__}.")
    return (path if isinstance(path, Investing) else GlidePath.with_cash(path, assets)).glide_path(assets)


USUAL = (ConstantMix, GlidePath, Lifestyle)
