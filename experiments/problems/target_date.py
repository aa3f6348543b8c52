"""Thirty years of saving, judged by a statistic of the last fund. It is the bundled `target_date`, written afresh."""

import jax.numpy as jnp
from jax import Array

import pensionjax as pj


class TargetDate(pj.Problem):
    """Pay in at the start of each year from 35 to 64, and hold stock and cash."""

    kind = "target_date"
    contribution: Array = pj.parameter("What is paid in each year.", default=1.0, above=0)
    objective: pj.Criterion = pj.section("What a rule is judged by.")
    limits: pj.Limits | None = pj.section("Chances that it must reach.", default=None)

    dates = range(35, 65)
    states = {"wealth": pj.Interval(0, 2000)}
    shocks = {"market": pj.Normal()}
    resource = "contribution"

    def start(self) -> dict:
        return {"wealth": 0.0}

    def choices(self, age: Array, state: pj.Record) -> dict:
        return {"stock": pj.Interval(0, 1)}

    def step(self, age: Array, state: pj.Record, choice: pj.Record, shock: pj.Record) -> dict:
        variance = jnp.log(1 + (0.18 / 1.06) ** 2)
        stock = 1.06 * jnp.exp(jnp.sqrt(variance) * shock.market - variance / 2)
        return {"wealth": (state.wealth + self.contribution) * (1.01 + choice.stock * (stock - 1.01))}

    def member(self) -> pj.MemberView:
        return pj.MemberView(retirement_age=65)
