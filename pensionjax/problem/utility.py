"""Lifetime utility of consumption, with survival and a bequest.

Expected and Epstein-Zin utility are one recursion in the certainty equivalent v, the level amount that, consumed at
every date and left at death, would be worth as much. With M the power mean,

    v = M_ρ(c, M_s(M_γ(v'), M_γ(estate))),

where the inner means are over the shocks, the middle one is weighted by survival and the bequest motive, and the outer
one by the present and the future. Expected utility has ρ = s = γ = 1 − R. All is done in logs, but the grid
interpolates v itself, which is nearly linear in wealth.
"""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.core.errors import InputError
from pensionjax.core.parts import known
from pensionjax.economy.epstein_zin import EpsteinZin, Weights
from pensionjax.economy.preferences import PowerUtility
from pensionjax.numerics import quick
from pensionjax.numerics.dependence import dependence
from pensionjax.numerics.means import NEVER, log_influence, log_mean, log_mean_of_two, log_power_mean, log_weight
from pensionjax.numerics.roots import increasing_inverse
from pensionjax.numerics.special import log1prel
from pensionjax.problem import critic
from pensionjax.problem.objectives import Estimate, Objective, Path, one_number, require_arguments, standard_error
from pensionjax.problem.record import Record
from pensionjax.problem.recursive import Recursive, Rewards, Survival, chance_of_surviving
from pensionjax.problem.straightening import Exponential, log_amount

_LEAST_POWER = 0.1  # under survival that depends on the state, v has a factor like 2^(1/power)
_LEAST_CHANCE = 1e-6  # of surviving, or of dying, that such survival is measured against
_LEAST_LOG_SURVIVAL = -50.0
_ROUNDING = 1e-5  # consumption that is no further below zero counts as zero

Amount = str | Callable[..., Any]


def _unless_weightless(logs: Array, log_weights: Array) -> Array:
    """`logs`, with zero where they have no weight and so may be undefined."""
    return jnp.where(log_weights <= NEVER / 2, 0.0, logs)


def _log_certainty_equivalent(logs: Array, log_weights: Array, power: Array) -> Array:
    """log M over the first axis."""
    logs = _unless_weightless(logs, log_weights)
    peak = jnp.max(log_weights + power * logs, axis=0)
    central = logs[len(logs) // 2]
    return log_mean([(logs, log_weights)], power, central, peak, partial(jnp.sum, axis=0), quick)


class Powers(NamedTuple):
    """The powers of the three means."""

    risk: Array  # γ
    survival: Array  # s
    time: Array  # ρ


class _Now(NamedTuple):
    log_consumption: Array
    weights: Weights  # each a pair of logs


class _Ending(NamedTuple):
    log_estate: Array | None
    log_growth: Array | None


class _Outcome(NamedTuple):
    certainty_equivalent: Array  # of this path alone
    sampled: Any  # what the estimate of v needs
    baseline: Any  # the same for a level stream, or None


class _LogEstimate(NamedTuple):
    log_value: Array
    influence: Array  # of each path on that
    bias: Array


class Utility(Recursive):
    """What expected and Epstein-Zin utility share."""

    name = "certainty_equivalent"
    weights: Weights
    reference_survival: Array  # that in the first state, which the weights were found for
    survival_reads: frozenset[str] = frozenset()  # the states that survival depends on
    survival_is_chosen = False  # whether decisions move any of those
    bequest: Array
    log_scale: Array | float = 0.0  # the log of the reported value over v
    unit_amounts = False  # whether consumption and the estate are taken to be 1, as in the baseline

    def __init__(
        self, consumption: Amount, estate: Amount | None, survival: Survival, growth: Callable[..., Any] | None
    ) -> None:
        require_arguments(consumption, "consumption", "date", "state", "choice")
        require_arguments(estate, "estate", "next_state")
        require_arguments(survival, "survival", "date", "state")
        require_arguments(growth, "growth", "date", "state", "choice", "shock")
        self.consumption, self.estate, self.survival, self.growth = consumption, estate, survival, growth

    @property
    @abc.abstractmethod
    def powers(self) -> Powers:
        """γ, s and ρ."""

    @abc.abstractmethod
    def _weights(self, deaths: Array) -> tuple[Weights, Array | float]:
        """The weights at each date, given the chance of dying before the next, and `log_scale`."""

    def _weight_on_consumption(self, survival: Array) -> Array | float:
        """The weight on the present, as far as it depends on survival."""
        return 1.0

    def _require_estate(self, bequest: Any, key: str) -> None:
        if self.estate is None and (seen := known(bequest)) is not None and seen != 0:
            raise InputError(f'{key} is above 0, so the objective needs to know what is left: give estate="wealth".')

    def _require_powers_off_zero(self) -> Array:
        """Whether no power is near zero, after raising if one is known to be."""
        sound = jnp.min(jnp.abs(jnp.stack(self.powers))) >= _LEAST_POWER * 0.999
        if (seen := known(sound)) is not None and not seen:
            raise InputError(
                "Survival depends on the state, and then risk aversion and the eis must be below 0.9 or above "
                "1.12. State log utility with Rewards."
            )
        return sound

    def prepared(self, dates: Array, start: Record) -> Objective:
        """The objective with its weights on these `dates`, for someone who stays in the state `start`."""
        rows = jnp.arange(len(dates))
        chances = jax.vmap(lambda row: chance_of_surviving(self.survival, dates, row, start))(rows)

        def survival(state: dict[str, Array]) -> dict[str, Array]:
            return {"chance": chance_of_surviving(self.survival, dates, rows[0], Record(state))}

        reads = frozenset(dependence(survival, dict(start))["chance"])
        if reads:  # then `current` rescales the weights by the ratio of each state's chances to these
            chances = jnp.where(rows < len(dates) - 1, jnp.clip(chances, _LEAST_CHANCE, 1 - _LEAST_CHANCE), 0.0)
            chances = chances * jnp.where(self._require_powers_off_zero(), 1.0, jnp.nan)
        weights, log_scale = self._weights(1 - chances)
        return self.changed(
            dates=dates, weights=weights, log_scale=log_scale, reference_survival=chances, survival_reads=reads
        )

    def baseline(self) -> Recursive | None:
        """Where survival depends on the state, the weights do not sum to one, so a level stream has to be valued.

        If decisions move survival, that would divide away the worth of a longer life. Then the level stream stays that
        of someone who keeps her first state.
        """
        if not self.survival_reads or self.survival_is_chosen or self.unit_amounts:
            return None
        return self.changed(unit_amounts=True, growth=None, present_bias=None)

    def _tempted(self) -> Recursive:
        """The weight on the future is β times as great against that on the present, and their sum is kept."""
        assert self.present_bias is not None
        time = self.weights.time
        tilted = time.at[:, 1].add(jnp.log(self.present_bias))
        tilted += (jnp.logaddexp(*time.T) - jnp.logaddexp(*tilted.T))[:, None]
        return self.changed(weights=self.weights._replace(time=tilted), present_bias=None)

    def _consumption(self, date: Array, state: Record, choice: Record) -> Array:
        given = self.consumption
        return one_number(choice[given] if isinstance(given, str) else given(date, state, choice), "consumption")

    def _estate(self, next_state: Record) -> Array:
        given = self.estate
        assert given is not None
        return one_number(next_state[given] if isinstance(given, str) else given(next_state), "estate")

    def current(self, row: Array, state: Record, choice: Record) -> _Now:
        """log c of a `choice` in a `state`, which is −∞ for c < 0, and the weights at the date numbered `row`."""
        consumption = 1.0 if self.unit_amounts else self._consumption(self.dates[row], state, choice)
        log_consumption = jnp.where(consumption < -_ROUNDING, -jnp.inf, log_amount(jnp.asarray(consumption, float)))
        on_present, on_future = self.weights.time[row]
        on_surviving, on_bequest = self.weights.survival[row]
        if self.survival_reads:
            actual = chance_of_surviving(self.survival, self.dates, row, state)
            reference = self.reference_survival[row]
            on_present += jnp.log(self._weight_on_consumption(actual) / self._weight_on_consumption(reference))
            on_surviving += log_weight(actual / jnp.where(reference > 0, reference, 1.0))
            on_bequest += log_weight((1 - actual) / (1 - reference))
        weights = Weights((on_present, on_future), (on_surviving, on_bequest))  # pyright: ignore[reportArgumentType]
        return _Now(log_consumption, weights)

    def ending(self, row: Array, state: Record, choice: Record, shock: Record, next_state: Record) -> _Ending:
        """The logs of the estate, and of the growth in the unit of account.

        The estate is that in `next_state`. The growth follows from the `state`, `choice` and `shock` at the date
        numbered `row`.
        """
        log_estate = None
        if self.estate is not None:
            log_estate = jnp.zeros(()) if self.unit_amounts else log_amount(self._estate(next_state))
        if self.growth is None:
            return _Ending(log_estate, None)
        log_growth = jnp.log(one_number(self.growth(self.dates[row], state, choice, shock), "growth"))
        return _Ending(None if log_estate is None else log_estate + log_growth, log_growth)

    def average(self, scores: Array, probabilities: Array) -> Array:
        """log M_γ over the first axis, of log `scores` with these `probabilities`."""
        return _log_certainty_equivalent(scores, log_weight(probabilities), self.powers.risk)

    def aggregate(self, now: _Now, alive: Array, dead: Array | None) -> Array:
        """log v, where v = M_ρ(c, M_s(alive, dead)).

        Args:
            now: what `current` gives.
            alive: log M_γ(v'), the certainty equivalent of surviving.
            dead: log M_γ(estate), or None if there is no estate.
        """
        return self._total(now, self._prospect(self._stakes(now), alive, dead))

    def bellman(self, current: _Now, later: Array, ending: _Ending, probabilities: Array) -> Array:
        """log v, from `current`, and from the `later` log v and the `ending` of outcomes with these `probabilities`."""
        return self.aggregate(current, *self._averages(later, ending, probabilities))

    def _averages(self, later: Array, ending: _Ending, probabilities: Array) -> tuple[Array, Array | None]:
        """log M_γ(v') and log M_γ(estate)."""
        if ending.log_growth is not None:
            later = later + ending.log_growth  # in this date's unit of account
        dead = None if ending.log_estate is None else self.average(ending.log_estate, probabilities)
        return self.average(later, probabilities), dead

    def _stakes(self, current: _Now) -> Any:
        return current.weights.survival

    def _prospect(self, stakes: Any, alive: Array, dead: Array | None) -> Array:
        """log M_s(alive, dead)."""
        alive = _unless_weightless(alive, stakes[0])
        if dead is not None:
            return log_mean_of_two(alive, _unless_weightless(dead, stakes[1]), stakes, self.powers.survival, quick)
        if self.survival_reads:  # M_s of one term, whose weight need not be one
            return alive + jnp.clip(stakes[0], _LEAST_LOG_SURVIVAL) / self.powers.survival
        return alive

    def _total(self, current: _Now, prospect: Array) -> Array:
        """log M_ρ(c, the prospect)."""
        affordable = current.log_consumption != -jnp.inf
        log_consumption = jnp.where(affordable, current.log_consumption, 0.0)
        value = log_mean_of_two(log_consumption, prospect, current.weights.time, self.powers.time, quick)
        return jnp.where(affordable, value, -jnp.inf)

    def straightening(self, scores: Array) -> Exponential:
        """Whatever the `scores`, the grid holds v."""
        return Exponential()

    def reported(self, score: Array) -> Array:
        """v, or the value itself, from the `score` log v."""
        return jnp.exp(score + self.log_scale)

    def _along(self, path: Path) -> tuple[_Now, _Ending]:
        rows = jnp.arange(len(self.dates))
        now = jax.vmap(self.current)(rows, path.state, path.choice)
        return now, jax.vmap(self.ending)(rows, path.state, path.choice, path.shock, path.next_state)

    @abc.abstractmethod
    def _sampled(self, path: Path) -> Any:
        """What `_mean` needs of one path."""

    @abc.abstractmethod
    def _mean(self, sampled: Any) -> _LogEstimate:
        """log v, each path's influence on it, and an estimate of its bias."""

    def _with_foresight(self, path: Path) -> Array:
        """log v of someone who knows the whole path in advance."""

        def earlier(later: Array, year: tuple[_Now, _Ending]) -> tuple[Array, None]:
            now, ending = year
            alive = later if ending.log_growth is None else later + ending.log_growth
            return self.aggregate(now, alive, ending.log_estate), None

        return jax.lax.scan(earlier, jnp.zeros(()), self._along(path), reverse=True)[0]

    def outcome(self, path: Path) -> _Outcome:
        """The certainty equivalent of one `path` alone, and what the estimate needs of it."""
        log_value, baseline = self._with_foresight(path), self.baseline()
        if not isinstance(baseline, Utility):
            return _Outcome(self.reported(log_value), self._sampled(path), None)
        log_value -= baseline._with_foresight(path)
        return _Outcome(self.reported(log_value), self._sampled(path), baseline._sampled(path))

    def estimate(self, outcomes: _Outcome) -> Estimate:
        """The certainty equivalent, from every path's `outcomes`."""
        log_value, influence, bias = self._mean(outcomes.sampled)
        # Each path's weight in the power mean is 1 + γ × its influence.
        effective_sample_size = len(influence) / jnp.mean((1 + self.powers.risk * influence) ** 2)
        if outcomes.baseline is not None:
            baseline = self._mean(outcomes.baseline)
            log_value, influence = log_value - baseline.log_value, influence - baseline.influence
        value = self.reported(log_value)
        return Estimate(value, value * (standard_error(influence) + bias), value * influence, effective_sample_size)

    def merit(self, outcomes: _Outcome) -> Array:
        """The log of the value of the `outcomes`, before any division by that of a level stream."""
        return self._mean(outcomes.sampled).log_value + self.log_scale

    def merit_influence(self, outcomes: _Outcome) -> Array:
        """The influence of each of the `outcomes` on the log of the value."""
        return self._mean(outcomes.sampled).influence


class ExpectedUtility(Utility):
    """Expected lifetime utility:  U = u(c) + discount × E[p U' + (1 − p) bequest × u(estate)].

    It is reported as a certainty equivalent: the level amount that, consumed at every date and left at death, gives U.

    Args:
        preferences: `PowerUtility`, or a subclass with a `utility` of its own.
        discount: the factor from one date to the next.
        consumption: the name of a decision, or a function of (date, state, choice).
        survival: p, as a `Mortality` if the dates are ages, or as a function of (date, state).
        bequest: the weight on the utility of the estate.
        estate: what is left at death: the name of a state, or a function of the next state.
        growth: for a problem stated in units of income, say, a function of (date, state, choice, shock) that gives the
            next date's unit over this one's.
        present_bias: β, a further factor on all that comes after the present date. It moves decisions, and the value is
            reported without it.
        naive: whether the saver believes that she will have no bias later. By default she foresees it.
    """

    def __init__(
        self,
        preferences: PowerUtility,
        discount: Any = 1.0,
        *,
        consumption: Amount = "consumption",
        survival: Survival = None,
        bequest: Any = 0.0,
        estate: Amount | None = None,
        growth: Callable[..., Any] | None = None,
        present_bias: Any = None,
        naive: bool = False,
    ) -> None:
        self._take_bias(present_bias, naive)
        if not isinstance(preferences, PowerUtility):
            raise InputError(f"ExpectedUtility takes PowerUtility, not {type(preferences).__name__}.")
        super().__init__(consumption, estate, survival, growth)
        self.preferences = preferences
        self._require_estate(bequest, "bequest")
        self.discount, self.bequest = one_number(discount, "discount"), one_number(bequest, "bequest")
        if estate is None:  # a bequest motive that `jit` hid from the check above must not be ignored
            self.discount = self.discount * jnp.where(self.bequest == 0, 1.0, jnp.nan)

    @property
    def powers(self) -> Powers:
        """All are 1 − R."""
        return Powers(*[self.preferences.power] * 3)

    def _future_weights(self, deaths: Array) -> tuple[Array, Array]:
        """At each date, the discounted weight of all that comes after it: on surviving, and on the bequest.

        They add up, with the 1 on the present, to the utility of a level stream over u of its amount:

            total = 1 + discount × p × total' + discount × (1 − p) × bequest
        """
        on_bequest = self.discount * deaths * self.bequest

        def earlier(later_total: Array, year: tuple[Array, Array]) -> tuple[Array, Array]:
            death, on_bequest = year
            on_surviving = self.discount * (1 - death) * later_total
            return 1 + on_surviving + on_bequest, on_surviving

        _, on_surviving = jax.lax.scan(earlier, jnp.zeros(()), (deaths, on_bequest), reverse=True)
        return on_surviving, on_bequest

    def _weights(self, deaths: Array) -> tuple[Weights, float]:
        on_surviving, on_bequest = self._future_weights(deaths)
        on_future = on_surviving + on_bequest
        time = jnp.stack([jnp.ones_like(on_future), on_future], axis=1) / (1 + on_future[:, None])
        bequest_share = on_bequest / jnp.where(on_future > 0, on_future, 1.0)
        survival = jnp.stack([1 - bequest_share, bequest_share], axis=1)
        return Weights(log_weight(time), log_weight(survival)), 0.0

    def prepared(self, dates: Array, start: Record) -> Objective:
        """The objective for these `dates` and this `start`. With the user's own utility it is a sum of `Rewards`."""
        ready = super().prepared(dates, start)
        assert isinstance(ready, ExpectedUtility)
        return ready if type(self.preferences).utility is PowerUtility.utility else ready._as_rewards(start)

    def _as_rewards(self, start: Record) -> Objective:
        """The same, once it is prepared, as a sum of utilities."""
        if self.survival_reads or self.growth is not None:
            raise InputError("With your own utility function or tastes, and growth or survival by state, use Rewards.")
        utility = self.preferences.utility
        on_surviving, on_bequest = self._future_weights(1 - self.reference_survival)
        total_weights = 1 + on_surviving + on_bequest

        def measure_from(row: Any, total: Array) -> Array:
            return increasing_inverse(utility, total / total_weights[row])

        rewards = Rewards(
            lambda date, state, choice: utility(self._consumption(date, state, choice)),
            self.discount,
            terminal=None if self.estate is None else lambda state: self.bequest * utility(self._estate(state)),
            survival=self.survival,
            measure=partial(measure_from, 0),
            present_bias=self.present_bias,
            naive=self.naive,
        )
        return rewards.changed(name=self.name, _measure_from=measure_from).prepared(self.dates, start)

    def _sampled(self, path: Path) -> Array:
        return self._with_foresight(path)

    def _mean(self, sampled: Array) -> _LogEstimate:
        log_value = log_power_mean(sampled, self.powers.risk)
        return _LogEstimate(log_value, log_influence(sampled - log_value, self.powers.risk), bias=jnp.zeros(()))


class RecursiveUtility(Utility):
    """Epstein-Zin utility:  V = (w c^ρ + β Ω^ρ)^(1/ρ),  Ω = (E[p V'^(1−R) + (1 − p) b^R estate^(1−R)])^(1/(1−R)).

    Args:
        preferences: `EpsteinZin`, which holds R, ψ, β, b and the choice of w.
        consumption: the name of a decision, or a function of (date, state, choice).
        survival: p, as a `Mortality` if the dates are ages, or as a function of (date, state).
        estate: what is left at death: the name of a state, or a function of the next state.
        growth: for a problem stated in units of income, say, a function of (date, state, choice, shock) that gives the
            next date's unit over this one's.
        as_consumption: report the level amount that, consumed at every date and left at death, gives V. Otherwise V.
        present_bias: β, a further factor on all that comes after the present date. It moves decisions, and the value is
            reported without it.
        naive: whether the saver believes that she will have no bias later. By default she foresees it.
    """

    pilot = True
    critics: dict[bool, critic.Critic]  # by `unit_amounts`: of the value, and of a level stream's

    def __init__(
        self,
        preferences: EpsteinZin,
        *,
        consumption: Amount = "consumption",
        survival: Survival = None,
        estate: Amount | None = None,
        growth: Callable[..., Any] | None = None,
        as_consumption: bool = True,
        present_bias: Any = None,
        naive: bool = False,
    ) -> None:
        self._take_bias(present_bias, naive)
        if not isinstance(preferences, EpsteinZin):
            raise InputError(f"RecursiveUtility takes EpsteinZin, not {type(preferences).__name__}.")
        if hasattr(preferences, "utility"):
            raise InputError("Epstein-Zin preferences have no utility function to override. Use ExpectedUtility.")
        if preferences.bequest_threshold is not None and not callable(estate):
            raise InputError(
                "preferences.bequest_threshold is in years of income, so give the estate as a function, such as "
                "lambda state: preferences.bequeathed(state.wealth, state.income)."
            )
        super().__init__(consumption, estate, survival, growth)
        self._require_estate(preferences.bequest, "preferences.bequest")
        self.preferences, self.bequest, self.as_consumption = preferences, preferences.bequest, as_consumption
        self.name = "certainty_equivalent" if as_consumption else "value"

    @property
    def powers(self) -> Powers:
        """As the preferences have them."""
        return Powers(self.preferences.risk_power, self.preferences.survival_power, self.preferences.time_power)

    def _weights(self, deaths: Array) -> tuple[Weights, Array | float]:
        weights, log_scale = self.preferences.weights(deaths)
        sound = jnp.array(self.estate is not None) | (self.preferences.bequest == 0)
        for condition in self.preferences.limit_conditions(deaths):
            if (seen := known(condition.holds)) is not None and not seen:
                raise InputError(f"{condition.key} {condition.problem}.")
            sound &= condition.holds
        weights = jax.tree.map(lambda logs: logs + jnp.where(sound, 0.0, jnp.nan), weights)
        return weights, 0.0 if self.as_consumption else log_scale

    def _reported_from(self, row: Array, score: Array) -> Array:
        if self.as_consumption:
            return self.reported(score)
        if type(self.preferences).weights is not EpsteinZin.weights:
            raise InputError(
                "Preferences with `weights` of their own give the level of V at the first date alone, so people "
                "with their own starts need as_consumption=True."
            )
        log_levels = self.preferences._weights_and_levels(1 - self.reference_survival)[1]
        return self.reported(score + log_levels[row] - log_levels[0])

    def _weight_on_consumption(self, survival: Array) -> Array | float:
        return 1 - self.preferences.discount * survival if self.preferences.weighting == "survival" else 1.0

    def baseline(self) -> Recursive | None:
        """None, if V itself is reported."""
        return super().baseline() if self.as_consumption else None

    def _years(self, path: Path) -> critic.Year:
        now, ending = self._along(path)
        return critic.Year(now, now.log_consumption, path.state, ending.log_estate, ending.log_growth)

    def informed(self, paths: Path) -> Objective:
        """The objective with its value function, fitted to these `paths`."""
        parts = [part for part in (self, self.baseline()) if isinstance(part, RecursiveUtility)]
        fit = partial(critic.fit, aggregate=self.aggregate, power=self.powers.risk)
        return self.changed(critics={part.unit_amounts: fit(jax.vmap(part._years)(paths)) for part in parts})

    def _sampled(self, path: Path) -> critic.Corrected:
        return critic.corrected(self.critics[self.unit_amounts], self._years(path), self.aggregate, self.powers.risk)

    def _mean(self, sampled: critic.Corrected) -> _LogEstimate:
        power = self.powers.risk
        # The fitted value is the same on every path, since all start alike.
        mean = jnp.mean(sampled.correction, axis=0)
        # log v = the fit + log(1 + γ × the mean correction)/γ
        full, rough = jnp.mean(sampled.log_value, axis=0) + mean * log1prel(power * mean)
        influence = (sampled.correction[:, 0] - mean[0]) / (1 + power * mean[0])
        return _LogEstimate(full, influence, bias=jnp.abs(full - rough))
