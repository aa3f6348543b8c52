"""Checks every derivative that `sensitivity` reports, in both modes, against finite differences.

A derivative passes within 1%, or within 1e-5 of the result for a unit change in the parameter.

No one step suits all: a short one is lost in rounding, and a long one crosses any bend nearby. So each difference is
taken at a ladder of steps, and the shortest step is used at which it has settled, that is, at which its two neighbours
on the ladder are within half of the tolerance. The choice never sees the derivative. A difference that settles
nowhere fails.
"""

import argparse
import dataclasses
import sys
import time

import jax
import numpy as np

import pensionjax as pj

LOG = {"preferences.risk_aversion": 1}
CASES = {  # a bundled config, and after a colon what is changed in it
    "cairns_simple": {},
    "cairns_simple:log": LOG,
    "cairns_vasicek": {},
    "cairns_vasicek:log": LOG,
    "ma": {},
    "ma:log": LOG,
    "battocchio": {},
    "battocchio:log": LOG,
    "blake_wright_zhang": {},
    "blake_wright_zhang:log": LOG,
    "blake_wright_zhang:no_bequest": {"preferences.bequest": 0},
    "liquid_saver": {},
    "liquid_saver:log": LOG | {"preferences.eis": 1},
    "menoncin_scaillet": {},
    "menoncin_scaillet:log": LOG,
}
LADDER = np.geomspace(1e-9, 1e-2, 8)  # times the size of the parameter, if that is above 1
SETTLED = 0.5  # of the tolerance


def tolerance(difference: np.ndarray, result: float) -> np.ndarray:
    """How far a derivative of `result` may be from `difference`."""
    return 0.01 * np.abs(difference) + 1e-5 * max(abs(result), 1e-3)


def differences(study: pj.Study, parameters: dict[str, jax.Array]) -> dict[str, dict[str, np.ndarray]]:
    """For each result and parameter, central differences along the ladder, or one-sided ones at the end of a range."""
    start = np.array(list(parameters.values()))
    steps = np.outer(LADDER, np.maximum(np.abs(start), 1))  # shape (rungs, parameters)
    moves = np.vstack([np.diag(rung) for rung in steps])
    points = np.vstack([start, start + moves, start - moves])
    method = study.method
    if isinstance(study.model, pj.accumulation.Model) and "salary.unhedgeable_volatility" not in parameters:
        method = pj.ClosedForm()  # saves compiling a grid that would not be used
    table = pj.sweep(
        dataclasses.replace(study, method=method), dict(zip(parameters, points.T, strict=True)), product=False
    )
    found = {}
    for name in table.columns.drop([*parameters, "error", "status", "message"]):
        middle, up, down = np.split(table[name].to_numpy(), [1, 1 + len(moves)])
        rises = np.ma.masked_invalid([up - middle, middle - down]).mean(axis=0).filled(np.nan)
        found[name] = dict(zip(parameters, (rises.reshape(steps.shape) / steps).T, strict=True))
    return found


def settled(ladder: np.ndarray, result: float) -> float:
    """The difference at the shortest step where it agrees with both of its neighbours, or NaN if there is none."""
    for shorter, difference, longer in np.lib.stride_tricks.sliding_window_view(ladder, 3):
        limit = SETTLED * tolerance(difference, result)
        if abs(shorter - difference) <= limit and abs(longer - difference) <= limit:
            return difference
    return np.nan


def check(case: str) -> bool:
    """Print the worst gaps for one case, as shares of the tolerance, and return whether all are within it."""
    study, started = pj.load_config(case.partition(":")[0], CASES[case]), time.process_time()
    reverse, forward = pj.sensitivity(study), pj.sensitivity(study, mode="forward")
    ladders, gaps, mode_gaps, failures = differences(study, reverse.parameters), [], [], []
    for name, slopes in reverse.derivatives.items():
        result = float(reverse.results[name])
        for key, slope in slopes.items():
            difference, in_forward_mode = settled(ladders[name][key], result), forward.derivatives[name][key]
            gaps.append(abs(slope - difference) / tolerance(difference, result))
            mode_gaps.append(abs(slope - in_forward_mode) / tolerance(slope, result))
            if not (gaps[-1] <= 1 and mode_gaps[-1] < 0.01):
                rungs = ", ".join(f"{x:.6g} at {step:.0e}" for step, x in zip(LADDER, ladders[name][key], strict=True))
                failures.append(
                    f"  {name} in {key}: {slope:.6g}, in forward mode {in_forward_mode:.6g}; "
                    f"the difference settles at {difference:.6g} ({rungs})"
                )
    print(
        f"{case}: {len(gaps) - len(failures)} of {len(gaps)} derivatives pass; "
        f"worst gap over tolerance {np.max(gaps):.2g}, between modes {np.max(mode_gaps):.1g}; "
        f"no derivative in {', '.join(reverse.omitted) or 'none'}; {time.process_time() - started:.0f} s of CPU",
        *failures,
        sep="\n",
        flush=True,
    )
    return not failures


def main() -> None:
    """Check the cases that are named, and exit with 1 if any derivative fails."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=f"by default all: {', '.join(CASES)}")
    cases = parser.parse_args().cases
    if unknown := [case for case in cases if case not in CASES]:
        parser.error(f"there is no case {unknown[0]!r}; choose from {', '.join(CASES)}")
    jax.config.update("jax_enable_x64", True)
    pj.use_cache()
    passed = [check(case) for case in cases]
    sys.exit(0 if all(passed) else 1)


if __name__ == "__main__":
    main()
