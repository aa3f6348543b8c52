"""A retiree who times the market on eight signals. Nine states are too many for a grid, so gradient ascent solves it.

Two cases have a known answer. With no predictability it is Samuelson's (1969) problem. And if all signals are equally
persistent, only their sum matters, so `signals = 1` is the same problem and fits on the grid.
"""

import jax.numpy as jnp
from jax import Array

import pensionjax as pj


class ReturnSignals(pj.Problem):
    """Spend a fund from 65 to 89. Equity's expected log return moves with the sum of some autoregressive signals."""

    kind = "return_signals"
    signals: int = pj.setting("How many signals there are.", at_least=1)
    predictability: Array = pj.parameter("The standard deviation of equity's expected log return.", at_least=0)
    persistence: Array = pj.parameter("The share of each signal that lasts a year.", at_least=0, below=1, ndim=(0, 1))
    preferences: pj.PowerUtility = pj.section("Attitude to risk.")

    dates = range(65, 90)

    @property
    def names(self) -> list[str]:
        return [f"signal_{number}" for number in range(self.signals)]

    @property
    def states(self) -> dict:
        return {"wealth": pj.Interval(0, 3000)} | dict.fromkeys(self.names, pj.Interval(-4.5, 4.5))

    @property
    def shocks(self) -> dict:
        return {"market": pj.Normal(), "news": pj.Normal(deviation=jnp.ones(self.signals))}

    def start(self) -> dict:
        return {"wealth": 100.0} | dict.fromkeys(self.names, 0.0)

    def choices(self, age: Array, state: pj.Record) -> dict:
        return {"consumption": pj.Interval(0, state.wealth), "weights": pj.Weights(["equity", "cash"])}

    def step(self, age: Array, state: pj.Record, choice: pj.Record, shock: pj.Record) -> dict:
        signals = jnp.stack([state[name] for name in self.names])
        expected = 0.035 + self.predictability * signals.sum() / jnp.sqrt(self.signals)
        growth = choice.weights[0] * jnp.exp(expected + 0.16 * shock.market) + choice.weights[1] * 1.01
        signals = self.persistence * signals + jnp.sqrt(1 - self.persistence**2) * shock.news
        return {"wealth": (state.wealth - choice.consumption) * growth} | dict(zip(self.names, signals, strict=True))

    def objective(self) -> pj.ExpectedUtility:
        return pj.ExpectedUtility(self.preferences, discount=0.97)
