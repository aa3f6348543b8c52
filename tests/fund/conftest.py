import jax.numpy as jnp
import pytest

import pensionjax as pj
from pensionjax import fund


class OwnVasicek(pj.ShortRate):
    """The example's rate, written as a user would, so that nothing marks it as affine."""

    initial: jnp.ndarray = pj.parameter("The rate today.", default=0.03)
    volatility: jnp.ndarray = pj.parameter("Its loadings.", default=(-0.01, 0.0), ndim=1)

    def drift(self, factor):
        return 0.2 * (0.05 - factor)

    def log_discount(self, factor, term, premium):
        duration = -jnp.expm1(-0.2 * term) / 0.2
        long_rate = 0.05 - premium / 0.2 - self.variance / 0.08
        return -duration * factor - long_rate * (term - duration) - self.variance * duration**2 / 0.8


@pytest.fixture(scope="session")
def example():
    return pj.load_model("menoncin_scaillet")


@pytest.fixture(scope="session")
def rates():
    curve = pj.ZeroCurve(maturities=[1, 5, 10, 30, 100], rates=[0.02, 0.03, 0.037, 0.045, 0.04])
    return {
        "cir": pj.CIR(initial=0.03, mean=0.05, reversion=0.2, volatility=[-0.015, 0]),
        "hull_white": pj.HullWhite(curve=curve, reversion=0.15, volatility=[-0.01, 0]),
        "own": OwnVasicek(),
    }


@pytest.fixture(scope="session")
def rich(example, rates):
    """A fund with every feature that the example leaves out."""
    changes = {
        "market.rate": rates["cir"],
        "plan.profit_sharing": 0.3,
        "plan.share_before_retirement": False,
        "plan.contribution_volatility": [0.2, 0.3],
        "plan.pension_volatility": [-0.1, 0.15],
        "plan.pension": 20,
        "plan.horizon": 55,
        "inflation.pass_through": 0.4,
        "preferences.risk_aversion": 4,
    }
    return pj.replace(example, changes)


@pytest.fixture(scope="session")
def reverting(example):
    """Expected inflation that reverts to its own mean, whatever the rate does."""
    dynamics = fund.MeanRevertingInflation(initial=0.02, mean=0.04, reversion=0.1, volatility=[-0.004, 0.006])
    changes = {"dynamics": dynamics, "inflation.level": 0, "inflation.pass_through": 0, "plan.horizon": 20}
    return pj.replace(example, changes)
