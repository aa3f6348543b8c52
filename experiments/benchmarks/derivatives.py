"""Checks every derivative that `sensitivity` reports, in both modes, against finite differences.

A derivative passes within 1%, or within 1e-5 of the result for a unit change in the parameter.
"""

import argparse
import dataclasses
import sys

import jax
import numpy as np

import pensionjax as pj

CASES = {
    "cairns_simple": [{}, {"preferences.risk_aversion": 1}],
    "cairns_vasicek": [{}, {"preferences.risk_aversion": 1}],
    "ma": [{}, {"preferences.risk_aversion": 1}],
    "battocchio": [{}, {"preferences.risk_aversion": 1}],
    "blake_wright_zhang": [{}, {"preferences.risk_aversion": 1}, {"preferences.bequest": 0}],
    "liquid_saver": [{}, {"preferences.risk_aversion": 1, "preferences.eis": 1}],
    "menoncin_scaillet": [{}, {"preferences.risk_aversion": 1}],
}


def differences(study: pj.Study, parameters: dict[str, jax.Array]) -> dict[str, dict[str, float]]:
    """Central differences, or one-sided ones at the end of a parameter's range."""
    start = np.array(list(parameters.values()))
    steps = 2e-5 * np.maximum(np.abs(start), 1)
    points = np.vstack([start, start + np.diag(steps), start - np.diag(steps)])
    method = study.method
    if isinstance(study.model, pj.accumulation.Model) and "salary.unhedgeable_volatility" not in parameters:
        method = pj.ClosedForm()  # saves compiling a grid that would not be used
    table = pj.sweep(
        dataclasses.replace(study, method=method), dict(zip(parameters, points.T, strict=True)), product=False
    )
    found = {}
    for name in table.columns[len(start) : -3]:
        middle, up, down = np.split(table[name].to_numpy(), [1, 1 + len(start)])
        found[name] = dict(zip(parameters, np.nanmean([up - middle, middle - down], axis=0) / steps, strict=True))
    return found


def check(name: str, changes: dict[str, float]) -> bool:
    """Print the worst gaps for one case, as shares of the tolerance, and return whether all are within it."""
    study = pj.load_config(name, changes)
    reverse, forward = pj.sensitivity(study), pj.sensitivity(study, mode="forward")
    expected, gaps, modes = differences(study, reverse.parameters), {}, []
    for result, slopes in reverse.derivatives.items():
        for key, slope in slopes.items():
            tolerance = 0.01 * abs(expected[result][key]) + 1e-5 * max(abs(reverse.results[result]), 1e-3)
            gaps[result, key] = float(abs(slope - expected[result][key]) / tolerance)
            modes.append(float(abs(slope - forward.derivatives[result][key]) / tolerance))
    print(
        f"{name} {changes or ''}: {len(gaps)} derivatives; worst gap over tolerance {np.max([*gaps.values()]):.2g}, "
        f"between modes {np.max(modes):.1g}; no derivative in {', '.join(reverse.omitted) or 'none'}",
        flush=True,
    )
    failed = [pair for pair, gap in gaps.items() if not gap <= 1]
    for result, key in failed:
        print(f"  {result} in {key}: {reverse.derivatives[result][key]:.6g}, differences {expected[result][key]:.6g}")
    return not failed and np.max(modes) < 1e-2


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("configs", nargs="*", default=list(CASES), help="bundled configs; by default all")
    names = parser.parse_args().configs
    jax.config.update("jax_enable_x64", True)
    passed = [check(name, changes) for name in names for changes in CASES[name]]
    sys.exit(0 if all(passed) else 1)
