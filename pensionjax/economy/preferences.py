"""Attitudes to risk."""

import jax.numpy as jnp
from jax import Array

from pensionjax.core.parts import Parameter, Part, parameter
from pensionjax.numerics.special import exprel


class PowerUtility(Part):
    """Constant relative risk aversion R: utility x^(1−R)/(1−R), or log x at R = 1."""

    risk_aversion: Parameter = parameter("Relative risk aversion R; 1 is log utility.", above=0)

    @property
    def power(self) -> Array:
        """The exponent 1 − R."""
        return 1 - self.risk_aversion

    def utility(self, amount: Array) -> Array:
        """(x^(1−R) − 1)/(1 − R), which ranks prospects as x^(1−R)/(1 − R) does and is log x at R = 1.

        A subclass may override it with any increasing function. `ExpectedUtility` then uses that, and the models whose
        solvers rest on power utility refuse it.
        """
        logs = jnp.log(amount)
        return jnp.where(jnp.isinf(logs), self._at_zero, logs * exprel(self.power * logs))

    @property
    def _at_zero(self) -> Array:
        return jnp.where(self.power > 0, -1 / jnp.where(self.power > 0, self.power, 1.0), -jnp.inf)
