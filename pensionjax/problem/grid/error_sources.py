"""Sharing the grid's error among its sources."""

import numpy as np

from pensionjax.problem.grid.probes import Probes
from pensionjax.problem.grid.residuals import SAFETY, Survey, bound, normal_shocks
from pensionjax.problem.grid.sizes import Sizes
from pensionjax.problem.outline import Outline

SEARCH, AFTER, RANGES, SHOCK = "(search)", "(post-decision grid)", "(ranges)", "shock.{}"
_TINY = 1e-30


def sources_of(survey: Survey, outline: Outline, sizes: Sizes) -> dict[str, np.ndarray]:
    """The parts of the relative error. That of a continuous state is by cell."""
    (residual, loss, near_loss, by_shock, cells, is_outside), probes = survey.residuals, Probes.of(outline)
    parts = {SHOCK.format(name): bound(x, outline) for name, x in zip(normal_shocks(outline), by_shock, strict=True)}
    parts[RANGES] = bound(residual * is_outside, outline) + bound(loss * is_outside, outline) / SAFETY
    inside = bound(residual * ~is_outside, outline) + bound(loss * ~is_outside, outline) / SAFETY

    def at_nodes(terms: np.ndarray, variant: int = -1) -> float:
        return np.abs(terms[:, probes.paths :][:, probes.variants == variant]).mean(axis=1).sum()

    # At a node nothing is interpolated but a post-decision state, so what trials gain there the search has missed.
    # That counts in the residual and in the loss.
    missed = min((SAFETY + 1) * at_nodes(loss), inside * (0.8 if outline.continuous else 1))
    after = (missed + min((SAFETY + 1) * at_nodes(near_loss), missed)) / 2 if sizes.is_split else 0.0
    parts |= {SEARCH: missed - after} | ({AFTER: after} if sizes.is_split else {})

    terms, shares = np.abs(residual) + np.abs(loss), np.ones(len(outline.continuous))
    axes = [name for name in outline.exogenous + outline.endogenous if name in outline.continuous]
    if len(axes) > 1:
        along = np.array([at_nodes(terms, axis) for axis in range(len(axes))])
        shares = np.maximum(along - at_nodes(terms), along / 10) + _TINY
    on_paths = (terms * ~is_outside)[:, : probes.paths].ravel().astype(float) + _TINY
    for name, share in zip(axes, shares, strict=True):
        by_cell = np.bincount(cells[name][:, : probes.paths].ravel(), on_paths, sizes.counts()[name] - 1)
        parts[name] = (inside - missed) * (share / shares.sum()) * (by_cell / by_cell.sum() + _TINY)
    whole = sum(np.sum(part) for part in parts.values()) + _TINY
    return {name: np.nan_to_num(survey.error, posinf=1.0) * (part / whole) for name, part in parts.items()}
