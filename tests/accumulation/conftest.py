import pytest

import pensionjax as pj

SALARY_RISK = {"salary.unhedgeable_volatility": 0.05}
LONG_ONLY = {"constraints.long_only": True}

# The certainty equivalent, and weights at time zero for a wealth of 1 and of 5, from NumPy code that shares nothing
# with the package. To make them again, to 0.002% and 0.001: remove the Vasicek rate by a change of measure, and solve
# the Bellman equation for the certainty equivalent in x = wealth/salary. Take central differences on 200 and 399 points
# even in asinh(2√x) up to x = 2,000, step in time by SciPy's BDF with rtol = 1e-8, and extrapolate in the number of
# points.
UNHEDGEABLE = {
    "simple": ("cairns_simple", {}, 2.23857, [[0.613], [0.425]]),
    "simple_long": ("cairns_simple", LONG_ONLY, 2.2345, [[0.613], [0.425]]),
    "vasicek": ("cairns_vasicek", SALARY_RISK, 0.165, [[0.305, 0.776], [0.199, 0.426]]),
    "vasicek_long": ("cairns_vasicek", SALARY_RISK | LONG_ONLY, 0.16252, [[0.227, 0.773], [0.199, 0.426]]),
    "ma_2": ("ma", {}, 1.57102, [[2.726, 2.132], [1.32, 1.487]]),
    "ma_6": ("ma", {"preferences.risk_aversion": 6}, 1.08424, [[0.946, 1.315], [0.468, 1.096]]),
}


@pytest.fixture(params=UNHEDGEABLE)
def unhedgeable(request):
    name, overrides, *expected = UNHEDGEABLE[request.param]
    return pj.load_model(name, overrides), *expected


@pytest.fixture(scope="session")
def cairns():
    return pj.load_model("cairns_vasicek")


@pytest.fixture(scope="session")
def risky(cairns):
    return pj.replace(cairns, SALARY_RISK)


@pytest.fixture(scope="session")
def rates():
    curve = pj.ZeroCurve(maturities=[1, 3, 7, 15, 30, 90], rates=[0.02, 0.027, 0.035, 0.042, 0.045, 0.044])
    return {
        "vasicek": pj.Vasicek(initial=0.04, mean=0.06, reversion=0.25, volatility=[-0.02, 0]),
        "hull_white": pj.HullWhite(curve=curve, reversion=0.15, volatility=[-0.015, 0.004]),
        "cir": pj.CIR(initial=0.04, mean=0.06, reversion=0.25, volatility=[-0.025, 0]),
    }
