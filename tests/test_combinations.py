"""Every objective, limit and usual strategy with every kind of model. The manual's table says what each pair does."""

import dataclasses
import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import pensionjax as pj

PAGE = (Path(__file__).parents[1] / "docs" / "objectives.md").read_text(encoding="utf-8")
HEADER, _, *ROWS = (
    [cell.strip(" `") for cell in line.strip("|").split("|")]
    for line in PAGE.partition("## What goes with what")[2].splitlines()
    if line.startswith("|")
)
TABLE = {(row[0], model): cell for row in ROWS for model, cell in zip(HEADER[1:], row[1:], strict=True)}
REASONS = {
    "tilted paths": "tilted towards bad outcomes for importance sampling",
    "no date": "no one date of retirement",
    "no view": "needs a method `member`",
}
QUICK = pj.GradientAscent(iterations=100, paths=256, learning_rate=0.1, gap=False)


class Saver(pj.Problem):
    dates = range(62, 65)
    states = {"wealth": pj.Interval(0, 30, points=33)}
    shocks = {"market": pj.Normal(0.04, 0.17, nodes=7)}
    scored_paths = 8_192

    def start(self):
        return {"wealth": 0.0}

    def choices(self, age, state):
        return {"stock": pj.Interval(0, 1)}

    def step(self, age, state, choice, shock):
        return {"wealth": (state.wealth + 1) * (1.01 + choice.stock * (jnp.exp(shock.market) - 1.01))}

    def objective(self):
        return pj.Rewards(terminal=lambda state: jnp.sqrt(state.wealth))


class Member(Saver):
    def member(self):
        return pj.MemberView(retirement_age=65)


def last_wealth(path):
    return path.final.wealth


def wealth_at_65(path):
    return path.state.wealth[3]


LIFE = {"plan.entry_age": 62, "plan.final_age": 66, "salary.initial": 1, "plan.initial_wealth": 2}
LIFE |= {"annuity": {"kind": "none"}, "plan.state_pension": 0.5, "plan.max_contribution_rate": 0.3}
SHORT = {"plan.entry_age": 62, "scored_paths": 8_192, "objective.target": 5}
MODELS = {  # each with an outcome of about 3, and the series of its share in stock
    "Accumulation": (lambda: pj.load_model("cairns_simple", {"plan.horizon": 3}), None, "weight.stock"),
    "Fund": (lambda: pj.load_model("menoncin_scaillet"), None, None),
    "Life cycle": (lambda: pj.load_model("blake_wright_zhang", LIFE), wealth_at_65, "equity_share"),
    "Projection": (lambda: pj.load_model("target_date", SHORT), "fund", "weights.stock"),
    "Your problem": (Saver, last_wealth, "stock"),
    "With a view": (Member, "wealth", "stock"),
}
OBJECTIVES = {
    "Shortfall": ({"target": 3.5}, lambda x: np.sqrt(np.mean(np.maximum(3.5 - x, 0) ** 2))),
    "MeanCVaR": ({"level": 0.25, "mean_weight": 1}, lambda x: np.sort(x)[: len(x) // 4].mean() + x.mean()),
    "LossAversion": ({"target": 3}, lambda x: np.mean(np.where(x > 3, 1, -2.25) * np.abs(x - 3) ** 0.88)),
    "MeanVariance": ({"aversion": 1}, lambda x: x.mean() - x.var()),
    "Utility": ({"risk_aversion": 3}, lambda x: np.mean(x**-2.0) ** -0.5),
}
LIMITS = {"Limits(probability=)": {"probability": 0.9}, "Limits(percentile=)": {"percentile": 10}}
STRATEGIES = {  # each with its share in stock three, two and one years from retirement
    "ConstantMix": (pj.ConstantMix(weights=[0.6, 0.4]), [0.6, 0.6, 0.6]),
    "GlidePath": (pj.GlidePath(years_to_retirement=[3, 1], weights=[[0.8, 0.2], [0.2, 0.8]]), [0.8, 0.5, 0.2]),
    "Lifestyle": (pj.Lifestyle(switch_years=2), [1, 1, 0.5]),
}


def having(model, name, part):
    """`model` with this objective or these limits: in its section if it has one, and else from a subclass's method."""
    if name in {field.name for field in dataclasses.fields(model)}:
        return pj.replace(model, {name: part})
    members = {"__module__": __name__, name: lambda self: part, "scored_paths": 8_192}
    subclass = type(model).__class__("Mine", (type(model),), members)
    return subclass(**{field.name: getattr(model, field.name) for field in dataclasses.fields(model)})


def outcomes(model, rule, outcome, key):
    """The outcome on 8,192 paths, read from a plain simulation's series."""
    if outcome is not wealth_at_65:
        mean = having(model, "objective", pj.projection.Custom(outcome=outcome))
        return np.asarray(pj.simulate(mean, rule, paths=8_192, key=key).outcomes)
    return np.asarray(pj.simulate(model, rule, paths=8_192, key=key, history=True).history["wealth"][:, 3])


def fits_its_objective(name, model, outcome, series):
    options, formula = OBJECTIVES[name]
    judged = having(model, "objective", getattr(pj, name)(outcome=outcome or "fund", **options))
    fit = pj.solve(judged, QUICK)
    assert fit.value == pytest.approx(formula(outcomes(model, fit.rule, outcome, 1)), abs=5 * float(fit.error) + 1e-9)
    if isinstance(model, Saver):  # its pilot may start at the optimum, so the trace need not rise
        sign = -1 if name == "Shortfall" else 1
        assert sign * fit.value > sign * pj.evaluate(judged, lambda state: {"stock": 0.03}).value
    else:
        assert fit.trace[-20:].mean() > fit.trace[0]


def meets_its_limit(name, model, outcome, series):
    at_least = 2.99 if outcome is wealth_at_65 else 2.9
    limited = having(model, "limits", pj.Limits(outcome=outcome or "fund", at_least=at_least, **LIMITS[name]))
    fit = pj.solve(limited, dataclasses.replace(QUICK, iterations=300))
    assert 0.89 < np.mean(outcomes(model, fit.rule, outcome, 1) >= at_least) < 0.95  # so it binds


def holds_its_weights(name, model, outcome, series):
    strategy, shares = STRATEGIES[name]
    steps = {"steps": 3} if isinstance(model, pj.accumulation.Model) else {}
    paths = pj.simulate(model, strategy, paths=64, **steps)
    np.testing.assert_allclose(paths.means[series][:3], shares, atol=1e-6)
    assert pj.evaluate(model, strategy).value == pytest.approx(float(paths.value), abs=4 * float(paths.error) + 1e-3)


CHECKS = dict.fromkeys(OBJECTIVES, fits_its_objective) | dict.fromkeys(LIMITS, meets_its_limit)
CHECKS |= dict.fromkeys(STRATEGIES, holds_its_weights)


def test_the_manuals_table_has_every_pair():
    assert set(TABLE) == {(name, model) for name in CHECKS for model in MODELS}
    assert set(TABLE.values()) == {"yes", *REASONS}


LONG = [pair for pair, cell in TABLE.items() if cell == "yes" and pair[1] in ("Life cycle", "With a view")]


@pytest.mark.parametrize(
    ("name", "kind"), [pytest.param(*pair, marks=[pytest.mark.slow] * (pair in LONG)) for pair in TABLE]
)
def test_each_pair_works_or_says_why_not(name, kind):
    make, outcome, series = MODELS[kind]
    if TABLE[name, kind] == "yes":
        CHECKS[name](name, make(), outcome, series)
    else:
        with pytest.raises(pj.InputError, match=re.escape(REASONS[TABLE[name, kind]])):
            CHECKS[name](name, make(), outcome, series)
