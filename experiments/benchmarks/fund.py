"""Times the fund's simulation and its three solutions, in float64, beside a plain vectorised NumPy simulator."""

import argparse

import jax
import numpy as np
from timing import best_time

import pensionjax as pj
from pensionjax import fund

AGES = np.linspace(25, 120, 191)
RETIREMENT = 80  # the index of age 65


def numpy_simulator(model: fund.Model, paths: int) -> np.ndarray:
    """The mean and standard error of wealth, real wealth and the bond holding at each age, in the paper's example."""
    pension, price, volatility = jax.device_get(
        (model.contract().pension, model.market.price_of_risk, model.market.volatility)
    )
    generator, prices, length = np.random.default_rng(0), np.full(2, 0.016), AGES[1] - AGES[0]
    exposure, rules = prices + (price - prices) / 10, [np.polynomial.legendre.leggauss(n) for n in (16, 32)]
    rate, surplus, level, found = np.full(paths, 0.03), np.full(paths, 20.0), np.ones(paths), []
    for age in AGES:
        phases = zip(rules, (age, max(age, 65)), (max(age, 65), 120), (1, -pension), strict=True)
        term, size = np.hstack([[a - age + (b - a) * (x + 1) / 2, c * w * (b - a) / 2] for (x, w), a, b, c in phases])
        duration = -np.expm1(-0.2 * term) / 0.2
        size *= np.exp(-np.exp((age - 88.18) / 10.5) * np.expm1(term / 10.5))
        size *= np.exp(-(0.073 - 1e-4 / 0.08) * (term - duration) - 1e-4 * duration**2 / 0.8)
        reserve, slope = np.stack([size, -duration * size]) @ np.exp(-duration[:, None] * rate)
        bond = surplus * np.linalg.solve(volatility.T, exposure)[0] + 0.01 * slope / volatility[0, 0]
        series = np.stack([surplus - reserve, (surplus - reserve) / level, bond])
        found.append([series.mean(axis=1), series.std(axis=1) / np.sqrt(paths)])
        shocks = generator.standard_normal((3, paths)) * np.sqrt(length)
        later = 0.05 + (rate - 0.05) * np.exp(-0.2 * length) - 0.01 * np.exp(-0.1 * length) * shocks[0]
        interest, rate = (rate + later) / 2 * length, later
        surplus *= np.exp(interest + exposure @ (price - exposure / 2) * length + exposure @ shocks[:2])
        level *= np.exp(interest - (0.01 + (prices @ prices + 0.013**2) / 2) * length + [*prices, 0.013] @ shocks)
    return np.array(found)


def simulation(model: fund.Model, paths: int) -> None:
    """Path-steps a second through both phases, with the reserve revalued on every path at every date."""
    rule, steps = pj.solve(model).rule, len(AGES) - 1
    plain_seconds, plain = best_time(lambda: numpy_simulator(model, 4_096))
    seconds, found = best_time(lambda: pj.simulate(model, rule, paths=paths))
    speed, plain_speed = paths * steps / seconds, 4_096 * steps / plain_seconds
    print(f"simulate, {len(found.means)} series: {seconds:.2f} s, {speed / 1e6:.1f} million path-steps/s")
    print(f"NumPy, 3 series: {plain_speed / 1e6:.1f} million path-steps/s; ratio {speed / plain_speed:.1f}")
    for index, name in enumerate(("wealth", "real_wealth", "amount.bond")):
        mean, error = plain[RETIREMENT, :, index]
        ours = f"{found.means[name][RETIREMENT]:.1f} ± {found.mean_errors[name][RETIREMENT]:.1f}"
        print(f"  mean {name} at 65: {ours}, and by NumPy {mean:.1f} ± {error:.1f}")
    seconds, _ = best_time(lambda: pj.evaluate(model, rule, pj.MonteCarlo(paths=paths)))
    print(f"evaluate, {paths:,} paths: {seconds:.2f} s, {paths * steps / seconds / 1e6:.1f} million path-steps/s")


def solutions(model: fund.Model) -> None:
    """Each of the three solutions, warm."""
    dynamics = fund.MeanRevertingInflation(initial=0.02, mean=0.04, reversion=0.1, volatility=[-0.004, 0.006])
    cases = {
        "explicit": {},
        "profit sharing, on a grid": {"plan.profit_sharing": 0.3},
        "mean-reverting inflation, by simulation": {"dynamics": dynamics, "plan.horizon": 40},
    }
    for name, changes in cases.items():
        seconds, found = best_time(lambda case=pj.replace(model, changes): pj.solve(case))  # noqa: B008
        print(f"solve, {name}: {1e3 * seconds:.1f} ms, {found.certainty_equivalent:.4f} ± {found.error:.4f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", type=int, default=65_536, help="the number of simulated members")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.device_count()} × {jax.devices()[0].device_kind}")
    example = pj.load_model("menoncin_scaillet")
    simulation(example, arguments.paths)
    solutions(example)
