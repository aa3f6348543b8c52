"""A problem's paths under a rule."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pensionjax.core.errors import InputError
from pensionjax.core.methods import MonteCarlo
from pensionjax.core.registry import family_of
from pensionjax.core.trees import frozen
from pensionjax.economy.shocks import Draws
from pensionjax.numerics.dependence import dependence
from pensionjax.numerics.means import with_likelihood_ratio
from pensionjax.numerics.paths import ALIVE, Paths, Series, run_paths
from pensionjax.numerics.walk import on_every_path, walk
from pensionjax.problem import dynamics, tastes
from pensionjax.problem.model import Problem, starts_of
from pensionjax.problem.objectives import Estimate, Objective, Path, one_number, require_arguments
from pensionjax.problem.ranges import entry_names
from pensionjax.problem.record import Record
from pensionjax.problem.recursive import Rewards, chance_of_surviving
from pensionjax.problem.utility import Utility

_PILOT_PATHS = 4_096
_LEAST_PILOT_PATHS = 256  # in training, where they are drawn at every iteration
_PILOT_STREAM = 2**20  # folded into the key, beyond the number of any shock
_TASTE_STREAM = _PILOT_STREAM + 1


class _Carried(NamedTuple):
    state: Record
    sound: Array  # whether every decision and state so far was
    log_probability: Array  # of the discrete shocks and choices so far
    memory: dict[str, Any]
    first_date: Array | None = None  # in a population. Until then the state stands still


class _Recorded(NamedTuple):
    state: Record
    choice: Record
    observed: Record
    shock: Record
    next_state: Record
    sound: Array
    memory: Any


def _likelihood(log_probability: Array) -> Array:
    return log_probability - jax.lax.stop_gradient(log_probability)


class Rollout(NamedTuple):
    """A chunk of paths, which run along the last axis of every array but the dates.

    Attributes:
        paths: the paths.
        sound: whether a path had no NaN, no empty limits and no discrete value outside its options.
        sound_until: the same as of each date, shape (dates, paths).
        log_probability: that of each path's discrete shocks, and of the decisions that were drawn.
    """

    paths: Path
    sound: Array
    sound_until: Array
    log_probability: Array

    @property
    def likelihood(self) -> Array:
        """Zero, with the derivative of `log_probability`."""
        return _likelihood(self.log_probability)

    def each(self, function: Callable[[Path], Any], out_axes: int = -1) -> Any:
        """`function` of each path."""
        axes = dict.fromkeys(Path._fields, -1) | {"date": None}
        return jax.vmap(function, (Path(**axes),), out_axes)(self.paths)  # pyright: ignore[reportArgumentType]


def rollout(
    problem: Problem, rule: Any, key: Array, pairs: Array, *, training: bool = False, twinned: bool = False
) -> Rollout:
    """The paths numbered `pairs`, and their mirror images.

    If they are `twinned`, pairs 2k and 2k + 1 meet the same shocks, but for draws whose chances the rule moves.
    """
    return with_memories(problem, rule, key, pairs, dynamics.shocks_of(problem), training, False, twinned)[0]


def with_memories(
    problem: Problem,
    rule: Any,
    key: Array,
    pairs: Array,
    shocks: Any,
    training: bool = False,
    keeps_memories: bool = True,
    twinned: bool = False,
) -> tuple[Rollout, Any]:
    """`rollout` with these `shocks`, and what each of them has in its memory after each date."""
    dates = jnp.asarray(dynamics.dates_of(problem))
    keys = {name: jax.random.fold_in(key, number) for number, name in enumerate(shocks)}
    decisions = dynamics.first_decisions(problem)
    has_taste = decisions.tasted or (twinned and decisions.discrete)
    own = dynamics.influenced_shocks(problem) if twinned else shocks
    numbers = {name: pairs if name in own else pairs // 2 for name in shocks}

    def draw(now: _Carried, row: Array) -> tuple[_Carried, tuple[Record, Array | None]]:
        samples = {
            name: shock.sample(now.memory[name], Draws(keys[name], numbers[name], row, training), dates[row], now.state)
            for name, shock in shocks.items()
        }
        logs = sum(sample.log_probability for sample in samples.values() if sample.log_probability is not None)
        memory = {name: sample.memory for name, sample in samples.items()}
        drawn = Record({name: sample.value for name, sample in samples.items()})
        taste = (
            Draws(jax.random.fold_in(key, _TASTE_STREAM), pairs, row, training).uniforms(1)[0] if has_taste else None
        )
        return now._replace(log_probability=now.log_probability + logs, memory=memory), (drawn, taste)

    def step(now: _Carried, date: Array, drawn: tuple[Record, Array | None]) -> tuple[_Carried, _Recorded]:
        shock, taste = drawn
        if taste is None:
            chosen = dynamics.choose(problem, date, now.state, rule)
            choice, is_made = chosen.choice, chosen.sound
        else:
            choice, is_made, log_chance = tastes.drawn(problem, date, now.state, rule, taste)
            now = now._replace(log_probability=now.log_probability + log_chance)
        observed = dynamics.observations(problem, date, now.state, choice)
        next_state, is_state = dynamics.advance(problem, date, now.state, choice, shock)
        # What follows the last date matters only if the objective reads it.
        sound = now.sound & is_made & (dynamics.every(is_state.values()) | (date == dates[-1]))
        sound &= ~jnp.isnan(now.log_probability)
        if now.first_date is not None:
            waiting = partial(jnp.where, date < now.first_date)
            next_state, sound = jax.tree.map(waiting, (now.state, now.sound), (next_state, sound))
        recorded = _Recorded(
            now.state, choice, observed, shock, next_state, sound, now.memory if keeps_memories else None
        )
        return now._replace(state=next_state, sound=sound), recorded

    start, is_state = dynamics.start_of(problem)
    first = on_every_path(_Carried(start, dynamics.every(is_state.values()), jnp.zeros(()), {}), pairs)
    if starts_of(problem) is not None:
        states, rows, sound = dynamics.peoples_starts(problem, jnp.concatenate([2 * pairs, 2 * pairs + 1]))
        first = first._replace(state=states, sound=sound, first_date=dates[rows])
    memory = {
        name: shock.begin(Draws(keys[name], numbers[name], jnp.int32(0), training)) for name, shock in shocks.items()
    }
    last, by_date = walk(step, first._replace(memory=memory), dates, key=key, pairs=pairs, shocks=draw)
    paths = Path(dates, by_date.state, by_date.choice, by_date.observed, by_date.shock, by_date.next_state, last.state)
    return Rollout(paths, last.sound, by_date.sound, last.log_probability), by_date.memory


def within_reach(problem: Problem, sampling: MonteCarlo, training: bool = False) -> MonteCarlo:
    """`sampling`, with no more paths than the problem's shocks have."""
    counts = [shock.available(training) for shock in dynamics.shocks_of(problem).values()]
    paths = min([sampling.paths, *(count for count in counts if count is not None)])
    if paths < 4:
        raise InputError(
            f"The shocks have only {paths} paths to {'fit' if training else 'score'} on, and 4 are needed."
        )
    return MonteCarlo(paths=paths, chunk_size=sampling.chunk_size)


def pilot(problem: Problem, rule: Any, paths: int, key: Array, training: bool = False) -> Rollout:
    """Follow a rule on a few paths, all at once, and keep them whole.

    Args:
        problem: the problem.
        rule: a function from a state, which also holds the `date`, to a dict of decisions.
        paths: how many. It is cut to those that the shocks have, and to an even number.
        key: a JAX key.
        training: whether to take the paths that rules are fitted to, and not those that they are scored on.

    Returns:
        A `Rollout`. Its `paths` have shape (dates, ..., paths), and its `each(function)` maps a function over them.
    """
    pairs = within_reach(problem, MonteCarlo(paths=paths), training).paths // 2
    return rollout(problem, rule, key, jnp.arange(pairs), training=training)


def series_of(problem: Problem, paths: Path) -> Series:
    """The states, decisions and observations, each of shape (dates, paths). An array has a series for each entry."""
    ranges, series = dynamics.first_decisions(problem).ranges, {}
    for name, values in (paths.state | paths.choice | paths.observed).items():
        dates, *shape, count = values.shape
        entries = values.reshape(dates, -1, count).astype(float)
        series |= {each: entries[:, i] for i, each in enumerate(entry_names(name, ranges.get(name), tuple(shape)))}
    return series


def _alive(problem: Problem, found: Rollout) -> Array | None:
    """Each path's chance of being alive, shape (dates, paths), or None if that is the same on all."""
    if (own := family_of(problem).alive_along(problem)) is not None:
        return found.each(own)
    objective, dates = dynamics.stated_objective(problem), found.paths.date
    if not isinstance(objective, Rewards | Utility) or not callable(objective.survival):
        return None

    def chance(row: Array, state: Record) -> Array:
        return chance_of_surviving(objective.survival, dates, row, state)

    start = dict(dynamics.start_of(problem)[0])
    if not dependence(lambda state: {"chance": chance(jnp.int32(0), Record(state))}, start)["chance"]:
        return None

    def along(path: Path) -> Array:
        return jnp.cumprod(jnp.append(1.0, jax.vmap(chance)(jnp.arange(len(dates)), path.state)[:-1]))

    return found.each(along)


def of_the_living(problem: Problem, found: Rollout, series: Series) -> Series:
    """The `series` of some paths as `run_paths` takes them, with weights if survival depends on the state.

    Their means have the derivative that comes through the probabilities of discrete shocks.
    """
    if (alive := _alive(problem, found)) is None:
        return {name: with_likelihood_ratio(x, found.likelihood) for name, x in series.items()}
    least = float(jnp.finfo(alive.dtype).tiny) ** 0.4  # on a date when nobody is alive, all paths count alike
    return series | {ALIVE: (alive + least) * (1 + found.likelihood)}


class Sampled(NamedTuple):
    """A rule's outcomes on all paths, which run along the first axis, and the `objective` that is to judge them.

    Attributes:
        limited: the outcome of each of the problem's limits, shape (paths, limits), or None.
        figures: whatever else the problem's family keeps of each path, by name.
        log_probability: that of each path's discrete draws, of which `likelihood` has only the derivative.
        twinned: as in `sample`.
    """

    objective: Objective
    outcomes: Any
    sound: Array
    likelihood: Array
    paths: Paths
    limited: Any = None
    figures: Any = None
    log_probability: Any = None
    twinned: bool = False

    def estimate(self) -> Estimate:
        """The objective's value. Its derivative includes that through the probabilities of discrete shocks."""
        found = self.objective.estimate(self.outcomes)
        if found.influence is None or not self.objective.has_influence:
            return found
        return found._replace(value=found.value + jnp.mean(self.likelihood * frozen(found.influence)))


def outcome_of(problem: Problem, outcome: Any, path: Path) -> Array:
    """One path's `outcome`: a function of it, or the name of a last state or of one of the problem's figures."""
    if callable(outcome):
        require_arguments(outcome, "An outcome", "path")
        return one_number(outcome(path), "An outcome")
    named = {name: lambda problem, path, name=name: path.final[name] for name in path.final} | dict(
        family_of(problem).named_outcomes
    )
    if outcome in named:
        return one_number(named[outcome](problem, path), f"The outcome {outcome!r}")
    figures = ({"fund": path.final.wealth} if "wealth" in named else {}) | dynamics.figures(problem, path)
    if outcome not in figures:
        raise InputError(
            f"There is no outcome {outcome!r}. Choose from {', '.join(named | figures)}, add one to the problem's "
            "`summary`, or give a function of the path."
        )
    return figures[outcome]


def sample(
    problem: Problem,
    rule: Any,
    sampling: MonteCarlo,
    key: Array,
    *,
    training: bool = False,
    keep: int | None = None,
    twinned: bool = False,
) -> Sampled:
    """Follow a rule on many paths, a chunk at a time, and keep each one's outcome.

    Args:
        problem: the problem.
        rule: a function from a state, which also holds the `date`, to a dict of decisions.
        sampling: the number of paths, which is cut to those that the shocks have, and the size of a chunk.
        key: a JAX key.
        training: whether to take the paths that rules are fitted to, and not those that they are scored on.
        keep: how many paths keep their series. With None, no series is kept or averaged.
        twinned: whether paths 4k + 2 and 4k + 3 meet the same shocks as 4k and 4k + 1, but for draws whose chances the
            rule moves. Each is then a yardstick for its twin, and standard errors are too small.

    Returns:
        A `Sampled`. Its `outcomes` have the paths along the first axis, and its `estimate()` values them.
    """
    objective, sampling = dynamics.objective_of(problem), within_reach(problem, sampling, training)
    if objective.pilot:
        count = max(sampling.paths, _LEAST_PILOT_PATHS) if training else _PILOT_PATHS
        trial = pilot(*frozen((problem, rule)), count, jax.random.fold_in(key, _PILOT_STREAM), training)
        objective = objective.informed(trial.each(lambda path: path, out_axes=0))

    limits = dynamics.limits_of(problem)

    def kept(path: Path) -> tuple[Any, ...]:
        limited = limits and jnp.stack([outcome_of(problem, outcome, path) for outcome in limits.outcomes])
        return objective.outcome(path), limited, family_of(problem).path_figures(problem, path)

    def simulator(pairs: Array) -> tuple[Any, Series]:
        found = rollout(problem, rule, key, pairs, training=training, twinned=twinned)
        series = {} if keep is None else of_the_living(problem, found, series_of(problem, found.paths))
        return (found.each(kept), found.sound, found.log_probability), series

    paths = run_paths(simulator, sampling, keep or 2)
    (outcomes, limited, figures), sound, log_probability = paths.finals
    sound = jnp.all(sound) & (limited is None or ~jnp.any(jnp.isnan(limited)))
    outcomes = family_of(problem).as_outcomes(outcomes, limited, figures)
    return Sampled(
        objective, outcomes, sound, _likelihood(log_probability), paths, limited, figures, log_probability, twinned
    )


def mean_summary(problem: Problem, rule: Any, paths: int, key: Array) -> dict[str, Array]:
    """The means of the problem's own figures."""
    found = pilot(problem, rule, paths, key)
    figures = found.each(lambda path: dynamics.figures(problem, path))
    return {name: jnp.mean(with_likelihood_ratio(x, found.likelihood)) for name, x in figures.items()}
