"""The pension contract, and what the fund cares about."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from pensionjax.core.parts import Condition, OptionalParameter, Parameter, Part, parameter, setting
from pensionjax.economy.preferences import PowerUtility


class Plan(Part):
    """Contributions until retirement, and benefits after it, both fixed in money.

    Give `contribution` for a defined contribution or `pension` for a defined benefit: the other is set so that the
    contract is worth nothing at entry. Give both, and the fund takes on whatever the contract is worth.
    """

    _stored_as = "fund.Plan"
    entry_age: Parameter = parameter("The member's age today.", at_least=0)
    retirement_age: Parameter = parameter("The age at which contributions stop and benefits start.", above=0)
    initial_wealth: Parameter = parameter("The fund's assets at entry.")
    contribution: OptionalParameter = parameter(
        "The contribution a year. Left out, it is the one that pays for the pension.", default=None, at_least=0
    )
    pension: OptionalParameter = parameter(
        "The pension a year, or the lump sum. Left out, it is the one that the contribution pays for.",
        default=None,
        at_least=0,
    )
    benefit: str = setting(
        "A pension for life, withdrawals that heirs inherit, or one payment at retirement.",
        default="life_annuity",
        choices=("life_annuity", "withdrawals", "lump_sum"),
    )
    withdrawal_years: OptionalParameter = parameter("How long scheduled withdrawals last.", default=None, above=0)
    contribution_volatility: OptionalParameter = parameter(
        "Loadings of contributions on each source of risk, per unit of contribution.", default=None, ndim=1
    )
    pension_volatility: OptionalParameter = parameter(
        "Loadings of pension payments on each source of risk, per unit of pension.", default=None, ndim=1
    )
    profit_sharing: Parameter = parameter(
        "The share φ of the fund's surplus that is handed to members.", default=0.0, at_least=0, below=1
    )
    share_before_retirement: bool = setting("Share profits in both phases, not only in retirement.", default=True)
    mortality_credit: bool = setting(
        "Credit the fund with the reserves that deaths release. False gives Menoncin and Scaillet's printed budget.",
        default=True,
    )
    horizon: OptionalParameter = parameter(
        "Years until the one date at which utility counts. Left out, it counts throughout the member's life.",
        default=None,
        above=0,
    )

    def conditions(self) -> Iterator[Condition]:
        """The contract is complete, and in order."""
        defined = self.contribution is not None or self.pension is not None
        yield Condition("contribution", defined, "is missing: give it, or give pension for a defined benefit")
        scheduled = self.benefit == "withdrawals"
        yield Condition(
            "withdrawal_years",
            scheduled == (self.withdrawal_years is not None),
            "is missing: say how long withdrawals last" if scheduled else "needs benefit = 'withdrawals'",
        )
        applies = self.benefit != "lump_sum" or self.pension_volatility is None
        yield Condition("pension_volatility", applies, "does not apply to a lump sum: remove it")
        yield Condition("retirement_age", self.retirement_age > self.entry_age, "must be later than entry_age")

    def retained(self, age: Array) -> Array:
        """1/(1 + φ): the part of investment returns that the fund keeps at `age`, which may be an array."""
        before, after = self.retained_by_phase
        return jnp.where(age < self.retirement_age, before, after)

    @property
    def retained_by_phase(self) -> tuple[Array, Array]:
        """1/(1 + φ) before retirement and after it."""
        after = 1 / (1 + self.profit_sharing)
        return after if self.share_before_retirement else jnp.ones_like(after), after

    def switch(self, age: Array, later_age: Array) -> Array:
        """The age that divides a stretch of life into work and retirement. Either part may be empty.

        Args:
            age: the start of the stretch.
            later_age: its end.
        """
        retirement = self.retirement_age
        return jnp.where(retirement <= age, age, jnp.where(retirement >= later_age, later_age, retirement))

    def flow_volatility(self, age: Array, size: int) -> Array:
        """The loadings Λ of the net flow, per unit of that flow, shape (size,).

        Args:
            age: the member's age, a scalar.
            size: the number of sources of risk.
        """
        before, after = (
            jnp.zeros(size) if loadings is None else loadings
            for loadings in (self.contribution_volatility, self.pension_volatility)
        )
        return jnp.where(age < self.retirement_age, before, after)


class Preferences(PowerUtility):
    """Power utility of real disposable wealth, discounted for time and for the chance that the member has died."""

    time_preference: Parameter = parameter("The rate δ at which utility is discounted.", default=0.0, rate=True)
