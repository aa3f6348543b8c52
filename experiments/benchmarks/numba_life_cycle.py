"""A rival for the life-cycle solver: the model of the config liquid_saver, and no other, in Numba. It needs no JAX.

Cash m, savings a, the fund b and consumption c are in units of current income, which grows by a factor g:

    U(b) = E[(g c'(b/g + 1))^−R]           marginal utility of next year's fund, before its income is known
    0    = E[(equity − cash) U(a return)]  gives the equity share, if that is below 1
    c^−R = β E[return U(a return)]         gives consumption, at m = a + c (Carroll, 2006)

The two expectations are taken one after the other, so their nodes add and do not multiply. Consumption, the amount in
equity and U^(−1/R) are nearly linear, and are held as cubics through their values and exact slopes, so few points do.
"""

import functools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from numba import njit

# The smallest sizes that meet the limits in life_cycle.py. Between the entries of its table, consumption is as close,
# but the share is up to 0.02 out where it reaches 1; with 32 points, 0.002.
POINTS, RETURN_NODES, INCOME_NODES = 11, 3, 3
MOST_SAVINGS = 200.0  # functions go on as lines beyond it
MIDDLE = 8.0  # the grid is even in x/(x + MIDDLE), so that a cell is found with no search
SHARE_STEP = 0.01  # Newton's method stops after a step this small, which leaves an error of the order of its square
TABLE_POINTS, TABLE_CASH = 256, 200.0  # of the tables that simulated lives read
SERIES = ("wealth", "income", "consumption", "equity_share")

compiled = functools.partial(njit, cache=True, fastmath=True, nogil=True, error_model="numpy")


class Saver(NamedTuple):
    """The parameters, which are all read at run time. Equity has a positive premium."""

    risk_aversion: float = 5.0
    discount: float = 0.96
    risk_free_rate: float = 0.02
    equity_premium: float = 0.04
    volatility: float = 0.2
    salary_growth: float = 0.02
    salary_volatility: float = 0.1
    state_pension: float = 0.68
    entry_age: int = 20
    retirement_age: int = 65
    final_age: int = 100


class Policy(NamedTuple):
    """The decisions at each point of savings, with their slopes in cash. Arrays have shape (ages − 1, points)."""

    saver: Saver
    cash: np.ndarray
    consumption: np.ndarray
    consumption_slope: np.ndarray
    equity: np.ndarray  # the amount wanted, which may exceed savings: so it has no kink where the share reaches 1
    equity_slope: np.ndarray


@compiled(inline="always")
def _cubic(nodes: np.ndarray, values: np.ndarray, slopes: np.ndarray, cell: int, x: float) -> tuple[float, float]:
    """The value and slope at `x` of the Hermite cubic that starts at node `cell`, or of the line past the last node."""
    gap = x - nodes[cell]
    if cell == len(nodes) - 1:
        return values[cell] + gap * slopes[cell], slopes[cell]
    per_width = 1 / (nodes[cell + 1] - nodes[cell])
    part, chord = gap * per_width, (values[cell + 1] - values[cell]) * per_width
    cube = slopes[cell] + slopes[cell + 1] - 2 * chord
    square = chord - slopes[cell] - cube
    value = values[cell] + gap * (slopes[cell] + part * (square + part * cube))
    return value, slopes[cell] + part * (2 * square + 3 * part * cube)


@compiled(inline="always")
def _advance(nodes: np.ndarray, cell: int, x: float) -> int:
    """The cell of `x`, given that of a smaller number."""
    while cell < len(nodes) - 1 and nodes[cell + 1] <= x:
        cell += 1
    return cell


@compiled(inline="always")
def _equity_deviation(saver: Saver) -> float:
    """The standard deviation of equity's log return."""
    return np.sqrt(np.log1p((saver.volatility / (1 + saver.risk_free_rate + saver.equity_premium)) ** 2))


@compiled
def _solve(saver: Saver, points: int, return_rule: np.ndarray, income_rule: np.ndarray) -> np.ndarray:
    """The arrays of `Policy`, stacked. A rule is a row of standard normal nodes over a row of probabilities."""
    aversion, safe, years = saver.risk_aversion, 1 + saver.risk_free_rate, saver.final_age - saver.entry_age
    deviation, excess = _equity_deviation(saver), np.empty(return_rule.shape[1])
    for node in range(len(excess)):
        excess[node] = (safe + saver.equity_premium) * np.exp(deviation * (return_rule[0, node] - deviation / 2)) - safe
    deviation, raises = saver.salary_volatility, np.empty(income_rule.shape[1])
    for node in range(len(raises)):
        raises[node] = (1 + saver.salary_growth) * np.exp(deviation * (income_rule[0, node] - deviation / 2))
    grid, shares = np.empty(points), np.empty(points)  # one grid serves savings and the fund
    cells = (points - 1) * (MOST_SAVINGS + MIDDLE) / MOST_SAVINGS  # from zero to infinity
    for point in range(points):
        grid[point], shares[point] = MIDDLE * point / (cells - point), 1.0

    policy = np.empty((5, years, points))
    level, level_slope = np.empty(points), np.empty(points)  # U^(−1/R)
    for year in range(years - 1, -1, -1):
        next_age, later = saver.entry_age + year + 1, min(year + 1, years - 1)
        cash, consumption, slopes = policy[0, later], policy[1, later], policy[2, later]
        least_to_save = cash[0] if next_age < saver.final_age else 1e300
        working = next_age < saver.retirement_age

        # The expectation over income. A pension is sure, and needs no powers.
        level[:], level_slope[:] = 0.0, 0.0
        for node in range(len(raises) if working else 1):
            growth = raises[node] if working else saver.state_pension if next_age == saver.retirement_age else 1.0
            cell = 0
            for point in range(points):
                next_cash = grid[point] / growth + 1
                spent, slope = next_cash, 1.0
                if next_cash > least_to_save:
                    cell = _advance(cash, cell, next_cash)
                    spent, slope = _cubic(cash, consumption, slopes, cell, next_cash)
                spent *= growth
                if working:
                    marginal = income_rule[1, node] * spent**-aversion
                    level[point] += marginal
                    level_slope[point] += marginal * slope / spent
                else:
                    level[point], level_slope[point] = spent, slope
        if working:
            for point in range(points):
                marginal = level[point]
                level[point] = marginal ** (-1 / aversion)
                level_slope[point] *= level[point] / marginal

        # The expectation over returns, by Newton's method from the share of a year later. One step usually does.
        for point in range(points):
            savings, share = grid[point], shares[point]
            for _ in range(20):
                marginal = gain = total_total = total_excess = excess_excess = 0.0
                for node in range(len(excess)):
                    total = safe + share * excess[node]
                    fund = savings * total
                    cell = min(int(cells * fund / (fund + MIDDLE)), points - 1)
                    value, slope = _cubic(grid, level, level_slope, cell, fund)
                    utility = return_rule[1, node] * value**-aversion  # U, and then −U', times the probability
                    curvature = aversion * utility * slope / value
                    marginal += total * utility
                    gain += excess[node] * utility
                    total_total += total * total * curvature
                    total_excess += total * excess[node] * curvature
                    excess_excess += excess[node] * excess[node] * curvature
                equity = share * savings + gain / excess_excess
                limited = equity >= savings
                step = (1.0 if limited else max(equity, 0.0) / savings) - share
                share += step
                if abs(step) < SHARE_STEP:
                    break
            shares[point] = share
            marginal += step * (gain - savings * total_excess)  # to first order in the last step
            hedge = total_excess / excess_excess
            spent = (saver.discount * marginal) ** (-1 / aversion)
            rise = spent * (total_total - (0.0 if limited else hedge * total_excess)) / (aversion * marginal)  # dc/da
            # Beyond the limit, the last Newton step is part of the amount, and grows as the curvature falls.
            beyond = max(equity - savings, 0.0) * (1 + 1 / aversion) * total_total / marginal
            policy[0, year, point] = savings + spent
            policy[1, year, point] = spent
            policy[2, year, point] = rise / (1 + rise)
            policy[3, year, point] = equity
            policy[4, year, point] = (share - hedge + beyond) / (1 + rise)
    return policy


@compiled
def _read(policy: Policy, year: int, cash: np.ndarray, decisions: np.ndarray) -> None:
    """Fill `decisions`, of shape (len(cash), 2), with consumption and the equity wanted at rising `cash`."""
    last, cell = year == len(policy.cash), 0
    row = year - 1 if last else year
    nodes = policy.cash[row]
    for point in range(len(cash)):
        x = cash[point]
        if last or x <= nodes[0]:
            decisions[point, 0], decisions[point, 1] = x, policy.equity[row, 0]
        else:
            cell = _advance(nodes, cell, x)
            decisions[point, 0] = _cubic(nodes, policy.consumption[row], policy.consumption_slope[row], cell, x)[0]
            decisions[point, 1] = _cubic(nodes, policy.equity[row], policy.equity_slope[row], cell, x)[0]


@compiled
def _live(policy: Policy, random: np.random.Generator, history: np.ndarray, first: int, last: int) -> None:
    """Fill in the lives from `first` up to `last` of `history`, in antithetic pairs."""
    saver, lives = policy.saver, last - first
    safe, deviation = 1 + saver.risk_free_rate, _equity_deviation(saver)
    median_return = (safe + saver.equity_premium) * np.exp(-(deviation**2) / 2)
    median_raise = (1 + saver.salary_growth) * np.exp(-(saver.salary_volatility**2) / 2)
    nodes, table = np.empty(TABLE_POINTS), np.empty((TABLE_POINTS, 2))
    per_cell = (TABLE_POINTS - 1) ** 2 / TABLE_CASH
    for point in range(TABLE_POINTS):
        nodes[point] = 1 + point**2 / per_cell
    history[0, 0, first:last], history[1, 0, first:last] = 0.0, 1.0
    for year in range(history.shape[1]):
        wealth, income = history[0, year, first:last], history[1, year, first:last]
        consumption, share = history[2, year, first:last], history[3, year, first:last]
        _read(policy, year, nodes, table)
        for life in range(lives):
            ratio = wealth[life] / income[life]
            cell = min(int(np.sqrt(ratio * per_cell)), TABLE_POINTS - 2)
            part = (ratio * per_cell - cell * cell) / (2 * cell + 1)
            spent = min(table[cell, 0] + part * (table[cell + 1, 0] - table[cell, 0]), ratio + 1)
            equity = table[cell, 1] + part * (table[cell + 1, 1] - table[cell, 1])
            consumption[life] = spent * income[life]
            share[life] = min(equity / max(ratio + 1 - spent, 1e-12), 1.0)
        next_age = saver.entry_age + year + 1
        if next_age > saver.final_age:
            break
        next_wealth, next_income = history[0, year + 1, first:last], history[1, year + 1, first:last]
        working = next_age < saver.retirement_age
        growth = median_raise if working else saver.state_pension if next_age == saver.retirement_age else 1.0
        for pair in range(lives // 2):
            market = np.exp(deviation * random.standard_normal())
            own = np.exp(saver.salary_volatility * random.standard_normal()) if working else 1.0
            for life in range(2 * pair, 2 * pair + 2):
                savings = max(wealth[life] + income[life] - consumption[life], 0.0)
                next_wealth[life] = savings * (safe + share[life] * (median_return * market - safe))
                next_income[life] = income[life] * growth * own
                market, own = 1 / market, 1 / own


@functools.cache
def _gauss_hermite(count: int) -> np.ndarray:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return np.stack([nodes, weights / weights.sum()])


def solve(
    saver: Saver | None = None, points: int = POINTS, return_nodes: int = RETURN_NODES, income_nodes: int = INCOME_NODES
) -> Policy:
    """The best decisions of `saver`, by default the config's. It runs on one core, being too brief to share."""
    saver = saver or Saver()
    return Policy(saver, *_solve(saver, points, _gauss_hermite(return_nodes), _gauss_hermite(income_nodes)))


def decide(policy: Policy, age: int, cash: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Consumption and the equity share at `age`, for a rising array of `cash`."""
    if not policy.saver.entry_age <= age <= policy.saver.final_age or np.any(np.diff(cash) < 0):
        raise ValueError("The age must be one of the saver's, and cash must be in rising order.")
    decisions = np.empty((len(cash), 2))
    _read(policy, age - policy.saver.entry_age, np.asarray(cash, float), decisions)
    consumption, equity = decisions.T
    return consumption, np.minimum(equity / np.maximum(cash - consumption, 1e-12), 1)


def simulate(policy: Policy, lives: int = 10_000, seed: int = 0, threads: int | None = None) -> dict[str, np.ndarray]:
    """Each of `SERIES`, of shape (ages, lives), from no wealth and a salary of 1. By default it uses every core."""
    if lives % 2:
        raise ValueError(f"Lives come in antithetic pairs, so their number must be even (got {lives}).")
    threads = threads or os.cpu_count() or 1
    history = np.empty((len(SERIES), len(policy.cash) + 1, lives))
    edges = [2 * (lives // 2 * block // threads) for block in range(threads + 1)]
    # Threads, not prange: each needs a generator of its own, and they add nothing to the time of compiling.
    with ThreadPoolExecutor(threads) as pool:
        generators = np.random.default_rng(seed).spawn(threads)
        list(pool.map(_live, [policy] * threads, generators, [history] * threads, edges, edges[1:]))
    return dict(zip(SERIES, history, strict=True))
