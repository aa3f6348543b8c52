"""Consumer prices: dP/P = (level + pass_through × r) dt + σ_π·dZ + σ_0 dZ0, where no asset spans Z0."""

from pensionjax.core.parts import Parameter, Part, parameter


class Inflation(Part):
    """Expected inflation that is linear in the short rate. By default prices never change."""

    level: Parameter = parameter("Expected inflation when the short rate is zero.", default=0.0, rate=True)
    pass_through: Parameter = parameter(
        "The rise in expected inflation per unit of the short rate. At 1 the real rate is constant.", default=0.0
    )
    volatility: Parameter = parameter(
        "Loadings σ_π of prices on each source of risk; a single number serves for all.",
        default=0.0,
        rate=True,
        ndim=(0, 1),
    )
    unhedgeable_volatility: Parameter = parameter(
        "The volatility of prices that no asset spans.", default=0.0, at_least=0, rate=True
    )
