"""Moments of series, by name: `wealth`, `median(wealth)`, `p25(wealth | sex = female)`, `share(wealth > 0)`."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.analysis.moments import Moments, When
from pensionjax.core import statistics
from pensionjax.core.compiled import compiled
from pensionjax.core.errors import InputError, ParameterError
from pensionjax.core.results import Simulation
from pensionjax.core.trees import unknown_key

NAME = re.compile(r"(mean|median|share|p\d\d?(?:\.\d+)?)\(\s*([^|<>]+?)\s*(?:>\s*([-\d.e]+)\s*)?(?:\|(.+))?\)")
_SUFFIXED = re.compile(r"(.+)_(mean|median|p\d\d?)")
_PREFIXED = re.compile(r"(mean|median|p\d\d?)_(.+)")


class Statistic(NamedTuple):
    """A statistic of a `series`: a quantile or a share above a `level`, or else the mean, within any `group`."""

    series: str
    statistic: str = "mean"
    level: float = 0.0
    group: tuple[tuple[str, str], ...] = ()

    @classmethod
    def named(cls, name: str, series: Sequence[str] = ()) -> "Statistic":
        """That of a name. `wealth_p25` and `median_wealth` serve too, unless they are among the `series` themselves."""
        written = name if name in series else _PREFIXED.sub(r"\1(\2)", _SUFFIXED.sub(r"\2(\1)", name))
        if name in series or not (found := NAME.fullmatch(written)):
            return cls(name)
        statistic, of, above, within = found.groups()
        group = tuple(tuple(map(str.strip, each.split("=", 1))) for each in within.split(",")) if within else ()
        if (statistic == "share") != (above is not None) or any(len(pair) != 2 for pair in group):
            raise ParameterError(name, "must be written like median(wealth | sex = female) or share(wealth > 0)")
        if statistic in ("mean", "share"):
            return cls(of, statistic, float(above or 0), group)  # pyright: ignore[reportArgumentType]
        return cls(of, "quantile", 0.5 if statistic == "median" else float(statistic[1:]) / 100, group)  # pyright: ignore[reportArgumentType]


def dates_in(when: When, dates: Any) -> np.ndarray:
    """A date, or those of a band: the model's own `dates` if it has any, and else whole ages."""
    if not isinstance(when, tuple):
        return np.array([when], float)
    dates = np.arange(np.ceil(when[0]), when[1] + 0.5) if dates is None else np.asarray(dates, float)
    within = dates[(dates >= when[0] - 1e-6) & (dates <= when[1] + 1e-6)]
    step = np.ptp(dates) / max(len(dates) - 1, 1) - 1e-6
    is_covered = len(within) and dates[0] - step < when[0] and when[1] < dates[-1] + step
    return within if is_covered or (len(within) and len(dates) == 1) else np.array([np.nan])


def at_dates(series: Array, times: Array, dates: np.ndarray) -> Array:
    """`series`, whose last axis runs over the `times`, at some `dates`. Beyond those it is NaN."""
    place = jnp.interp(dates, times, jnp.arange(len(times), dtype=times.dtype))
    before = jnp.floor(place + 1e-4).astype(int)
    share, after = jnp.maximum(place - before, 0), jnp.minimum(before + 1, len(times) - 1)
    found = series[..., before] + jnp.where(share > 1e-4, share * (series[..., after] - series[..., before]), 0.0)
    return jnp.where((dates >= times[0] - 1e-6) & (dates <= times[-1] + 1e-6), found, jnp.nan)


def measured(simulation: Simulation, name: str, whens: Sequence[When] | None, dates: Any) -> tuple[Array, Array]:
    """A moment at each date or band of `whens`, or at every date; and each kept path's influence on each."""
    measure = Statistic.named(name, list(simulation.history))
    if measure.series not in simulation.history:
        raise unknown_key(measure.series, simulation.history)
    values, weights, times = simulation.history[measure.series], simulation._weights(), simulation.times
    for column, text in measure.group:
        if simulation.people is None:
            raise ParameterError(name, "is within a group, which needs a Population")
        weights = (
            weights * jnp.repeat(simulation.people.having(column, text), len(values) // len(simulation.people))[:, None]
        )

    def of(values: Array, weights: Array) -> tuple[Array, Array]:
        if measure.statistic == "mean":
            found, influence = statistics.mean(values, weights)
        else:
            statistic = statistics.quantile if measure.statistic == "quantile" else statistics.share_above
            found, influence = statistic(values, weights, measure.level)
        return found, jnp.sum(influence, axis=-1)

    if whens is None:
        return jax.vmap(of, 1, (0, 1))(values[..., None], weights[..., None])
    bands = [dates_in(when, dates) for when in whens]
    width = max(map(len, bands))
    padded = np.stack([np.pad(band, (0, width - len(band)), "edge") for band in bands])
    counted = np.arange(width) < np.array([len(band) for band in bands])[:, None]
    return jax.vmap(of, 1, (0, 1))(at_dates(values, times, padded), at_dates(weights, times, padded) * counted)


def as_whens(dates: Any) -> tuple[When, ...]:
    """Dates, and bands of them as (first, last), in plain numbers."""
    try:
        whens = tuple(float(x) if np.ndim(x) == 0 else (float(x[0]), float(x[-1])) for x in dates)
    except (TypeError, ValueError):
        raise InputError(f"A moment is at a date, or in a band such as (30, 39) (got {dates!r:.60}).") from None
    return whens


@compiled
def _with_covariance(simulation: Simulation, wanted: Any, dates: tuple[float, ...]) -> tuple[Array, Array]:
    values, influences = zip(*(measured(simulation, name, whens, dates) for name, whens in wanted), strict=True)
    return jnp.concatenate(values), statistics.covariance(jnp.hstack(influences))


def moments_of(simulation: Simulation, dates: Mapping[str, Sequence[When]]) -> Moments:
    """The moments of a simulation's kept paths, with their covariance, as a survey of so many people would give them.

    Args:
        simulation: with `history=True` to keep every path, and `independent=True` for a survey.
        dates: for each moment's name, such as "median(wealth)", its dates, or bands of them as (first, last).
    """
    wanted = tuple((name, as_whens(whens)) for name, whens in dates.items())
    values, covariance = map(
        np.asarray, _with_covariance(simulation, wanted, tuple(np.asarray(simulation.times).tolist()))
    )
    names, whens = zip(*((name, when) for name, own in wanted for when in own), strict=True)
    found = Moments(names, whens, values, covariance)
    for label in np.array(found.labels)[~np.isfinite(values)]:
        raise InputError(f"There is no {label}: nobody is simulated at that date, or in that group.")
    return found
