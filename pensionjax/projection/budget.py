"""A household's year. With x what is drawn from each account and d what is put in,

    taxable income = salaries + taxed incomes + Σ taxed share × x − what goes into accounts whose withdrawals are taxed
    cash           = salaries + incomes + benefit + Σ (x − d) − contributions − tax − expenses

One account that is free of tax and rules is the *buffer*: it takes what is not spent of the cash, and pays what is
spent beyond it. With none, the cash is spent. All amounts are in the money of the first date.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from pensionjax.core.named import items_of
from pensionjax.core.parts import real
from pensionjax.numerics.special import within
from pensionjax.problem import Interval, Record
from pensionjax.projection import lives
from pensionjax.projection.household import Flow, Pot
from pensionjax.projection.lives import Account

Amounts = Mapping[str, Any]  # by account
_LEAST_KEPT = 0.1  # of a withdrawal, after tax and the benefit's taper


class Budget(NamedTuple):
    """One year's amounts, but for the buffer's. `taxable` is the member's and the partner's."""

    salary: Array
    other_income: Array
    benefit: Array
    tax: Array
    expenses: Array
    contributions: dict[str, Array]  # from salaries, by account
    employers: dict[str, Array]
    taxable: tuple[Array, Array]
    cash: Array


def buffer_of(model: Account) -> str | None:
    """The name of the last account that is free."""
    return next((name for name, pot in reversed(model.pots.items()) if pot.is_free), None)


def balance(state: Mapping[str, Any], name: str) -> Array:
    """That of the account of this `name`."""
    return state[f"wealth.{name}"]


def _last_deposit_age(model: Account, pot: Pot) -> int:
    own = model.partner.retirement_age or 0 if pot.owner == "partner" and model.partner else model.plan.retirement_age
    return own if pot.deposits_until is None else pot.deposits_until


def decided(model: Account) -> tuple[list[str], list[str]]:
    """The accounts whose withdrawals the rule decides, and those whose deposits it does."""
    drawn = [name for name in model.pots if name != buffer_of(model)]
    first_ages = {"member": model.plan.entry_age, "partner": model.partner.age if model.partner else 0}
    return drawn, [
        name for name in drawn if _last_deposit_age(model, model.pots[name]) > first_ages[model.pots[name].owner]
    ]


def _shared(person: str, state: Mapping[str, Any]) -> tuple[Array, Array]:
    """The member's and the partner's parts of what is a `person`'s, or the household's. A survivor has it all."""
    member, partner = lives.heads(state)
    own = {"member": member, "partner": 1 - partner, "household": member / (member + partner)}[person]
    return own, 1 - own


def _amount(model: Account, flow: Flow, date: Array, state: Record) -> Array:
    member, partner = lives.heads(state)
    is_alive = {"member": member, "partner": partner, "household": 1.0}[flow.person]
    amount = flow.amount * flow.is_due(lives.age_of(model, flow.person, date))
    return amount * (is_alive + (1 - is_alive) * flow.survivor_share) / (1.0 if flow.indexed else state.prices)


class _Job(NamedTuple):
    person: str
    salary: Array
    state_pension: Array
    rates: tuple[Array, Array]  # the worker's, and the employer's
    account: str


def _jobs(model: Account, date: Array, state: Record) -> list[_Job]:
    (member, alive), plan, partner = lives.heads(state), model.plan, model.partner
    salary = (
        ~plan.has_reached(date, plan.retirement_age) * model.salary.mean(date, plan.entry_age) * state.get("pay", 1.0)
    )
    rates, account = (plan.contribution_rate, plan.employer_rate), plan.account or next(iter(model.pots))
    jobs = [_Job("member", member * salary, member * model.state_pension(date), rates, account)]
    if partner is None:
        return jobs
    age, salary = lives.age_of(model, "partner", date), real(0.0)
    if partner.salary is not None:
        salary = ~plan.has_reached(age, partner.retirement_age or 0) * partner.salary.mean(age, partner.age)
    pension = partner.state_pension * plan.has_reached(age, partner.state_pension_age or partner.retirement_age or 0)
    rates = partner.contribution_rate, partner.employer_rate
    salary *= alive * state.get("partner_pay", 1.0)
    return [*jobs, _Job("partner", salary, alive * pension, rates, partner.account or account)]


def _tax(model: Account, state: Record, taxable: tuple[Array, Array]) -> Array:
    if model.tax is None:
        return real(0.0)
    prices, people = 1.0 if model.tax.indexed else state.prices, sum(lives.heads(state))
    if model.tax.split:
        return people * model.tax.on(prices * sum(taxable) / people) / prices
    return sum((model.tax.on(prices * own) for own in taxable), real(0.0)) / prices


def _benefit(model: Account, date: Array, state: Record, taxable: tuple[Array, Array]) -> Array:
    if model.benefit is None:
        return real(0.0)
    heads, ages = lives.heads(state), (lives.age_of(model, person, date) for person in ("member", "partner"))
    entitled = sum(
        alive * model.plan.has_reached(age, model.benefit.age) for alive, age in zip(heads, ages, strict=True)
    )
    return entitled * model.benefit.on(sum(taxable) / sum(heads), model.fund(state) / sum(heads))


def budget(
    model: Account, date: Array, state: Record, withdrawals: Amounts, deposits: Amounts, regular: bool = False
) -> Budget:
    """The year with these `withdrawals` and `deposits`. If `regular`, it leaves out expenses, and incomes paid once."""
    pots, jobs, zero = model.pots, _jobs(model, date, state), real(0.0)
    contributions, employers = dict.fromkeys(pots, zero), dict.fromkeys(pots, zero)
    taxed, other_income = [], zero  # the first has each taxable amount, with whose it is
    for job in jobs:
        contributions[job.account] += job.rates[0] * job.salary
        employers[job.account] += job.rates[1] * job.salary
        deducted = job.rates[0] * job.salary * (pots[job.account].tax == "withdrawals")
        taxed.append((job.person, job.salary - deducted + job.state_pension))
        other_income += job.state_pension
    for income in items_of(model.incomes).values():
        amount = zero if regular and income.once else _amount(model, income, date, state)
        taxed.append((income.person, amount * income.taxed))
        other_income += amount
    if model.annuity is not None:
        taxed.append(("member", state.annuity * pots[model.annuity_account].income_share))
        other_income += state.annuity
    taxed += [(pots[name].owner, amount * pots[name].income_share) for name, amount in withdrawals.items()]
    taxed += [(pots[name].owner, -amount * (pots[name].tax == "withdrawals")) for name, amount in deposits.items()]
    member, partner = (sum((amount * _shared(whose, state)[i] for whose, amount in taxed), zero) for i in (0, 1))
    tax, benefit = _tax(model, state, (member, partner)), _benefit(model, date, state, (member, partner))
    expenses = sum(
        (_amount(model, each, date, state) for each in items_of(model.expenses).values() if not regular), zero
    )
    salary, saved = sum((job.salary for job in jobs), zero), sum(contributions.values()) + sum(deposits.values())
    cash = salary + other_income + benefit + sum(withdrawals.values()) - saved - tax - expenses
    return Budget(salary, other_income, benefit, tax, expenses, contributions, employers, (member, partner), cash)


def _chosen(choice: Mapping[str, Any], what: str) -> dict[str, Any]:
    return {name.removeprefix(f"{what}."): x for name, x in choice.items() if name.startswith(f"{what}.")}


def _in_buffer(model: Account, state: Record) -> Array:
    return real(0.0) if (name := buffer_of(model)) is None else jnp.maximum(balance(state, name), 0)


def _available(model: Account, date: Array, state: Record, withdrawals: Amounts, deposits: Amounts) -> Array:
    """The most that could be spent."""
    return budget(model, date, state, withdrawals, deposits).cash + _in_buffer(model, state)


def reach(model: Account, date: Array, state: Record, name: str) -> tuple[Array, Array]:
    """The least and the most that an account's own rules let be drawn."""
    pot, held = model.pots[name], within(balance(state, name), 0.0, jnp.inf)
    age = lives.age_of(model, pot.owner, date)
    return pot.least_rate(age) * held, held * model.plan.has_reached(age, pot.earliest_age or 0)


def choices(model: Account, date: Array, state: Record) -> dict[str, Any]:
    """Each withdrawal, then each deposit, and then spending."""
    drawn, topped_up = decided(model)

    def withdrawal(name: str, choice: Record) -> Interval:
        least, most = reach(model, date, state, name)
        if model.expenses is None:
            return Interval(least, most)
        # It must pay what the accounts after it could not of the expenses, at the highest rate of tax.
        later = {other: reach(model, date, state, other)[1] for other in drawn[drawn.index(name) + 1 :]}
        lacking = -_available(model, date, state, _chosen(choice, "withdrawal") | later, {})
        lost = (0.0 if model.tax is None else jnp.max(model.tax.rates)) + getattr(model.benefit, "income_taper", 0.0)
        kept = jnp.maximum(1 - lost * model.pots[name].income_share, _LEAST_KEPT)
        return Interval(within(lacking / kept, least, most), most)

    def deposit(name: str, choice: Record) -> Interval:
        pot, withdrawals, deposits = model.pots[name], _chosen(choice, "withdrawal"), _chosen(choice, "deposit")
        year = budget(model, date, state, withdrawals, deposits)
        most = year.cash + _in_buffer(model, state)
        if pot.max_deposit is not None:
            most = jnp.minimum(most, pot.max_deposit - year.contributions[name] - year.employers[name])
        is_open = ~model.plan.has_reached(lives.age_of(model, pot.owner, date), _last_deposit_age(model, pot))
        return Interval(0.0, is_open * jnp.maximum(most, 0))

    def spending(choice: Record) -> Interval:
        most = _available(model, date, state, _chosen(choice, "withdrawal"), _chosen(choice, "deposit"))
        most = jnp.maximum(most, 0)
        return Interval(0.0 if buffer_of(model) else most, most)

    ranges = {f"withdrawal.{name}": partial(withdrawal, name) for name in drawn}
    return ranges | {f"deposit.{name}": partial(deposit, name) for name in topped_up} | {"spending": spending}


class Moves(NamedTuple):
    """A year once it is decided: what leaves and what enters each account, and any expenses that go unpaid."""

    year: Budget
    withdrawals: dict[str, Array]
    deposits: dict[str, Array]  # but for contributions
    unpaid: Array

    def invested(self, state: Record) -> dict[str, Array]:
        """What each account then holds through the year."""
        paid_in = {
            name: x + self.year.contributions[name] + self.year.employers[name] for name, x in self.deposits.items()
        }
        return {name: balance(state, name) - self.withdrawals[name] + x for name, x in paid_in.items()}


def moves(model: Account, date: Array, state: Record, choice: Record) -> Moves:
    """Those that follow from a `choice`."""
    withdrawals, deposits = _chosen(choice, "withdrawal"), _chosen(choice, "deposit")
    year, none = budget(model, date, state, withdrawals, deposits), dict.fromkeys(model.pots, real(0.0))
    unpaid = jnp.maximum(-year.cash - _in_buffer(model, state), 0)
    if (name := buffer_of(model)) is not None:
        left = year.cash - choice.spending
        left = within(left, -_in_buffer(model, state), jnp.inf)
        deposits[name] = jnp.where(left > 0, left, 0.0)
        withdrawals[name] = deposits[name] - left
    return Moves(year, none | withdrawals, none | deposits, unpaid)


def growth_tax(model: Account, name: str, invested: Array, growth: Array, shock: Record) -> Array:
    """The tax on an account's gain, which is the nominal one where there is inflation. A loss gives nothing back."""
    if (rate := model.pots[name].growth_tax) is None:
        return real(0.0)
    return rate * jnp.maximum(invested * (growth - (1 / model.price_growth(shock) if model.has_prices else 1.0)), 0)


def regular_income(model: Account, date: Array, state: Record) -> Array:
    """What there is to spend after tax if nothing is drawn, with no expense and no income that is paid once."""
    return budget(model, date, state, {}, {}, regular=True).cash


def observed(model: Account, date: Array, state: Record, choice: Record) -> dict[str, Array]:
    """The year's series. The household is ruined if an expense goes unpaid, or if it is retired with no money left."""
    found, fund, buffer = moves(model, date, state, choice), model.fund(state), buffer_of(model)
    year, rounding = found.year, 64 * jnp.finfo(fund.dtype).eps * (choice.spending + found.year.expenses)
    is_empty = model.plan.has_reached(date, model.plan.retirement_age) & (fund <= rounding)
    if model.annuity is not None:  # an annuity that took it all is no ruin
        is_empty &= (model.annuity.share < 1) | (state.annuity <= 0)
    series = {
        "wealth": fund,
        "salary": year.salary,
        "contribution": sum(year.contributions.values()) + sum(year.employers.values()),
        "other_income": year.other_income,
        "benefit": year.benefit,
        "tax": year.tax,
        "expenses": year.expenses,
        "unpaid": found.unpaid,
        "ruined": is_empty | (found.unpaid > rounding),
    }
    if buffer is None:
        return series
    return series | {f"withdrawal.{buffer}": found.withdrawals[buffer], f"deposit.{buffer}": found.deposits[buffer]}
