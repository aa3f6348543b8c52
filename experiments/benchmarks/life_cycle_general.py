"""The general grid against the life cycle's own solver, on the bundled configs, and what deferred annuities add."""

import time
from typing import Any

import jax
from timing import run_parts

import pensionjax as pj

OPTIONS = {
    "annuity.kind": "gradual",
    "preferences.survival": "outside",
    "preferences.eis": 0.5,
    "preferences.bequest_threshold": 2,
    "plan.state_pension": 0.3,
}


def compare(label: str, fast: Any, general: Any, target: str) -> None:
    """Print how far the value of `general` on the general grid is from that of `fast` by the fast solver."""
    value, start = pj.solve(fast).value, time.perf_counter()
    found = jax.block_until_ready(pj.solve(general, pj.Grid(general=True)))
    gap, error, seconds = found.value / value - 1, found.error / value, time.perf_counter() - start
    print(f"{label:42}{gap:+10.4%} ({target}), stated error {error:.4%}, {seconds:.0f} s", flush=True)


def configs() -> None:
    """Each bundled config, and one with further options."""
    cases = [(name, {}) for name in ("liquid_saver", "blake_wright_zhang", "cocco_gomes_maenhout")]
    for name, changes in [*cases, ("blake_wright_zhang", OPTIONS)]:
        model = pj.load_model(name, changes)
        compare(name + " with options" * bool(changes), model, model, "target within 0.05%")


def deferred() -> None:
    """Deferred annuities at a fair price, and at one that is too high."""
    plain = pj.load_model("blake_wright_zhang")
    for loading, target in ((0, "target at least 0"), (5, "target within 0.05%")):
        model = pj.replace(plain, {"annuity": pj.life_cycle.DeferredAnnuitisation(deferred_loading=loading)})
        compare(f"deferred annuities, loading {loading}", plain, model, target)


if __name__ == "__main__":
    run_parts(__doc__, {"configs": configs, "deferred": deferred})
