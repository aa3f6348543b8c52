"""Attitudes to risk."""

from jax import Array

from pensionjax.core.parts import Parameter, Part, parameter


class PowerUtility(Part):
    """Constant relative risk aversion R: utility x^(1−R)/(1−R), or log x at R = 1."""

    risk_aversion: Parameter = parameter("Relative risk aversion R; 1 is log utility.", above=0)

    @property
    def power(self) -> Array:
        """The exponent 1 − R."""
        return 1 - self.risk_aversion
