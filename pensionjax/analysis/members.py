"""The membership of a scheme."""

from collections.abc import Iterator

from pensionjax.core.parts import Condition, Parameter, Part, parameter, specs


class Members(Part):
    """One entry per member, or per group of like members."""

    years_to_retirement: Parameter = parameter("Years until each member retires.", above=0, at_most=100, ndim=1)
    fund: Parameter = parameter("Each member's fund today, in money.", at_least=0, ndim=1)
    salary: Parameter = parameter("Each member's yearly salary, in the same money.", above=0, ndim=1)
    contribution_rate: Parameter = parameter("The share of salary paid in.", at_least=0, at_most=1, rate=True, ndim=1)
    risk_aversion: Parameter = parameter("Relative risk aversion.", above=0, ndim=1)
    weight: Parameter = parameter("How much each entry counts, such as a head count.", at_least=0, ndim=1)

    def conditions(self) -> Iterator[Condition]:
        """The columns are of one length, and every member will have a pension."""
        for name in specs(self):
            yield Condition(name, getattr(self, name).shape == self.fund.shape, "needs one entry for each member")
        yield Condition("weight", self.weight.sum() > 0, "must be positive for at least one member")
        yield Condition(
            "fund",
            (self.fund > 0) | (self.contribution_rate > 0),
            "is zero for a member who pays nothing in: remove that member",
        )

    def __len__(self) -> int:
        return len(self.fund)
