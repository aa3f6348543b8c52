"""A population, as the verbs see it: its model's own family, over a batch of types."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pensionjax.analysis.ascent import Ascent
from pensionjax.analysis.optimise import optimise
from pensionjax.analysis.verbs import as_rule
from pensionjax.core import devices
from pensionjax.core.code import refresh
from pensionjax.core.compiled import compiled, is_transformed
from pensionjax.core.errors import InputError
from pensionjax.core.family import Attempt, Family, Strategy
from pensionjax.core.memory import require_memory
from pensionjax.core.methods import GradientAscent, Grid, Method, MonteCarlo
from pensionjax.core.parts import is_valid, known
from pensionjax.core.registry import family_of, register
from pensionjax.core.results import Result, Simulation, Status, flagged, status_of
from pensionjax.core.trees import concrete, frozen
from pensionjax.numerics.dependence import dependence
from pensionjax.population.model import Population
from pensionjax.population.results import ByType, PooledScore, PooledSolution, batch_of, one_of
from pensionjax.problem import ProblemFamily, dynamics
from pensionjax.problem.grid.rule import GridRule
from pensionjax.problem.model import Crowded, on_terms

_GENERAL = ProblemFamily()
_BLOCK = 512  # paths of one type that are simulated together
_PROBED = 1_201  # paths over which a type's people are dealt, to check its grid


def _family(population: Population) -> Any:
    """The model's own. Only the general grid gives a value at every state and date."""
    return _GENERAL if population.has_starts else family_of(population.model)


def _over(function: Callable[..., Any], *batches: Any) -> Any:
    """`function` of each entry: in turn on a CPU, where each stops as soon as it can, and else all at once."""
    if devices.platform() == "cpu":
        return eqx.internal.scan(lambda _, each: (None, function(*each)), None, batches, kind="lax")[1]
    return eqx.filter_vmap(function)(*batches)


class _ForEach(eqx.Module):
    """A strategy, which each type follows in its own way."""

    strategy: Strategy

    def __call__(self, state: Any) -> Any:
        raise InputError("This strategy has a rule for each type. Give it population.model_of(0), say.")


def _of_type(population: Population, number: Any, rule: Any) -> tuple[Any, Any]:
    """The model of one type, and its part of `rule`."""
    model = population.model_of(number)
    if isinstance(rule, ByType) and rule.count != population.type_count:
        raise InputError(f"This rule is for {rule.count} types, and the population has {population.type_count}.")
    own = rule[number] if isinstance(rule, ByType) else rule
    return model, as_rule(model, rule.strategy) if isinstance(rule, _ForEach) else own


def _case(population: Population, number: Any, rule: Any = None) -> Crowded:
    """Those, as `_family` solves and values them."""
    model, own = _of_type(population, number, rule)
    if not population.has_starts:
        return Crowded(model, own)
    types, dealt = np.array(population.people.types), np.arange(_PROBED) * 0.6180339887 % 1
    people = [np.flatnonzero(types == each) for each in range(population.type_count)]
    owners = jnp.asarray(np.stack([own[(dealt * len(own)).astype(int)] for own in people]))[number]
    family: Any = family_of(model)
    return family._crowded(model, own, population._starts(number, owners))


def _on_paths(population: Population, number: Any, rule: Any, owners: Array) -> tuple[Any, Any]:
    """Those, as `_family` simulates them on paths that have these `owners`."""
    model, own = _of_type(population, number, rule)
    if not population.has_starts:
        return model, own
    family: Any = family_of(model)
    problem, joint = family.on_paths(model, own)
    return on_terms(problem, starts=population._starts(number, owners)), own if isinstance(own, GridRule) else joint


@compiled
def _first_case(population: Population, rule: Any) -> tuple[Any, Any]:
    """A strategy is left out, since its rule may take a solve."""
    return _case(population, 0, None if isinstance(rule, _ForEach) else rule)[:2]


def _in_own_units(case: Crowded, result: Any) -> Any:
    """A type's `result`, with each person's value and error in its `values`, as the model has them."""
    if getattr(result, "values", None) is None:
        return result
    errors = jnp.broadcast_to(frozen(case.sizes) * result.error, result.values.shape)
    return dataclasses.replace(result, values=(case.sizes * result.values, errors))


def _checked(family: Any, model: Any, result: Any) -> Any:
    return flagged(result, is_valid(model) & family.is_sound(model))


def _worst(statuses: Array) -> Array:
    return statuses[jnp.argmax(statuses != Status.OK.value)]


def _pooled(population: Population, types: Any) -> tuple[tuple[Array, Array, Array], dict[str, Any]]:
    """The value, error and status of the whole, and the other fields of its result, from those of the `types`."""
    own, weight = np.array(population.people.types), population.people.weight
    values, errors = types.value[own], types.error[own]
    if population.has_starts:
        values, errors = (each[own, np.arange(len(own))] for each in types.values)
        types = dataclasses.replace(types, values=None)
    value, error = (jnp.average(x, weights=weight) for x in (values, errors))
    return (value, error, _worst(types.status)), {"values": values, "people": population.roster(), "types": types}


def _layout(population: Population, paths: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Blocks of paths of one type: each one's type, its paths' owners, and where each person's paths are."""
    copies, types = paths // len(population), np.array(population.people.types)
    owners = [np.repeat(np.flatnonzero(types == number), copies) for number in range(population.type_count)]
    size = max(len(owners[0]) if len(owners) == 1 else min(_BLOCK, max(map(len, owners))), 4)
    size += size % 2
    padded = [np.pad(own, (0, -len(own) % size), constant_values=-1) for own in owners]
    numbers, every = (
        np.concatenate([np.full(len(own) // size, n) for n, own in enumerate(padded)]),
        np.concatenate(padded),
    )
    blocks = every.reshape(-1, size)
    return numbers, np.where(blocks < 0, blocks[:, :1], blocks), np.argsort(every, kind="stable")[np.sum(every < 0) :]


class _Rounds:
    """The rounds of a refinement, which follow the type that is least accurate."""

    def __init__(self, rounds: Any) -> None:
        self.rounds = rounds

    def __getattr__(self, name: str) -> Any:
        return getattr(self.rounds, name)

    def advance(self, result: Any) -> bool:
        types = jax.device_get(result.types)
        relative = np.nan_to_num(types.error / np.abs(types.value), nan=np.inf)
        worst = one_of(types, int(relative.argmax()))  # rounds are compared by the pooled value, whichever type that is
        return self.rounds.advance(dataclasses.replace(worst, certainty_equivalent=result.value))

    def finished(self, result: Any) -> Any:
        is_solved, count = isinstance(result, PooledSolution), len(result.types.status)
        types = jax.device_get(dataclasses.replace(result.types, rule=result.rule.rules) if is_solved else result.types)
        types = batch_of([self.rounds.finished(one_of(types, number)) for number in range(count)])
        result = dataclasses.replace(result, error=result.error + jnp.max(types.error - result.types.error))
        if not is_solved:
            return dataclasses.replace(result, types=types)
        return dataclasses.replace(result, rule=ByType(types.rule, count), types=dataclasses.replace(types, rule=None))


class PopulationFamily(Family[Population]):
    """Each type is solved once. Each person has her own paths, which are pooled by weight."""

    name = "population"
    model_type = Population
    strategy_types = ()
    rule_forms = ("neural", "by_date", "tabulated", "age_profile", "three_fund", "glide_path", "constant_mix")
    outcome = "the model's own outcome on each path"
    without_paths = "a population has none of its own. Take one type, as population.model_of(0)"

    def unused_settings(self, model: Population) -> tuple[str, ...]:
        return _family(model).unused_settings(model.model)

    def require_sound(self, model: Population) -> None:
        family_of(model.model).require_sound(model.model)

    def warnings(self, model: Population, method: Method | None) -> Iterator[str]:
        return _family(model).warnings(model.model, method)

    def without_derivative(self, model: Population) -> dict[str, str]:
        return _family(model).without_derivative(model.model)

    def maximises(self, model: Population) -> bool:
        return _family(model).maximises(model.model)

    def cost_basis(self, model: Population) -> Any:
        return _family(model).cost_basis(model.model)

    def blank_state(self, model: Population) -> Any:
        return family_of(model.model).blank_state(model.model)

    def exercise(self, model: Population, nudge: Array) -> Any:
        return family_of(model.model).exercise(model.model, nudge)

    def memory(self, model: Population, method: Method | None) -> int:
        return model.type_count * _family(model).memory(_first_case(model, None)[0], method)

    def rule_for(self, model: Population, strategy: Strategy) -> Any:
        refresh(model.model, strategy)
        return _ForEach(strategy)

    def _on_grid(self, model: Population, method: Any) -> Any:
        if model.has_starts and not isinstance(method, Grid):
            raise InputError(
                "People with starts of their own are solved and valued on the grid alone. For any other method, give "
                "a few values of the parameters that set the start. `simulate` takes any rule."
            )
        return method

    def choose(self, model: Population, method: Method | None) -> Method | None:
        asked = method or (Grid() if model.has_starts else None)
        return self._on_grid(model, _family(model).choose(_first_case(model, None)[0], asked))

    def choose_valuation(self, model: Population, rule: Any, method: Grid | MonteCarlo | None) -> Grid | MonteCarlo:
        (first, own), asked = _first_case(model, rule), method or (Grid() if model.has_starts else None)
        return self._on_grid(model, _family(model).choose_valuation(first, own or rule, asked))

    def refinement(self, model: Population, rule: Any, method: Method | None) -> Any:
        first, own = _first_case(model, rule)
        rounds = _family(model).refinement(first, own or rule, method)
        return rounds and _Rounds(rounds)

    def review(self, model: Population, result: Any, attempt: Attempt) -> None:
        """What the model's own family says of each type."""
        if not hasattr(result, "types") or is_transformed(concrete((model, result, attempt))):
            return
        model, result, attempt = concrete((model, result, attempt))
        types, is_failed = jax.device_get(result.types), known(result.status) != Status.OK.value
        for number in range(model.type_count):
            found = one_of(types, number)
            if isinstance(result, PooledSolution) and is_failed:
                found = dataclasses.replace(found, rule=result.rule[number])
            own, rule = _case(model, number, attempt.rule)[:2] if is_failed else (model.model, None)
            _family(model).review(own, found, attempt._replace(rule=rule))

    def solve(self, model: Population, method: Method | None, key: Array) -> PooledSolution:
        family, count = _family(model), model.type_count

        def solved(number: Array) -> Result:
            case = _case(model, number)
            found = _checked(family, case.problem, family.solve(case.problem, method, key))
            return dataclasses.replace(_in_own_units(case, found), rule=case.as_own(found.rule))

        types = _over(solved, jnp.arange(count))
        worth, fields = _pooled(model, dataclasses.replace(types, rule=None))
        return PooledSolution(*worth, ByType(types.rule, count), **fields)

    def evaluate(self, model: Population, rule: Any, method: Grid | MonteCarlo, key: Array) -> PooledScore:
        family = _family(model)

        def valued(number: Array) -> Result:
            case = _case(model, number, rule)
            found = _checked(family, case.problem, family.evaluate(case.problem, case.rule, method, key))
            return _in_own_units(case, family.guarded(case.problem, found, Attempt(case.rule, method, key)))

        worth, fields = _pooled(model, _over(valued, jnp.arange(model.type_count)))
        return PooledScore(*worth, **fields)

    def paths_for(self, model: Population, paths: int) -> int:
        """The same number for each person: one, or else whole pairs."""
        copies = -(-paths // len(model))
        return len(model) * (copies + (copies > 1) * (copies % 2))

    def is_valued_on_paths(self, model: Population) -> bool:
        return not model.has_starts

    def simulate(self, model: Population, rule: Any, sampling: MonteCarlo, key: Array, history: bool) -> Simulation:
        return self._simulated(model, rule, sampling, key, _family(model).simulate)

    def simulate_unvalued(self, model: Any, rule: Any, sampling: MonteCarlo, key: Array, history: bool) -> Simulation:
        found = self._simulated(model, rule, sampling, key, _family(model).simulate_unvalued)
        return dataclasses.replace(found, certainty_equivalent=jnp.ones(()), error=jnp.zeros(()))

    def _simulated(self, model: Population, rule: Any, sampling: MonteCarlo, key: Array, simulate: Any) -> Simulation:
        """Every path is kept, in order of the people."""
        family, paths = _family(model), self.paths_for(model, sampling.paths)
        numbers, owners, places = _layout(model, paths)
        block = dataclasses.replace(sampling, paths=owners.shape[1])

        def simulated(number: Array, owners: Array, key: Array) -> Simulation:
            own, its_rule = _on_paths(model, number, rule, owners)
            found = simulate(own, its_rule, block, key, True)
            if len(found.outcomes) != block.paths or (len(numbers) > 1 and _has_few_scenarios(own)):
                raise InputError("A population needs fresh paths, and these shocks are a finite set of scenarios.")
            status = status_of((~(is_valid(own) & family.is_sound(own)), Status.INVALID_INPUT), (True, found.status))
            return family.guarded(own, dataclasses.replace(found, status=status), Attempt(its_rule, block, key))

        keys = (
            key[None] if len(numbers) == 1 else jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(len(numbers)))
        )
        blocks = _over(simulated, jnp.asarray(numbers), jnp.asarray(owners), keys)
        require_memory(3 * sum(x.size for x in blocks.history.values()), "Lower paths, or name the series to keep.")
        by_path = blocks.outcomes, blocks.history, blocks.alive, blocks.likelihood
        outcomes, history, alive, likelihood = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[places], by_path)
        if alive is not None:  # it has the derivative of the likelihood, which `weighted` brings in for a population
            alive = alive if likelihood is None else alive / (1 + likelihood[:, None])
        times, copies, weight = blocks.times[0], paths // len(model), model.people.weight
        counts = jnp.repeat(weight / jnp.mean(weight), copies)[:, None] * jnp.ones(len(times))
        if "date" in model.people.starts:
            first = jnp.repeat(jnp.argmin(jnp.abs(times - model.people.date[:, None]), axis=1), copies)[:, None]
            counts *= jnp.arange(len(times)) >= first
            alive = alive if alive is None else alive / jnp.take_along_axis(alive, first, axis=1)
        shares = (
            jnp.zeros(len(numbers)).at[places // block.paths].add(jnp.repeat(weight, copies)) / copies / weight.sum()
        )
        value, error = jnp.sum(shares * blocks.value), jnp.linalg.norm(frozen(shares * blocks.error))
        found = Simulation(value, error, _worst(blocks.status), None, outcomes, times, {}, {}, history)
        found = dataclasses.replace(found, likelihood=likelihood, people=model.roster())
        return found.weighted(counts if alive is None else counts * alive)

    def enriched(self, model: Population, factor: Array) -> Population:
        """Everybody's resource rises alike."""
        if states := set(model.people.starts) - {"date"}:
            start = dependence(lambda x: dict(dynamics.start_of(model.model.enriched(x[""]))[0]), {"": factor})
            for name in (name for name in states if start[name]):
                raise InputError(f"A cost raises the parameter that sets {name}. Give that as the column, not {name}.")
        factor = factor if model.enrichment is None else factor * model.enrichment
        return eqx.tree_at(lambda whole: whole.enrichment, model, factor, is_leaf=lambda x: x is None)

    def completed(self, model: Population, method: GradientAscent) -> GradientAscent:
        self._on_grid(model, method)
        if method.over:
            raise InputError("A population's types are fitted one by one, so leave out solver.over.")
        return method

    def starting_rule(self, model: Population, form: str, key: Array) -> Any:
        return ByType(None, model.type_count)  # each type's own fit chooses

    def fit(self, model: Population, rule: Any, method: GradientAscent, key: Array, **options: Any) -> Ascent:
        """Each type in turn, by one compiled program."""
        if options.pop("checkpoint") is not None:
            raise InputError("A population's ascent takes no checkpoint. Fit each population.model_of(n) with its own.")
        starts = [rule[number] if isinstance(rule, ByType) else rule for number in range(model.type_count)]
        fits = [optimise(model.model_of(n), start, method, key=key, **options) for n, start in enumerate(starts)]
        return Ascent(ByType(batch_of([fit.rule for fit in fits]), len(fits)), jnp.concatenate([x.trace for x in fits]))

    def scoring_of_fit(self, model: Population, rule: Any, method: GradientAscent) -> Grid | MonteCarlo | None:
        return _family(model).scoring_of_fit(model.model, rule[0], method)

    def without_gap(self, model: Population) -> str | None:
        return "each type has its own, and is warned of if that is large"

    def objective(self, model: Population, rule: Any, sampling: MonteCarlo, key: Array) -> Array:
        merits = _over(
            lambda n: _family(model).objective(*_case(model, n, rule)[:2], sampling, key), jnp.arange(model.type_count)
        )
        return jnp.average(merits[np.array(model.people.types)], weights=model.people.weight)

    def summary(self, model: Population, solution: Any) -> dict[str, Array]:
        """The model's own, as the weighted mean of the types'. People with starts of their own have only a value."""
        if model.has_starts or not isinstance(solution, PooledSolution):
            return {"certainty_equivalent": solution.value}

        def of(number: Array) -> dict[str, Array]:
            own, rule = _of_type(model, number, solution.rule)
            found = _family(model).summary(own, dataclasses.replace(one_of(solution.types, number), rule=rule))
            return _family(model).guarded_summary(own, found)

        own, weight = np.array(model.people.types), model.people.weight
        return jax.tree.map(
            lambda x: jnp.average(x[own], axis=0, weights=weight), _over(of, jnp.arange(model.type_count))
        )


def _has_few_scenarios(model: Any) -> bool:
    shocks = dynamics.shocks_of(model).values() if isinstance(family_of(model), ProblemFamily) else ()
    return any(shock.available(False) is not None for shock in shocks)


register(PopulationFamily())
