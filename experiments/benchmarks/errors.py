"""Are the error estimates true? Seeded cases across each model's ranges, each against a far finer solution.

A case is understated if it is further than three times its stated error from the finer one, and flagged if its status
says not to trust it. None may be understated, and at most one in twenty flagged.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from problem import EXAMPLES, example
from timing import run_parts

import pensionjax as pj

ROUNDING = 1e-9  # relative; what an exact result may be out by
Changes = dict[str, Any]


class Group(NamedTuple):
    """Cases of one structure, which share their compiled programs. `compare(model)` gives a result and a finer one."""

    name: str
    count: int
    config: str
    draw: Callable[[np.random.Generator], Changes]
    compare: Callable[[Any], tuple[Any, Any]]
    is_jitted: bool = True  # so that a failure is a status


def log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def or_zero(random: np.random.Generator, high: float) -> float:
    return random.uniform(0, high) * (random.random() < 0.7)


def gaussian_rate(random: np.random.Generator) -> Changes:
    reversion = log_uniform(random, 0.03, 1) * (random.random() < 0.9)
    return {
        "market.rate.initial": random.uniform(-0.01, 0.1),
        "market.rate.mean": random.uniform(0, 0.08),
        "market.rate.reversion": reversion,
        "market.rate.volatility": [-random.uniform(0.002, 0.01 + 0.015 * min(reversion / 0.2, 1)), 0],
    }


def cir_rate(random: np.random.Generator) -> Changes:
    mean, reversion = random.uniform(0.02, 0.08), log_uniform(random, 0.05, 1)
    most = min(mean * (2 * reversion) ** 0.5, 0.03)  # Feller's condition
    return {
        "market.rate.kind": "cir",
        "market.rate.initial": mean * random.uniform(0.2, 2),
        "market.rate.mean": mean,
        "market.rate.reversion": reversion,
        "market.rate.volatility": [-random.uniform(0.2, 0.99) * most, 0],
    }


def member(random: np.random.Generator, rate: Callable[..., Changes], least_aversion: float, **fixed: Any) -> Changes:
    return {
        "preferences.risk_aversion": log_uniform(random, least_aversion, 20),
        "plan.horizon": random.uniform(1, 50),
        "plan.contribution_rate": random.uniform(0.01, 0.3),
        "plan.initial_wealth": or_zero(random, 1) ** 2 * 10,
        "plan.fee": or_zero(random, 0.015),
        "salary.exposure": random.uniform(-0.03, 0.06, 2).tolist(),
        "salary.unhedgeable_volatility": or_zero(random, 0.12),
        "salary.growth_premium": random.uniform(-0.03, 0.03),
        "market.price_of_risk": [random.uniform(0, 0.25), random.uniform(0.05, 0.35)],
        "annuity.duration": random.uniform(0, 10),
        **rate(random),
        **{key.replace("__", "."): value for key, value in fixed.items()},
    }


def fund(random: np.random.Generator, rate: Callable[..., Changes], horizon: bool = False) -> Changes:
    return {
        "preferences.risk_aversion": log_uniform(random, 0.7, 20),
        "preferences.time_preference": random.uniform(0, 0.08),
        "plan.entry_age": random.uniform(20, 55),
        "plan.retirement_age": random.uniform(58, 72),
        "plan.initial_wealth": log_uniform(random, 0.1, 100),
        "plan.profit_sharing": or_zero(random, 0.6),
        "market.bond_sharpe_ratio": random.uniform(0, 0.46),
        "market.stock_premium": random.uniform(0.02, 0.07),
        "inflation.level": random.uniform(-0.02, 0.03),
        "inflation.pass_through": random.uniform(0.3, 1.1),
        "inflation.unhedgeable_volatility": or_zero(random, 0.03),
        "mortality.mode": random.uniform(80, 95),
        "mortality.scale": random.uniform(8, 12),
        **rate(random),
        **({"plan.horizon": random.uniform(1, 50)} if horizon else {}),
    }


def saver(random: np.random.Generator, model: Any) -> Changes:
    """New values for the parameters that the life-cycle `model` has. Some may not be legal together."""
    spread = functools.partial(log_uniform, random)

    def sometimes(value: float, otherwise: float = 0.0) -> float:
        return value if random.random() < 0.5 else otherwise

    assets, aversion = model.market.equity_premium.shape, spread(0.3, 25)
    values = {
        "preferences.risk_aversion": aversion,
        "preferences.eis": spread(0.05, 2.5) if random.random() < 0.75 else 1 / aversion,
        "preferences.discount": random.uniform(0.8, 0.995),
        "preferences.bequest": sometimes(spread(0.05, 5)),
        "preferences.bequest_threshold": spread(0.05, 10),
        "market.risk_free_rate": random.uniform(-0.01, 0.06),
        "market.equity_premium": random.uniform(-0.01, 0.09, assets),
        "market.volatility": random.uniform(0.05, 0.35, assets),
        "market.correlation": random.uniform(-0.6, 0.9),
        "salary.growth": random.uniform(-0.01, 0.04),
        "salary.exposure": sometimes(random.uniform(-0.05, 0.1)),
        "salary.unhedgeable_volatility": random.uniform(0, 0.15),
        "salary.transitory_volatility": random.uniform(0, 0.4),
        "salary.unemployment_probability": sometimes(spread(0.001, 0.1)),
        "salary.unemployment_income": sometimes(random.uniform(0.05, 0.7)),
        "plan.initial_wealth": sometimes(spread(0.01, 100)),
        "plan.min_contribution_rate": 0.0 if model.plan.liquid else sometimes(random.uniform(0, 0.1)),
        "plan.max_contribution_rate": sometimes(random.uniform(0.1, 0.5), 1.0),
        "plan.employer_contribution_rate": sometimes(random.uniform(0, 0.15)),
        "plan.fee": sometimes(random.uniform(0, 0.02)),
        "plan.state_pension": random.uniform(0, 1),
        "annuity.loading": sometimes(random.uniform(0, 0.3)),
        "mortality.multiplier": spread(0.5, 2),
    }
    return {key: np.round(value, 4).tolist() for key, value in values.items() if key in pj.parameters(model)}


def savers(name: str, count: int, config: str, compare: Callable[[Any], tuple[Any, Any]], **fixed: Any) -> Group:
    """Legal life cycles with the structure of `config` and `fixed`."""
    options = {key.replace("__", "."): value for key, value in fixed.items()}

    def draw(random: np.random.Generator) -> Changes:
        model = pj.load_model(config, options)
        while True:
            with contextlib.suppress(pj.ParameterError):
                pj.replace(model, changes := saver(random, model))
                return options | changes

    return Group(name, count, config, draw, compare)


def solved(method: Any, finer: Any) -> Callable[[Any], tuple[Any, Any]]:
    return lambda model: (pj.solve(model, method), pj.solve(model, finer))


def valued(rule: Any, method: Any, finer: Any) -> Callable[[Any], tuple[Any, Any]]:
    return lambda model: (pj.evaluate(model, rule, method), pj.evaluate(model, rule, finer, key=1))


def simulated(solver: Any, sampling: Any, finer: Any) -> Callable[[Any], tuple[Any, Any]]:
    """The optimal rule's value on paths, against the optimum."""
    return lambda model: (pj.evaluate(model, pj.solve(model, solver).rule, sampling), pj.solve(model, finer))


def problems() -> list[Group]:
    """The example problems at default settings, each against a grid that is refined much further."""

    def group(name: str, count: int, tolerance: float, ranges: dict[str, tuple[float, float]], **fixed: Any) -> Group:
        def draw(random: np.random.Generator) -> Changes:
            return fixed | {key: round(random.uniform(*ends), 4) for key, ends in ranges.items()}

        def compare(model: Any) -> tuple[Any, Any]:
            with warnings.catch_warnings(action="ignore"):  # of a tolerance that is not quite met
                return pj.solve(model), pj.solve(model, pj.Grid(tolerance=tolerance), key=1)

        example(name)
        return Group(" ".join([name, *fixed.values()]), count, str(EXAMPLES / f"{name}.toml"), draw, compare, False)

    aversion, saver = {"preferences.risk_aversion": (2, 7)}, {"initial_wealth": (50, 300), "effort": (0.3, 1)}
    return [
        group("means_test", 12, 2e-6, aversion | {"initial_wealth": (200, 1000), "taper": (0.02, 0.3)}),
        group("retirement_choice", 20, 1e-7, {"initial_wealth": (10, 350), "disutility": (0.3, 2)}),
        group("retirement", 12, 1e-6, saver),
        group("retirement", 12, 1e-6, saver | {"taste": (0.02, 1)})._replace(name="retirement with tastes"),
        group("guarantee", 6, 4e-5, {"volatility": (0.1, 0.3), "fee": (0.005, 0.03), "penalty": (0.03, 0.2)}),
        group("habit", 3, 6e-6, aversion, form="ratio"),
        group("habit", 3, 6e-6, aversion, form="difference"),
        group("ratchet", 3, 8e-5, aversion),
        group("couple", 1, 1.5e-4, aversion | {"initial_pension": (400, 900)}),
    ]


def groups(model: str) -> list[Group]:
    if model == "problem":
        return problems()
    grid, fine, paths = pj.Grid(), pj.Grid(points=801, steps=800), pj.MonteCarlo(paths=2048)
    free = functools.partial(member, rate=gaussian_rate, least_aversion=2)
    wealth = functools.partial(free, plan__target="wealth")
    limited = functools.partial(member, rate=gaussian_rate, least_aversion=0.3, constraints__long_only=True)
    cir = functools.partial(limited, rate=cir_rate)
    lifestyle, fine_in_rate = pj.accumulation.Lifestyle(switch_years=5), pj.Grid(points=401, steps=400, rate_points=73)
    gaussian_fund, cir_fund = (functools.partial(fund, rate=rate) for rate in (gaussian_rate, cir_rate))
    at_horizon, fine_fund = functools.partial(gaussian_fund, horizon=True), pj.Grid(steps=1520, rate_points=641)
    best, steady = solved(grid, pj.Grid(points=768)), pj.life_cycle.Lifestyle(contribution_rate=0.15, switch_years=10)
    annuities = {"annuity__kind": "gradual", "plan__state_pension": 0.3, "market__shocks": "lognormal"}
    tastes = {"preferences__survival": "outside", "preferences__bequest_threshold": 1.0}
    assets = {"market__equity_premium": [0.04, 0.01], "market__volatility": [0.2, 0.1], "market__correlation": 0.0}
    return {
        "life_cycle": [
            savers("locked savings", 65, "blake_wright_zhang", best),
            savers("liquid savings", 40, "liquid_saver", best),
            savers("transitory income", 30, "cocco_gomes_maenhout", best),
            savers("gradual, luxury, outside", 35, "blake_wright_zhang", best, **annuities, **tastes),
            savers("two assets", 10, "liquid_saver", best, **assets, plan__entry_age=50, plan__final_age=80),
            savers("a given rule", 20, "blake_wright_zhang", valued(steady, grid, pj.Grid(points=768))),
        ],
        "accumulation": [
            Group("grid, unconstrained", 45, "cairns_vasicek", free, solved(grid, fine)),
            Group("grid, wealth target", 40, "cairns_vasicek", wealth, solved(grid, fine)),
            Group("grid, long only", 45, "cairns_vasicek", limited, solved(grid, fine)),
            Group("grid, CIR", 6, "cairns_vasicek", cir, solved(grid, fine_in_rate)),
            Group("grid, a given rule", 34, "cairns_vasicek", limited, valued(lifestyle, grid, fine)),
            Group("paths, wealth target", 30, "cairns_vasicek", wealth, simulated(grid, paths, fine)),
        ],
        "fund": [
            Group("grid, Vasicek", 80, "menoncin_scaillet", gaussian_fund, solved(None, fine_fund)),
            Group("grid, CIR", 60, "menoncin_scaillet", cir_fund, solved(None, fine_fund)),
            Group("paths, the optimal rule", 40, "menoncin_scaillet", gaussian_fund, simulated(None, paths, fine_fund)),
            Group("paths, at a horizon", 20, "menoncin_scaillet", at_horizon, solved(paths, pj.ClosedForm())),
        ],
    }[model]


class Case(NamedTuple):
    """`ratio` is the actual error over the stated one. It is NaN unless both results are sound."""

    changes: Changes
    status: pj.Status
    stated: float
    ratio: float


def cases(group: Group) -> Iterator[Case]:
    compare = eqx.filter_jit(group.compare) if group.is_jitted else group.compare
    for seed in range(group.count):
        changes = group.draw(np.random.default_rng([seed, *group.name.encode()]))
        result, finer = compare(pj.load_model(group.config, changes))
        value, truth = float(result.certainty_equivalent), float(finer.certainty_equivalent)
        stated = float(result.error) / truth + ROUNDING
        yield Case(changes, pj.Status(int(result.status)), stated, abs(value / truth - 1) / stated)


def check(model: str) -> None:
    print(f"\n{model:28} cases  flagged  understated  worst ratio  median stated error")
    everything = []
    for group in groups(model):
        found = list(cases(group))
        everything += found
        sound = [case for case in found if case.status == pj.Status.OK]
        wrong = [case for case in sound if not case.ratio <= 3]
        worst, median = max(case.ratio for case in sound), np.nanmedian([case.stated for case in sound])
        print(
            f"{group.name:28}{len(found):6}{len(found) - len(sound):9}{len(wrong):13}{worst:13.2f}{median:21.1e}",
            flush=True,
        )
        for case in wrong:
            print(f"    {case.ratio:.1f} times its stated error of {case.stated:.1e}: {case.changes}")
    flagged = sum(case.status != pj.Status.OK for case in everything)
    understated = sum(case.status == pj.Status.OK and not case.ratio <= 3 for case in everything)
    print(f"Of {len(everything)}: {understated} understated (target 0), {flagged} flagged (target at most 10)")


if __name__ == "__main__":
    pj.use_cache()
    run_parts(
        __doc__, {model: functools.partial(check, model) for model in ("accumulation", "fund", "life_cycle", "problem")}
    )
