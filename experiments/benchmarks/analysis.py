"""Times sweeps of the life cycle, a default fund for 1,000 members and a population, each in a fresh process."""

import time

import jax
import numpy as np
from problem import example
from timing import best_time, peak_gigabytes, run_parts

import pensionjax as pj
from pensionjax.analysis.benchmark import timed


def sweep() -> None:
    """The sweep's time for each solve, beside the mean of the same solves made one by one."""
    model = pj.load_model("blake_wright_zhang")
    vary = {"preferences.risk_aversion": np.linspace(2, 10, 40), "market.equity_premium": np.linspace(0.02, 0.06, 25)}
    seconds, table = best_time(lambda: pj.sweep(model, vary), 2)
    models = [pj.replace(model, point) for point in table[list(vary)][::7].to_dict("records")]
    alone, _ = best_time(lambda: [pj.solve(each).value for each in models], 5)
    print(
        f"Sweep of {len(table):,} life-cycle solves, {(table['status'] == 'ok').sum():,} sound: "
        f"{seconds / len(table) * 1e3:.2f} ms each, one by one {alone / len(models) * 1e3:.2f} ms; "
        f"{alone / len(models) / (seconds / len(table)):.2f} times quicker (target 1.8 on two cores); "
        f"peak {peak_gigabytes():.2f} GB"
    )


def retirement() -> None:
    """Eleven retirement ages, and the programs that are compiled for them."""
    model, programs = pj.load_model("blake_wright_zhang"), []

    def note(event: str, seconds: float, **details: object) -> None:
        if "backend_compile" in event and "_rows_at_once" in str(details.get("fun_name")):
            programs.append(event)

    jax.monitoring.register_event_duration_secs_listener(note)
    started = time.perf_counter()
    table = pj.sweep(model, {"plan.retirement_age": list(range(60, 71))})
    print(
        f"Sweep of {len(table)} retirement ages, {(table['status'] == 'ok').sum()} sound: "
        f"{time.perf_counter() - started:.1f} s, with {len(programs)} compilation of the solver (target 1)"
    )


def design() -> None:
    """A made-up membership, compilation included; and then with a limit on shortfall that binds."""
    generator, count = np.random.default_rng(0), 1_000
    years = generator.uniform(1, 45, count)
    members = pj.Members(
        years_to_retirement=years,
        fund=0.15 * (45 - years) * generator.uniform(0.5, 1.5, count),
        salary=np.ones(count),
        contribution_rate=generator.uniform(0.08, 0.16, count),
        risk_aversion=generator.uniform(3, 9, count),
        weight=np.ones(count),
    )
    model = pj.load_model("cairns_vasicek", {"salary.unhedgeable_volatility": 0.05, "plan.fee": 0.004})
    provider = pj.accumulation.Lifestyle(switch_years=10).rule(model)
    for limit in (None, 0.33):
        started = time.perf_counter()
        found = pj.design(model, members, provider=provider, target=0.55, max_shortfall=limit)
        print(
            f"Design for {count:,} members, shortfall limit {limit}: {time.perf_counter() - started:.0f} s; mean cost "
            f"{found.default.mean_cost_percent:.1f}%, lifestyling {found.provider.mean_cost_percent:.1f}%; "
            f"shortfall {found.default.shortfall.mean:.1%}"
        )


def population() -> None:
    """Ten thousand people of five types, each with her own start, beside five solves and one simulation."""
    count, key, random = 10_000, "preferences.risk_aversion", np.random.default_rng(0)
    for name in ("means_test", "persistent_income"):
        model = example(name)
        people = {key: 2.0 + np.arange(count) % 5, "wealth": model.start()["wealth"] * random.uniform(0.5, 1.5, count)}
        crowd, types = pj.Population(model, people), [pj.replace(model, {key: 2.0 + n}) for n in range(5)]

        def together(crowd: pj.Population = crowd) -> object:
            solution = pj.solve(crowd)
            return solution.error / solution.value, pj.simulate(crowd, solution.rule, paths=count).means

        def apart(types: list = types) -> object:
            solutions = [pj.solve(each) for each in types]
            paths = pj.simulate(types[0], solutions[0].rule, paths=count, history=True)
            return sum(each.error / each.value for each in solutions) / 5, paths.means

        (first, warm, (error, _)), (first_apart, warm_apart, (error_apart, _)) = timed(together, 3), timed(apart, 3)
        print(
            f"{name}: warm {warm:.2f} s against {warm_apart:.2f} s, a ratio of {warm / warm_apart:.2f} (target 1.5); "
            f"with compilation {first:.0f} s against {first_apart:.0f} s; errors {error:.1e} and {error_apart:.1e}"
        )


if __name__ == "__main__":
    run_parts(__doc__, {"sweep": sweep, "retirement": retirement, "design": design, "population": population})
