"""The model `projection`: a member's account, with what its rules are judged by."""

from collections.abc import Iterator

from pensionjax.analysis.limits import Limits
from pensionjax.core.methods import MAX_PATHS
from pensionjax.core.parts import Condition, section, setting
from pensionjax.problem.criteria import Criterion
from pensionjax.problem.member import MemberView
from pensionjax.projection.account import Account
from pensionjax.projection.outcomes import obstacle


class Model(Account):
    """A member's account on scenarios, an objective, and any limits. `Account` has the equations and the states."""

    _stored_as = "projection.Model"
    objective: Criterion = section("What a rule is judged by.")
    limits: Limits | None = section("Probabilities or percentiles that the fitted rule must reach.", default=None)
    scored_paths: int | None = setting(
        "The most paths on which a rule is scored. By default all that are held out, or 131,072 if there is no end.",
        default=None,
        at_least=4,
        at_most=MAX_PATHS,
    )

    def conditions(self) -> Iterator[Condition]:
        """The account has the outcomes that it is judged on."""
        yield from super().conditions()
        outcomes = [("objective", self.objective.outcome)]
        if self.limits is not None:
            outcomes += self.limits.keyed()
        for key, outcome in outcomes:
            problem = obstacle(self, outcome)
            yield Condition(f"{key}.outcome", not problem, problem)
        yield from self.objective.fit(self)

    def member(self) -> MemberView:
        """The view through which the usual strategies see the account."""
        return MemberView(retirement_age=self.plan.retirement_age)
