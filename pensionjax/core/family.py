"""What a model family provides, so that `analysis` is written once for all of them."""

import abc
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Generic, Literal, NamedTuple, TypeVar

import jax
from jax import Array

from pensionjax.core.errors import InputError, ParameterError
from pensionjax.core.methods import GradientAscent, Grid, Method, MonteCarlo
from pensionjax.core.parts import Part
from pensionjax.core.results import Result, Score, Simulation, Solution

M = TypeVar("M", bound=Part)
R = TypeVar("R", bound=Result)


class Strategy(Part):
    """A named way of behaving, such as ten-year lifestyling, that gives a rule for whichever model it meets."""

    compiles_itself: ClassVar[bool] = False  # whether `rule` has its own `jit`, which several strategies can share

    @abc.abstractmethod
    def rule(self, model: Any) -> Any:
        """The rule that this strategy means for `model`."""

    def given(self, model: Any, optimum: Any) -> Any:
        """The rule for `model` if it is built around the best rule, the `optimum`, and otherwise None."""
        return None

    def restricted(self, model: Any, binding: bool = True) -> Any:
        """The model whose optimal rule, by the default method, is this strategy's; or None if there is none.

        Args:
            model: the model without the strategy.
            binding: if false, the result has the same form but restricts nothing, so both share compiled programs.
        """
        return None

    def unrestricted(self, model: Any, solution: Any) -> Any:
        """The optimum of `model`, from the `solution` of `restricted(model, binding=False)`."""
        return solution

    def describe(self, model: Any) -> str:
        """What following it means in `model`, in one line."""
        return (type(self).__doc__ or "").strip().partition("\n")[0].rstrip(".")

    def parts(self, model: Any) -> dict[str, "Strategy"]:
        """By name, the strategies that each fix only one of the choices that this one fixes. A run costs them too.

        Args:
            model: the model in which they are to be followed.
        """
        return {}


class Attempt(NamedTuple):
    """What a verb was asked to do. The `rule` is None in a solve."""

    rule: Any
    method: Method | None
    key: Array


class Family(abc.ABC, Generic[M]):
    """All that one kind of model offers: its solvers, its usual strategies, its designer and its report.

    `choose`, `choose_valuation`, `warnings`, `without_derivative` and `review` run outside the compiled core and may
    look at values (through `core.parts.known`). All else is pure and traceable: it reports failure as a status, and
    raises `InputError` only for structure that it cannot handle. The verbs in `analysis` add validation, `jit` and
    errors.
    """

    name: ClassVar[str]
    model_type: type[M]
    strategy_types: ClassVar[tuple[type[Strategy], ...]]
    mean_figures: ClassVar[tuple[str, ...]] = ()  # those of `path_figures` whose means join a comparison's summary
    has_compiled_parts: ClassVar[bool] = True  # whether `exercise` may reach the user's code within a `jit` of its own
    rule_forms: ClassVar[tuple[str, ...]]  # for `starting_rule`; the first is the default
    outcome: ClassVar[str]  # what `Simulation.outcomes` holds, in words
    example: ClassVar[str | None] = None  # the bundled config that `init` and `benchmark` start from
    designer: ClassVar[Any] = None  # a `Designer`, if its models have a member who retires
    named_outcomes: ClassVar[Mapping[str, Any]] = {}  # functions of (model, path) that objectives and limits can name
    without_paths: ClassVar[str] = "this model is no Problem"  # why nothing can be stated on an outcome of its paths

    def unused_settings(self, model: M) -> tuple[str, ...]:
        """The settings of methods, such as "grid.nodes", that are refused because they would have no effect."""
        return ("grid.other_points", "grid.nodes", "grid.scan", "grid.general", "grid.tolerance")

    def require_sound(self, model: M) -> None:
        """Raise for any mistake in `model`, beyond its conditions, that shows before a solver is compiled."""
        return None

    def is_sound(self, model: M) -> Array | bool:
        """Whether `require_sound` would pass `model`, as a traced flag."""
        return True

    def warnings(self, model: M, method: Method | None) -> Iterator[str]:
        """What a user should know before trusting a solution of `model` by `method`."""
        yield from ()

    def review(self, model: M, result: Result, attempt: Attempt) -> None:
        """Warn of a doubtful result, or raise for a failed one with more detail than its status has."""
        return None

    def guarded(self, model: M, result: R, attempt: Attempt) -> R:
        """The `result` of an `attempt` on `model`, with any derivative that would be wrong refused."""
        return result

    def guarded_summary(self, model: M, summary: dict[str, Array]) -> dict[str, Array]:
        """The same for the `summary` of an optimum of `model`."""
        return summary

    def choose(self, model: M, method: Method | None) -> Method | None:
        """The method that `solve` gets, given what the user asked for. Raises if that cannot work."""
        return method

    def choose_valuation(self, model: M, rule: Any, method: Grid | MonteCarlo | None) -> Grid | MonteCarlo:
        """The method that `evaluate` gets, given what the user asked for. Raises if that cannot work."""
        return Grid() if method is None else method

    def refinement(self, model: M, rule: Any, method: Method | None) -> Any:
        """The rounds that choose the sizes of `method`, to solve `model` or to value `rule`, or None if it has none.

        Each round is run with their `method`, for as long as their `advance(result)` is true. Then `finished(result)`
        is the result, and `chosen` is the method with those sizes.
        """
        return None

    def is_brief(self, model: M, *arguments: Any) -> bool:
        """Whether work on `model`, with any method and rule among the `arguments`, is far quicker than compiling it."""
        return False

    def with_traced_setting(self, model: M, method: Method | None, key: str) -> M:
        """`model`, with the whole-number setting at `key` turned into a parameter if `method` can trace it.

        A sweep over that setting then compiles once. It asks this only of studies with no code of the user's.
        """
        return model

    def without_derivative(self, model: M) -> dict[str, str]:
        """The parameters in which results have no derivative at these values, each with the reason."""
        return {}

    def result_without_derivative(self, model: M, name: str) -> str | None:
        """Why sensitivities leave out one of the summary's results, or None if they do not.

        Args:
            model: the model whose sensitivities are wanted.
            name: the result's name in the flattened summary, with a dot between levels.
        """
        return None

    @abc.abstractmethod
    def blank_state(self, model: M) -> Any:
        """A state with the right shapes, to trace a rule on."""

    def exercise(self, model: M, nudge: Array) -> Any:
        """Results that between them call all of the user's code in `model`. They are traced, and never computed.

        `nudge` is a number to add to any state or decision that is made up for this.
        """
        method, key = self.choose(model, None), jax.random.key(0)
        is_fitted = isinstance(method, GradientAscent)
        found = None if is_fitted else self.solve(model, method, key)
        rule = self.starting_rule(model, self.rule_forms[0], key) if found is None else found.rule
        return found, self.simulate(model, rule, MonteCarlo(paths=4), key, False)

    @abc.abstractmethod
    def solve(self, model: M, method: Method | None, key: Array) -> Solution:
        """The optimum, by any method but gradient ascent."""

    @abc.abstractmethod
    def evaluate(self, model: M, rule: Any, method: Grid | MonteCarlo, key: Array) -> Score:
        """The worth of `rule`, which may be a plain function of the family's `State`."""

    @abc.abstractmethod
    def simulate(self, model: M, rule: Any, sampling: MonteCarlo, key: Array, history: bool) -> Simulation:
        """Paths under `rule`. With `history`, every path is kept at every step."""

    def paths_for(self, model: M, paths: int) -> int:
        """How many paths of `model` are simulated when so many `paths` are asked for."""
        return paths

    def is_valued_on_paths(self, model: M) -> bool:
        """Whether a simulation of `model` gives the rule's worth too."""
        return True

    def rule_for(self, model: M, strategy: Strategy) -> Any:
        """The rule that `strategy` means for `model`, if the strategy cannot say that itself. Otherwise None."""
        return None

    def simulate_unvalued(self, model: M, rule: Any, sampling: MonteCarlo, key: Array, history: bool) -> Simulation:
        """`simulate`, with any finite number for the value. It is worth overriding where valuing is separate work.

        Args:
            model: the model.
            rule: a function from a state to its decisions.
            sampling: how many paths.
            key: a JAX key.
            history: whether every path is kept at every step.
        """
        return self.simulate(model, rule, sampling, key, history)

    @abc.abstractmethod
    def objective(self, model: M, rule: Any, sampling: MonteCarlo, key: Array) -> Array:
        """A cheap estimate of the log certainty equivalent, for gradient ascent to climb."""

    @abc.abstractmethod
    def starting_rule(self, model: M, form: str, key: Array) -> Any:
        """A neutral rule of one of `rule_forms`."""

    def limited(self, model: M, rule: Any) -> Any:
        """`rule` as the model applies it: one whose own decisions keep to the model's limits."""
        return rule

    @abc.abstractmethod
    def enriched(self, model: M, factor: Array) -> M:
        """`model` with the resource in which costs are measured multiplied by `factor`."""

    def cost_basis(self, model: M) -> Literal["logs", "levels", "value"]:
        """How a cost is found.

        With "logs" or "levels" it is the rise in `enriched`'s resource that closes the gap between two values, which is
        taken so. With "value" it is that gap itself, as a share of the rule's own value.
        """
        return "logs"

    def maximises(self, model: M) -> bool:
        """Whether a higher value is better."""
        return True

    def completed(self, model: M, method: GradientAscent) -> GradientAscent:
        """`method`, with what suits `model` where it leaves something open."""
        if method.over:
            raise ParameterError("solver.over", "is for problems and life cycles: sweep this model point by point")
        return method

    def adapted(self, model: M, rule: Any) -> Any:
        """`rule` for `model`, if it takes parameters as inputs. Otherwise `rule` itself."""
        return rule

    def unlimited(self, model: M, rule: Any) -> Any:
        """The `rule` that `limited` was given, as far as it can be had back, for an ascent in `model` to start from."""
        return rule

    def scoring_of_fit(self, model: M, rule: Any, method: GradientAscent) -> Grid | MonteCarlo | None:
        """How a `rule` that `method` has fitted is valued in `model`, or None for the way of any rule."""
        return None

    def without_gap(self, model: M) -> str | None:
        """Why nothing can be said of how far a rule fitted to `model` is from the optimum, or None if it can."""
        return "no other method solves this model" if isinstance(self.choose(model, None), GradientAscent) else None

    def gap(self, model: M, found: Any, value: Array, method: GradientAscent, key: Array) -> Array | None:
        """The family's own estimate of that distance, or None to measure it from the default method's optimum.

        Args:
            model: the model.
            found: the `Ascent`.
            value: that of its rule.
            method: the settings of the ascent.
            key: the random key of its paths.
        """
        return None

    def fit(self, model: M, rule: Any, method: GradientAscent, key: Array, **options: Any) -> tuple[Any, ...] | None:
        """An `Ascent`, or a rule and its trace, if there is more to a fit than climbing `objective`. Otherwise None.

        Args:
            model: the model to fit the rule to.
            rule: the rule to start from.
            method: the settings of the ascent.
            key: the random key of its paths.
            **options: those of `ascend`.
        """
        return None

    def through_limits(self, model: M, rule: Any, prices: Array, key: Array) -> Array | float:
        """Zero, with the derivative that the optimum gets from limits that bind a fitted `rule` of `model`.

        `prices` are those of the `Ascent`, and `key` draws the paths.
        """
        return 0.0

    def compares_on_paths(self, model: M) -> bool:
        """Whether `compare` serves `model`. Otherwise `cost` is found for each strategy by itself."""
        return type(self).compare is not Family.compare

    def compare(
        self, model: M, solution: Solution, strategies: Mapping[str, Strategy], sampling: MonteCarlo, key: Array
    ) -> tuple[dict[str, Any], Array] | None:
        """What a run reports of its strategies, and a status, if that is to be more than their costs. Otherwise None.

        Args:
            model: the model that was solved.
            solution: its optimum.
            strategies: those to set beside the optimum, by name.
            sampling: the settings of any simulation.
            key: the random key of its paths.
        """
        return None

    def summary(self, model: M, solution: Solution) -> dict[str, Array]:
        """The scalar results that a run reports, for a solution found by any method."""
        return {"certainty_equivalent": solution.certainty_equivalent}

    def path_figures(self, model: M, path: Any) -> dict[str, Array]:
        """What else is kept of each `path` of `model` on which a rule is scored."""
        return {}

    def alive_along(self, model: M) -> Any:
        """The family's own function from a path of `model` to the chance of being alive on each date, if any."""
        return None

    def as_outcomes(self, outcomes: Any, limited: Any, figures: dict[str, Array]) -> Any:
        """What `sample` gives as `outcomes`, from the objective's own, those that are `limited`, and the `figures`."""
        return outcomes

    def frontier(self, model: M, method: Any, points: int, key: Array, progress: Any) -> Any:
        """What `pensionjax.frontier` gives for its `model`, `method`, `points`, `key` and `progress`."""
        raise InputError(f"A frontier is a statistic of paths, but {self.without_paths}.")

    def assets(self, model: M) -> tuple[str, ...]:
        """The names of all that the member of `model` can hold, cash included."""
        raise InputError(
            f"Usual strategies go by years to retirement, and model {self.name!r} has no one date of retirement."
        )

    def investing(self, model: M, path: Any) -> Any:
        """The rule that holds the weights of a glide `path` in `assets`, and is otherwise the best for `model`."""
        raise NotImplementedError

    def narrate(self, run: Any) -> Any:
        """The `Narrative` with which the report of a `run` starts, or None for a plain one."""
        return None

    def rule_table(self, model: M, rule: Any) -> Mapping[str, Any] | None:
        """The columns in which a fitted `rule` of `model` is saved, if it has any."""
        return None

    def memory(self, model: M, method: Method | None) -> int:
        """Roughly the most numbers that `solve` or `evaluate` holds at once, so that a job too large is refused."""
        return 0
