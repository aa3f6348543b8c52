"""Results. Each carries its status and an error estimate as data, so that it passes through `jit` and `vmap`."""

import dataclasses
import enum
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pensionjax.core import statistics
from pensionjax.core.display import Shown, fields_of, named, numbers, tabulated, with_error, with_errors
from pensionjax.core.errors import InputError, SolverError
from pensionjax.core.parts import known
from pensionjax.core.views import Listing, View


class Status(enum.IntEnum):
    """Why a result can or cannot be trusted. The numbers are stored in saved results and never change.

    `Status(int(result.status)).message` gives the cause and the remedy.

    Attributes:
        OK: the result is sound.
        INVALID_INPUT: a parameter is out of range.
        NO_CLOSED_FORM: a closed form was asked for where there is none.
        NOT_FINITE: the value or its error is NaN or infinite.
        NOT_CONVERGED: the method did not converge.
        BLOW_UP: expected utility is unbounded, because the Riccati solution blows up before the horizon.
        RUIN: the rule lets wealth fall to zero or below.
        OUTSIDE_GRID: the state left the grid on which the rule was solved.
        INSOLVENT: a fund's disposable wealth can fall to zero or below.
        HEAVY_TAILS: a few paths decide the expectation.
        NOT_SCALE_FREE: the life cycle's grid cannot value a rule that does not scale with wealth and income.
        NOTHING_LEFT: the rule leaves nothing to consume or to bequeath at some age.
        OUT_OF_RANGE: the value is too large or too small for floating point.
        UNDEFINED: a problem or its rule gives NaN, empty limits or a value outside its options.
        LIMIT_NOT_MET: no rule was found that meets the limits on probabilities.
    """

    OK = 0
    INVALID_INPUT = 1
    NO_CLOSED_FORM = 2
    NOT_FINITE = 3
    NOT_CONVERGED = 4
    BLOW_UP = 5
    RUIN = 6
    OUTSIDE_GRID = 7
    INSOLVENT = 8
    HEAVY_TAILS = 9
    NOT_SCALE_FREE = 10
    NOTHING_LEFT = 11
    OUT_OF_RANGE = 12
    UNDEFINED = 13
    LIMIT_NOT_MET = 14

    @property
    def message(self) -> str:
        """The cause and the remedy."""
        return _MESSAGES[self]

    @property
    def words(self) -> str:
        """The name in plain words, such as "not converged"."""
        return self.name.lower().replace("_", " ")


_MESSAGES = {
    Status.OK: "The result is sound.",
    Status.INVALID_INPUT: "A parameter is out of range. Solve this case alone, outside jit and vmap, to see which.",
    Status.NO_CLOSED_FORM: "This model has no closed form. Use solver.method 'grid' or 'gradient_ascent'.",
    Status.NOT_FINITE: (
        "The result is not finite. Check that the rule returns finite numbers; "
        "otherwise use float64, more steps or a smaller learning rate."
    ),
    Status.NOT_CONVERGED: "The method did not converge. Raise solver.points and solver.steps, or limit the weights.",
    Status.BLOW_UP: (
        "The Riccati solution blows up before the horizon, so expected utility is unbounded. "
        "Shorten the horizon, raise preferences.risk_aversion or lower the price of rate risk."
    ),
    Status.RUIN: "The rule lets wealth fall to zero or below, where utility is undefined. Take less risk near zero.",
    Status.OUTSIDE_GRID: "The state left the grid on which the rule was solved. Solve again from the state you need.",
    Status.INSOLVENT: (
        "Disposable wealth can fall to zero or below, where utility is undefined. Hedge the reserve, keep "
        "plan.mortality_credit true or raise plan.initial_wealth. `simulate` shows how often it happens."
    ),
    Status.HEAVY_TAILS: (
        "A few paths decide the expectation, which may be unbounded. "
        "Shorten the horizon, or bring preferences.risk_aversion nearer to 1."
    ),
    Status.NOT_SCALE_FREE: (
        "The grid values only rules whose consumption scales with wealth and income and whose shares do not, and "
        "sampling needs expected utility. Write the rule in ratios, or use MonteCarlo with eis = 1/risk_aversion."
    ),
    Status.NOTHING_LEFT: (
        "The rule leaves nothing to consume or to bequeath at some age, so its value is zero. "
        "Keep some savings at every age, or set preferences.bequest to 0."
    ),
    Status.OUT_OF_RANGE: (
        "The value is too large or too small for floating point, as it becomes when preferences.eis or "
        "preferences.risk_aversion nears 1. Move further from 1, or use float64."
    ),
    Status.LIMIT_NOT_MET: "No rule was found that meets the limits. Solve this case alone to see the best found.",
    Status.UNDEFINED: (
        "The problem or its rule gives NaN, empty limits or a value outside its options at some date and state. "
        "Solve or evaluate this case alone, outside jit and vmap, to see where."
    ),
}


class Result(Shown):
    """What every result has. Each is one number, shape (), and `vmap` adds a first axis to every array of a result.

    Attributes:
        certainty_equivalent: the sure outcome that is worth as much as the rule's. For an objective that is no
            utility it is that objective's value, and `value` is the better name.
        error: an estimate of its absolute error: zero for a closed form, else a grid error or a standard error.
        status: a `Status` code. Where it is not `OK` the numbers are NaN.
    """

    kept_on_failure: ClassVar[tuple[str, ...]] = ("rule",)
    certainty_equivalent: Array
    error: Array
    status: Array

    @property
    def ok(self) -> Array:
        """Whether the status is `OK`."""
        return self.status == Status.OK.value

    def _checked_error(self) -> ArrayLike:
        """What must be finite beside the value, for the status to be `OK`."""
        return self.error

    def _view(self) -> View:
        title, codes = type(self).__name__, numbers(self.status)
        values = {name: value for name, value in fields_of(self).items() if value is not None}
        if codes is None or codes.dtype.kind != "i":
            return View(title, [named(values)])
        statuses = [Status(code) for code in np.unique(codes).tolist()]
        advice = [f"{status.words.capitalize()}: {status.message}" for status in statuses if status != Status.OK]
        if codes.ndim:  # a row for each case of `vmap`
            arrays = {name: numbers(value) for name, value in values.items()}
            cases = {name: x.ravel() for name, x in arrays.items() if x is not None and x.shape == codes.shape}
            cases["status"] = np.array([status.words for status in Status], object)[codes.ravel()]
            title += f", {' × '.join(map(str, codes.shape))} cases, {np.count_nonzero(codes)} failed"
            return View(title, [tabulated(cases), *advice])
        if "error" in values:
            values["certainty_equivalent"] = with_error(self.certainty_equivalent, values.pop("error"))
        return View(title, [named(with_errors(values | {"status": statuses[0].words})), *advice])

    if TYPE_CHECKING:

        @property
        def value(self) -> Array: ...
    else:
        # Not a property, which a subclass's field of the same name would take for its default.
        def __getattr__(self, name: str) -> Array:
            if name != "value":
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            return self.certainty_equivalent


class Solution(Result):
    """The best rule that a method found, and its worth. Each family adds its own fields.

    Attributes:
        certainty_equivalent: the sure outcome that is worth as much as the rule's, shape (). It is also `value`.
        error: an estimate of its absolute error, shape ().
        status: a `Status` code, shape (). Where it is not `OK` the numbers are NaN.
        rule: the function from the model's state to its decisions, which `simulate`, `evaluate` and `cost` take.
    """

    rule: Any


class Score(Result):
    """The worth of a given rule.

    Attributes:
        certainty_equivalent: the sure outcome that is worth as much as the rule's, shape (). It is also `value`.
        error: an estimate of its absolute error, shape (): a grid's error or a standard error.
        status: a `Status` code, shape (). Where it is not `OK` the numbers are NaN.
        effective_sample_size: how many equally weighted paths it is worth, shape (). None unless it was sampled.
    """

    effective_sample_size: Array | None = None


class Simulation(Result):
    """Simulated paths under the real-world measure.

    Attributes:
        certainty_equivalent: the rule's worth, as these paths estimate it, shape (). It is also `value`. It is None
            if no value was asked for.
        error: an estimate of its absolute error, shape (), or None with it.
        status: a `Status` code, shape (). Where it is not `OK` the numbers are NaN.
        effective_sample_size: how many equally weighted paths that estimate is worth, shape (), or None.
        outcomes: the final outcome of every path, shape (paths,).
        times: the dates (or ages) of the series, shape (dates,).
        means: each series' mean over all paths, shape (dates,). It is that of the living.
        mean_errors: the standard errors of `means`, shape (dates,).
        history: each series along the kept paths, shape (kept paths, dates).
        alive: where survival depends on the state, each kept path's chance of being alive, in the same shape. Weight
            any statistic of `history` by it. In a population it is also multiplied by her weight, and is zero before
            she starts. Otherwise None, and all paths count alike.
        likelihood: for each kept path, zero with the derivative of the log probability of its discrete draws, or None.
        people: a population's columns. Each person has as many paths, and they come in her order.
    """

    effective_sample_size: Array | None
    outcomes: Array
    times: Array
    means: dict[str, Array]
    mean_errors: dict[str, Array]
    history: dict[str, Array]
    alive: Array | None = None
    likelihood: Array | None = None
    people: Any = None

    def _weights(self) -> Array:
        """What each kept path counts for on each date, with the derivative of its probability."""
        weights = jnp.ones_like(next(iter(self.history.values()))) if self.alive is None else self.alive
        # `alive` has that derivative already, unless it is a population's.
        has_it = self.likelihood is None or (self.alive is not None and self.people is None)
        return weights if has_it or self.likelihood is None else weights * (1 + self.likelihood[..., None])

    def weighted(self, alive: Array | None) -> "Simulation":
        """The simulation with other weights, and with the means of its kept paths under those.

        Args:
            alive: the weights, shape (kept paths, dates), or None for equal ones. A date with none has NaN as its mean.
        """
        found, people = dataclasses.replace(self, alive=alive), 1 if self.people is None else len(self.people)

        def on_date(values: Array, weights: Array) -> tuple[Array, Array]:
            is_empty = jnp.all(weights == 0)
            mean, influence = statistics.mean(values, jnp.where(is_empty, 1.0, weights))
            error = jnp.sqrt(statistics.covariance(influence[:, None], people)[0, 0])
            return jnp.where(is_empty, jnp.nan, mean), jnp.where(is_empty, jnp.nan, error)

        pairs = {name: jax.vmap(on_date, 1)(x, found._weights()) for name, x in self.history.items()}
        means, errors = ({name: pair[place] for name, pair in pairs.items()} for place in (0, 1))
        return dataclasses.replace(found, means=means, mean_errors=errors)

    def by(self, column: str) -> dict[Any, "Simulation"]:
        """A population's simulation, for the people who have each entry of a column. The others have no weight.

        Args:
            column: its name, such as "education", "type" or a parameter's key.
        """
        if self.people is None or self.alive is None:
            raise InputError("Only a population's simulation can be split by a column.")
        copies = len(self.alive) // len(self.people)
        unvalued = dataclasses.replace(self, certainty_equivalent=None, error=None)
        groups = self.people.groups(column).items()
        return {label: unvalued.weighted(self.alive * np.repeat(is_in, copies)[:, None]) for label, is_in in groups}

    def quantiles(self, series: str, levels: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95)) -> Array:
        """Quantiles of one series over the kept paths, among the living.

        Their derivatives are those of the population's quantiles, and not of the one path that lies at each.

        Args:
            series: its name in `history`, such as "wealth".
            levels: the probabilities, from 0 to 1.

        Returns:
            The quantiles, shape (levels, dates).
        """
        if series not in self.history:
            raise InputError(f"There is no series {series!r}. Choose from {', '.join(self.history)}.")
        values, wanted = self.history[series], jnp.atleast_1d(jnp.asarray(levels, float))

        def on_date(values: Array, weights: Array) -> Array:
            found = jax.vmap(lambda level: statistics.quantile(values, weights, level)[0])(wanted)
            if self.alive is not None:
                return found
            return jnp.quantile(jax.lax.stop_gradient(values), wanted) + (found - jax.lax.stop_gradient(found))

        found = jnp.vectorize(on_date, signature="(n),(n)->(k)")(values.mT, self._weights().mT)
        return jnp.moveaxis(found, -1, 0) if np.ndim(levels) else found[..., 0]

    def _view(self) -> View:
        view, times = super()._view(), numbers(self.times)
        if times is None or times.ndim != 1 or not self.means:
            return view
        fields, *advice = view.blocks
        assert isinstance(fields, Listing)
        by_date = ("means", "mean_errors", "history", "alive", "likelihood", "people")
        others = fields._replace(rows=[row for row in fields.rows if row[0] not in by_date])
        dates = np.unique(np.linspace(0, len(times) - 1, 5).round().astype(int))
        means = np.array([np.asarray(series)[dates] for series in self.means.values()])
        columns = {f"at {times[date]:.6g}": means[:, index] for index, date in enumerate(dates)}
        return View(view.title, [others, tabulated({"mean of": list(self.means)} | columns, 1), *advice])


R = TypeVar("R", bound=Result)


def status_of(*failures: tuple[ArrayLike, Status | Array]) -> Array:
    """The status of the first (failed, status) pair whose flag is true, or `OK`."""
    code = jnp.int32(Status.OK.value)
    for failed, status in reversed(failures):
        code = jnp.where(failed, jnp.int32(status.value) if isinstance(status, Status) else status, code)
    return code


def flagged(result: R, valid: ArrayLike) -> R:
    """`result` with its final status, and with NaN for its numbers (and their derivatives) unless that is `OK`."""
    status = status_of(
        (jnp.logical_not(valid), Status.INVALID_INPUT),
        (~result.ok, result.status),
        (~jnp.isfinite(result.certainty_equivalent + result._checked_error()), Status.NOT_FINITE),
    )
    factor = jnp.where(status == Status.OK.value, 1.0, jnp.nan)
    fields = {
        field.name: jax.tree.map(lambda x: x * factor if eqx.is_inexact_array(x) else x, getattr(result, field.name))
        for field in dataclasses.fields(result)
        if field.name not in result.kept_on_failure
    }
    return dataclasses.replace(result, **{**fields, "status": status})


def raise_for(status: Array) -> None:
    """Raise if `status` is known and is not `OK`. Under `jit` or `vmap` it stays data."""
    code = known(status)
    if code is not None and code.ndim == 0 and code != Status.OK.value:
        failure = Status(int(code))
        from_input = failure in (Status.INVALID_INPUT, Status.NO_CLOSED_FORM, Status.BLOW_UP)
        raise (InputError if from_input else SolverError)(failure.message)
