"""Withdrawals against expected shortfall, after Forsyth (2022): returns that jump, and an objective with a tail."""

import jax.numpy as jnp
from jax import Array

import pensionjax as pj


class Decumulation(pj.Problem):
    """Withdraw at 31 dates, and hold a stock and a bond between them. A fund at or below zero is a debt."""

    kind = "decumulation"
    initial_wealth: Array = pj.parameter("The fund at the start.", default=1000.0, above=0)
    least: Array = pj.parameter("The least withdrawal, which is borrowed if need be.", at_least=0)
    most: Array = pj.parameter("The greatest withdrawal.", at_least=0)
    level: Array = pj.parameter("The share of last funds that are the worst.", above=0, rate=True)
    weight: Array = pj.parameter("The weight on the mean of those.", at_least=0)
    drift: Array = pj.parameter("μ, the log of the mean gross return: the stock's, then the bond's.", ndim=1)
    volatility: Array = pj.parameter("σ, the deviation of the log return between jumps.", ndim=1, at_least=0)
    correlation: Array = pj.parameter("That of the two assets between jumps.", at_least=-1, at_most=1)
    jump_rate: Array = pj.parameter("λ, the mean number of jumps in a year.", ndim=1, at_least=0)
    up: Array = pj.parameter("p, the probability that a jump is upwards.", ndim=1, at_least=0, at_most=1)
    up_rate: Array = pj.parameter("η₁, one over the mean size of a jump upwards.", ndim=1, above=1)
    down_rate: Array = pj.parameter("η₂, one over the mean size of a jump downwards.", ndim=1, above=0)
    most_jumps: int = pj.setting("How many jumps are drawn in a year at most.", default=6, at_least=1)

    dates = range(31)
    states = {"wealth": pj.Interval()}

    @property
    def shocks(self) -> dict:
        jumps = pj.Jumps(self.jump_rate, self.up, self.up_rate, self.down_rate, most=self.most_jumps)
        mean = self.drift - jumps.compensation - self.volatility**2 / 2
        return {"diffusion": pj.Normal(mean, self.volatility, self.correlation), "jumps": jumps}

    def start(self) -> dict:
        return {"wealth": self.initial_wealth}

    def choices(self, year: Array, state: pj.Record) -> dict:
        return {
            "withdrawal": pj.Interval(self.least, jnp.clip(state.wealth, self.least, self.most)),
            "stock_share": lambda choice: pj.Interval(0, (state.wealth > choice.withdrawal) & (year < 30)),
        }

    def step(self, year: Array, state: pj.Record, choice: pj.Record, shock: pj.Record) -> dict:
        stock, bond = jnp.exp(shock.diffusion + shock.jumps)
        growth = jnp.where(year < 30, bond + choice.stock_share * (stock - bond), 1.0)
        return {"wealth": (state.wealth - choice.withdrawal) * growth}

    def objective(self) -> pj.PathObjective:
        def outcome(path: pj.problem.Path) -> tuple[Array, Array]:
            return path.choice.withdrawal.sum(), path.final.wealth

        def statistic(outcomes: tuple[Array, Array]) -> Array:
            withdrawn, left = outcomes
            return withdrawn.mean() + self.weight * pj.MeanCVaR(level=self.level).value(left)

        return pj.PathObjective(outcome, statistic)

    def summary(self, path: pj.problem.Path) -> dict:
        return {"mean_withdrawal": path.choice.withdrawal.mean()}
