"""Maximum likelihood for a discrete choice: recovers `effort` and `taste` from a simulated panel of retirement."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import pensionjax as pj

sys.path.insert(0, str(Path(__file__).parent / "problems"))
from retirement import Retirement

jax.config.update("jax_enable_x64", True)

TRUE, GUESS, PEOPLE = {"effort": 0.6, "taste": 0.3}, {"effort": 0.4, "taste": 0.6}, 2_000
MODEL = Retirement(initial_wealth=150, **TRUE)


def survey(seed: int) -> dict:
    """A row for each person and age. Those few whose wealth is off the grid are left out."""
    lives = pj.simulate(MODEL, pj.solve(MODEL).rule, paths=2 * PEOPLE, key=seed)
    # Paths come in mirrored pairs, and people do not.
    panel = {name: np.asarray(lives.history[name][::2]) for name in ("wealth", "retired", "work")}
    panel["date"] = np.broadcast_to(lives.times, panel["work"].shape)
    return {name: column[panel["wealth"] <= MODEL.states["wealth"].high] for name, column in panel.items()}


def estimate(panel: dict) -> tuple[np.ndarray, np.ndarray]:
    """The estimates and their standard errors, from the outer product of the rows' scores."""
    grid = pj.sized(MODEL)

    def rows(values: jax.Array) -> tuple[jax.Array, jax.Array]:
        found = pj.log_likelihood(pj.replace(MODEL, dict(zip(TRUE, values, strict=True))), panel, grid)
        return found, found

    scores_and_rows = jax.jit(jax.jacfwd(rows, has_aux=True))

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        scores, found = scores_and_rows(jnp.asarray(values))
        return -float(found.sum()) / PEOPLE, -np.asarray(scores.sum(axis=0)) / PEOPLE

    fit = minimize(loss, list(GUESS.values()), jac=True, bounds=[(0, 2), (0.02, 2)])
    scores = np.asarray(scores_and_rows(jnp.asarray(fit.x))[0])
    return fit.x, np.sqrt(np.diag(np.linalg.inv(scores.T @ scores)))


def main() -> None:
    for name, value, error in zip(TRUE, *estimate(survey(seed=1)), strict=True):
        print(f"{name}: {value:.4f} ± {error:.4f}, where the true value is {TRUE[name]}")


if __name__ == "__main__":
    main()
