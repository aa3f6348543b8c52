"""What a model family provides, so that `analysis` is written once for all of them."""

import abc
from typing import Any, ClassVar, Generic, TypeVar

from jax import Array

from pensionjax.core.methods import Grid, Method, MonteCarlo
from pensionjax.core.parts import Part
from pensionjax.core.results import Score, Simulation, Solution

M = TypeVar("M", bound=Part)


class Strategy(Part):
    """A named way of behaving, such as ten-year lifestyling, that gives a rule for whichever model it meets."""

    @abc.abstractmethod
    def rule(self, model: Any) -> Any:
        """The rule that this strategy means for `model`."""


class Family(abc.ABC, Generic[M]):
    """The numerical core of one family.

    `choose`, `choose_valuation` and `without_derivative` run before compilation and may look at values (through
    `core.parts.known`). All else is pure and traceable: it reports failure as a status, and raises `InputError` only
    for structure that it cannot handle. The verbs in `analysis` add validation, `jit` and errors.
    """

    name: ClassVar[str]
    model_type: type[M]
    strategy_types: ClassVar[tuple[type[Strategy], ...]]
    rule_forms: ClassVar[tuple[str, ...]]  # for `starting_rule`; the first is the default
    outcome: ClassVar[str]  # what `Simulation.outcomes` holds, in words

    def choose(self, model: M, method: Method | None) -> Method | None:
        """The method that `solve` gets, given what the user asked for. Raises if that cannot work."""
        return method

    def choose_valuation(self, model: M, rule: Any, method: Grid | MonteCarlo | None) -> Grid | MonteCarlo:
        """The method that `evaluate` gets, given what the user asked for. Raises if that cannot work."""
        return Grid() if method is None else method

    def without_derivative(self, model: M) -> dict[str, str]:
        """The parameters in which results have no derivative at these values, each with the reason."""
        return {}

    @abc.abstractmethod
    def blank_state(self, model: M) -> Any:
        """A state with the right shapes, to trace a rule on."""

    @abc.abstractmethod
    def solve(self, model: M, method: Method | None, key: Array) -> Solution:
        """The optimum, by any method but gradient ascent."""

    @abc.abstractmethod
    def evaluate(self, model: M, rule: Any, method: Grid | MonteCarlo, key: Array) -> Score:
        """The worth of `rule`, which may be a plain function of the family's `State`."""

    @abc.abstractmethod
    def simulate(self, model: M, rule: Any, sampling: MonteCarlo, key: Array, history: bool) -> Simulation:
        """Paths under `rule`. With `history`, every path is kept at every step."""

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

    def summary(self, model: M, solution: Solution) -> dict[str, Array]:
        """The scalar results that a run reports, for a solution found by any method."""
        return {"certainty_equivalent": solution.certainty_equivalent}

    def memory(self, model: M, method: Method | None) -> int:
        """Roughly the most numbers that `solve` or `evaluate` holds at once, so that a job too large is refused."""
        return 0
