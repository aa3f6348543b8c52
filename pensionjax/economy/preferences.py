"""Attitudes to risk."""

import jax.numpy as jnp
from jax import Array

from pensionjax.core.parts import Parameter, Part, parameter


class PowerUtility(Part):
    """Constant relative risk aversion R: utility x^(1−R)/(1−R), or log x at R = 1."""

    risk_aversion: Parameter = parameter("Relative risk aversion R; 1 is log utility.", above=0)

    @property
    def power(self) -> Array:
        """The exponent 1 − R."""
        return 1 - self.risk_aversion

    def utility(self, amount: Array) -> Array:
        """x^(1−R)/(1 − R), or log x at R = 1, for each positive x in `amount`.

        A subclass may override it with any increasing function. `ExpectedUtility` then uses that, and the models whose
        solvers rest on power utility refuse it.
        """
        power = jnp.where(self.power == 0, 1.0, self.power)
        return jnp.where(self.power == 0, jnp.log(amount), jnp.exp(power * jnp.log(amount)) / power)
