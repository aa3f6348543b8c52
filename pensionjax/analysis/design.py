"""Default-fund design: the one long-only glide path that serves a membership best.

Best means the best weighted mean of the members' objectives, or of their logs if those are certainty equivalents, so
that 1% more counts the same whoever gets it. Limits bind the members' weighted mean chance.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pensionjax.analysis.ascent import ascend, ascend_within
from pensionjax.analysis.batches import map_rows, plan_rows
from pensionjax.analysis.checkpoints import Progress
from pensionjax.analysis.content import percent
from pensionjax.analysis.designer import Cohort, Designer
from pensionjax.analysis.limits import Bounds, LimitError, limit_key
from pensionjax.analysis.members import Members
from pensionjax.analysis.steps import Batch
from pensionjax.analysis.verbs import as_key, warn_of
from pensionjax.core.code import afresh
from pensionjax.core.compiled import compiled
from pensionjax.core.errors import ParameterError, SolverError
from pensionjax.core.methods import GradientAscent
from pensionjax.core.parts import Condition, Part, real, require
from pensionjax.core.registry import family_of, model_name
from pensionjax.core.results import Status
from pensionjax.core.trees import checked, field_at, replace, with_values

_MOST_FITTED = 200  # members whose own optimum is fitted by ascent, unless more are asked for

_SLACK = 0.002  # by which an ascent may overshoot the chances that it aims at, before its path is eased
_HALVINGS = 6


def designer_of(model: Any) -> Designer:
    """The designer that serves `model`."""
    family_of(model).assets(model)  # raises if it has no member who retires
    return family_of(model).designer


class _Scheme(NamedTuple):
    cohorts: list[Cohort]
    years: Array  # to retirement, of every member
    shares: Array  # of the whole weight


def _drawn(years: Array, shares: Array, count: int, meets_all: bool, key: Array) -> tuple[Array, Array]:
    """The places of a step's members, and the share of each. Sampling by weight in order of age spreads them out."""
    if meets_all and len(years) <= count:
        return jnp.arange(len(years)), shares
    order = jnp.argsort(years)
    quantiles = (jnp.arange(count) + jax.random.uniform(key, dtype=jnp.float32)) / count
    places = jnp.searchsorted(jnp.cumsum(shares[order]), quantiles * shares.sum())
    return order[jnp.minimum(places, len(years) - 1)], jnp.full(count, shares.sum() / count)


def _on_members(draft: Any, data: tuple[_Scheme, int], smoothing: Array, key: Array) -> Batch:
    """The mean merit of a few members of each cohort, and all their paths' outcomes for so many limits."""
    scheme, limits = data
    designer = designer_of(scheme.cohorts[0].model)
    count = max(designer.members_a_step // len(scheme.cohorts), 2)

    def on_cohort(cohort: Cohort) -> tuple[Batch, Array]:
        places, shares = _drawn(
            scheme.years[cohort.numbers], scheme.shares[cohort.numbers], count, designer.meets_all, key
        )

        def on_member(row: dict[str, Array], key: Array) -> Batch:
            member = designer.member(cohort.model, row)
            return designer.batch(member, draft, smoothing, len(places) * len(scheme.cohorts), key, limits > 0)

        rows = {name: column[places] for name, column in cohort.rows.items()}
        return jax.vmap(on_member)(rows, jax.random.split(key, len(places))), shares

    batches, shares = zip(*map(on_cohort, scheme.cohorts), strict=True)
    merit: Any = sum(jnp.sum(share * each.merit) for each, share in zip(batches, shares, strict=True))
    size: Any = (
        None
        if batches[0].size is None
        else sum(jnp.sum(s * each.size) for each, s in zip(batches, shares, strict=True))
    )
    if not limits:
        return Batch(merit, size)
    limited = jnp.concatenate([each.limited[..., :limits].reshape(-1, limits) for each in batches])
    by_path = [
        jnp.broadcast_to(share[:, None] * each.shares.reshape(len(share), -1), each.limited.shape[:2]).ravel()
        / each.limited.shape[1]
        for each, share in zip(batches, shares, strict=True)
    ]
    return Batch(merit, size, limited, jnp.concatenate(by_path) * len(limited))


def _charged(designer: Designer, member: Any, draft: Any, path: Any, fee: Array | None) -> tuple[Any, Any]:
    """A member's model and rule under a glide path and any fee of its own."""
    member = member if fee is None else with_values(member, {designer.fee_key(member): fee})
    return member, designer.rule(member, draft, path)


@compiled
def _cohort_chances(cohort: Cohort, offer: tuple[Any, ...], bounds: Bounds, keys: Array, training: bool) -> Any:
    designer = designer_of(cohort.model)
    sampling = designer.sampling(cohort.model, len(keys), training)

    def chances(given: tuple[dict[str, Array], Array]) -> tuple[Array, Array]:
        member, rule = _charged(designer, designer.member(cohort.model, given[0]), *offer)
        met = bounds.met(designer.outcomes(member, rule, sampling, given[1], training)[:, : len(bounds.at_least)])
        pairs = jnp.mean(met[: len(met) // 2 * 2].astype(float).reshape(-1, 2, met.shape[1]), axis=1)  # antithetic
        return jnp.mean(met, axis=0, dtype=float), jnp.var(pairs, axis=0, ddof=1) / len(pairs)

    return jax.lax.map(chances, (cohort.rows, keys[cohort.numbers]))


def _in_order(scheme: _Scheme, parts: list[Any]) -> Any:
    """Results by cohort, joined in the order of the membership."""
    order = np.argsort(np.concatenate([cohort.numbers for cohort in scheme.cohorts]))
    return jax.tree.map(lambda *columns: np.concatenate(columns)[order], *parts)


def _chances(scheme: _Scheme, offer: tuple[Any, ...], bounds: Bounds, key: Array, training: bool) -> Any:
    """Each member's chance of meeting each bound under an `offer` of (draft, path, fee), and its variance."""
    keys = jax.random.split(key, len(scheme.years))
    return _in_order(scheme, [_cohort_chances(cohort, offer, bounds, keys, training) for cohort in scheme.cohorts])


def _appraised(shared: tuple[Any, ...], row: dict[str, Array]) -> dict[str, Array]:
    model, offers, ascent, keys = shared
    designer = designer_of(model)
    member = designer.member(model, {name: value for name, value in row.items() if name})
    rules = {prefix: _charged(designer, member, *offer) for prefix, offer in offers.items()}
    return designer.appraise(member, rules, ascent, len(keys), keys[row[""].astype(jnp.int32)])


def _eased(bound: Any, free: Any, meets_limits: Callable[[Any], bool]) -> Any:
    """The draft nearest to the `free` one, on the line from the `bound` one, that meets the limits."""
    if meets_limits(free):
        return free
    for _ in range(_HALVINGS):
        middle = jax.tree.map(lambda a, b: (a + b) / 2 if eqx.is_inexact_array(a) else a, bound, free)
        bound, free = (middle, free) if meets_limits(middle) else (bound, middle)
    return bound


def _fitted(
    scheme: _Scheme, start: Any, bounds: Bounds | None, method: GradientAscent, keys: Array, **options: Any
) -> Any:
    """The best draft within the bounds."""
    model = scheme.cohorts[0].model
    designer, limits = designer_of(model), designer_of(model).limits(model)
    if bounds is None:
        return ascend(_on_members, start, (scheme, 0), method, keys[0], **options).rule

    def check(draft: Any) -> Array:
        return jnp.matmul(
            scheme.shares,
            _chances(scheme, (draft, designer.path(model, draft), None), bounds, keys[1], True)[0],
            precision="highest",
        )

    paths = designer.sampling(model, len(scheme.years), True).paths / float(jnp.sum(scheme.shares**2))  # in effect
    data = scheme, len(bounds.at_least)
    found, chances = ascend_within(bounds, check, paths, _on_members, start, data, method, keys[0], **options)
    if not found.unmet:
        aim = bounds.with_margin(paths).probability
        if np.min(chances - aim) < _SLACK:
            return found.rule
        free = ascend(_on_members, start, (scheme, 0), method, keys[0], **options).rule
        return _eased(found.rule, free, lambda draft: bool(np.all(check(draft) >= aim)))
    index = int(np.argmax(chances < bounds.probability))
    if limits is not None and index < len(limits.outcomes):
        wanted, remedy = limits.in_words(index), "Lower limits.probability or limits.at_least"
    else:
        wanted = f"a chance of {percent(bounds.probability[index])} of reaching the target"
        remedy = "Raise max_shortfall or lower the target"
    problem = f"No long-only glide path was found that gives the members, on average, {wanted}"
    raise LimitError(
        f"{problem}. The best found gives {percent(chances[index])}. {remedy}.",
        designer.path(model, found.rule),
        chances,
    )


def _bounds(limits: Any, target: float | None, max_shortfall: float | None) -> Bounds | None:
    """The model's own, and then the target's. Without `max_shortfall` that is only reported, so any chance serves."""
    rows = [] if limits is None else list(zip(*limits.bounds, strict=True))
    rows += [] if target is None else [(target, 1 - (max_shortfall or 0.5))]
    return Bounds(*real(rows).T) if rows else None


@afresh
def design(
    model: Part,
    members: Members,
    *,
    target: float | None = None,
    max_shortfall: float | None = None,
    provider: Any = None,
    provider_fee: float | None = None,
    years_to_retirement: ArrayLike | None = None,
    iterations: int | None = None,
    optima: bool | None = None,
    key: Array | int = 0,
    progress: Progress | None = None,
    **others: Any,
) -> Any:
    """Find the long-only glide path that serves `members` best, after the model's fee.

    Args:
        model: the accumulation model, a life cycle, a projection, or any problem that has a `member`.
        members: their horizons, retirement ages, funds, salaries, contribution rates and risk aversions replace the
            model's.
        target: a replacement ratio, or the model's other outcome, whose chance of being missed is reported.
        max_shortfall: a limit on the weighted mean of that chance.
        provider: a glide path, or another usual strategy, to compare with.
        provider_fee: its yearly fee, if that differs.
        years_to_retirement: the dates at which the path may bend. By default every five years.
        iterations: gradient steps. By default 200, or 400 in a projection.
        optima: whether to fit each member's own best rule, where only ascent can. By default for up to 200 members.
        key: a JAX key or a seed.
        progress: called as `progress(label, done, total)`.
        others: these are refused by name.

    Returns:
        A `Design`, or for a projection a `projection.Design`.
    """
    require(Condition("members", isinstance(members, Members), "must be Members, such as io.read_members gives"))
    designer, model, members = designer_of(model), checked(model), checked(members)
    for name in others:
        raise ParameterError(name, f'does not apply to a design in model "{model_name(type(model))}": leave it out')
    require(
        Condition(
            "max_shortfall",
            max_shortfall is None or 0 < max_shortfall < 1,
            "must be a decimal above 0: write 0.1 for 10%",
        )
    )
    require(Condition("target", target is not None or max_shortfall is None, "is needed with max_shortfall"))
    low, high = designer.targets
    require(Condition("target", target is None or low < target < high, f"must be between {low} and {high}, as 0.5"))
    if provider is None and provider_fee is not None:
        warnings.warn("provider_fee is not used, as there is no provider.", stacklevel=2)
    require(Condition("assets", len(family_of(model).assets(model)) > 1, "must be two or more, for a glide path"))
    require(Condition("optima", optima is not False or not designer.is_exact(model), "are always found in this model"))
    method = GradientAscent(iterations=designer.iterations if iterations is None else iterations)
    ascent = method if designer.is_exact(model) or optima or (optima is None and len(members) <= _MOST_FITTED) else None
    if optima is None and ascent is None:
        warnings.warn("Costs need a rule fitted to each member, so they are left out. Ask for optima.", stacklevel=2)

    oldest = np.argmax(np.asarray(members.years_to_retirement))
    cohorts = sorted(designer.cohorts(model, members), key=lambda cohort: oldest not in cohort.numbers)
    scheme, model = (
        _Scheme(cohorts, members.years_to_retirement, members.weight / members.weight.sum()),
        cohorts[0].model,
    )
    warn_of(model, None)
    keys, limits = jax.random.split(as_key(key), 3), designer.limits(model)
    years = None if years_to_retirement is None else real(years_to_retirement)
    draft = designer.start([cohort.model for cohort in cohorts], years, keys[0])
    rivals = {}
    if provider is not None:
        fee = (
            provider_fee
            and field_at(replace(model, {designer.fee_key(model): provider_fee}), designer.fee_key(model))[1]
        )
        rivals["provider_"] = designer.provided(model, provider), None if fee is None else real(fee)

    def offers(draft: Any) -> dict[str, tuple[Any, ...]]:
        return {
            prefix: (draft, *offer) for prefix, offer in ({"": (designer.path(model, draft), None)} | rivals).items()
        }

    def job(cohort: Cohort, draft: Any) -> tuple[Any, dict[str, np.ndarray]]:
        """What a cohort's members share as they are appraised, and their rows, with their numbers under no name."""
        rows = {name: np.asarray(column) for name, column in (cohort.rows | {"": cohort.numbers}).items()}
        return (cohort.model, offers(draft), ascent, jax.random.split(keys[2], len(members))), rows

    # Planned now, so that a job that cannot fit is refused before the ascent.
    remedy = "That is for one member. Use float32, or a device with more memory."
    plans = [plan_rows(_appraised, *job(cohort, draft), None, remedy) for cohort in cohorts]
    binding = _bounds(limits, None if max_shortfall is None else target, max_shortfall)
    draft = _fitted(scheme, draft, binding, method, keys, progress=progress)

    chunks = []
    for plan, cohort in zip(plans, cohorts, strict=True):
        for chunk in map_rows(plan, *job(cohort, draft)):
            chunks.append(chunk)
            if progress is not None:
                progress("Members' own optima", sum(len(each["status"]) for each in chunks), len(members))
    results = _in_order(scheme, chunks)
    for row in np.flatnonzero(status := results.pop("status"))[:1]:
        name = members.id[row] if members.id else row + 1
        raise SolverError(f"Member {name} could not be valued. {Status(status[row]).message}")
    costs = [results.get("provider_cost_percent", 0.0), 0.0 if ascent is None else results["cost_percent"]]
    if any(np.isnan(each).any() for each in costs):
        warnings.warn(
            "Some members have no cost: no rise in resources would do, or no optimum was found.", stacklevel=2
        )

    errors, sign = {}, 1 if family_of(model).maximises(model) else -1
    for prefix, offer in offers(draft).items():
        value, best = (
            results.get(f"{prefix}objective", results.get(f"{prefix}certainty_equivalent")),
            results["optimum"],
        )
        results[f"{prefix}loss_percent"] = 100 * sign * (best - value) / np.where(best == 0, np.nan, np.abs(best))
        if (bounds := _bounds(limits, target, max_shortfall)) is not None:
            chances, variances = (list(each.T) for each in _chances(scheme, offer, bounds, keys[2], False))
            if target is not None:
                results[f"{prefix}shortfall"], errors[prefix] = (
                    1 - chances.pop(),
                    jnp.sqrt(jnp.matmul(scheme.shares**2, variances[-1], precision="highest")),
                )
            results |= {prefix + limit_key(index): values for index, values in enumerate(chances)}
    results = {
        name: real(results[name]) for name in sorted(results, key=lambda name: (name != "optimum", "provider_" in name))
    }
    paths = {prefix: path for prefix, (_, path, _) in offers(draft).items()}
    return designer.result(model, members, draft, paths, results, errors)
