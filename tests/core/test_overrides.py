"""An overridden method is honoured or refused, never ignored."""

import dataclasses
from operator import attrgetter

import jax.numpy as jnp
import pytest

import pensionjax as pj
from pensionjax.core.classes import changed_methods, overridden_methods

SMALL = pj.Grid(points=41, steps=20)


def variant(part, **members):
    """`part`, as an instance of a user's subclass with these members."""
    subclass = type(part).__class__("Mine", (type(part),), {"__module__": __name__, **members})
    return subclass(**{field.name: getattr(part, field.name) for field in dataclasses.fields(part)})


def anything(self, *arguments):
    return 0.0


def test_what_a_class_changes():
    class Mixin:
        def helper(self): ...

    class Tastes(Mixin, pj.fund.Preferences):
        kind, constant = "", 3
        extra: float = pj.parameter("A field.", default=1.0)
        power = 2.0

        def conditions(self):
            yield from ()

    assert changed_methods(Tastes) == {"helper", "power"}
    assert overridden_methods(Tastes) == {"power"}
    assert changed_methods(pj.fund.Preferences) == changed_methods(None) == set()


@pytest.mark.parametrize(
    ("config", "key", "method"),
    [
        ("cairns_vasicek", "preferences", "utility"),
        ("cairns_vasicek", "preferences", "__call__"),
        ("cairns_vasicek", "market.rate", "drift"),
        ("cairns_vasicek", "market.rate", "scale"),
        ("cairns_vasicek", "market", "exposure"),
        ("cairns_vasicek", "constraints", "projection"),
        ("cairns_vasicek", "", "step"),
        ("menoncin_scaillet", "preferences", "felicity"),
        ("menoncin_scaillet", "market.rate", "log_discount"),
        ("menoncin_scaillet", "mortality", "hazard"),
        ("menoncin_scaillet", "plan", "retained"),
        ("menoncin_scaillet", "", "reserve"),
    ],
)
def test_what_would_be_ignored_is_refused(config, key, method):
    model = pj.load_model(config)
    with pytest.raises(pj.ParameterError, match=f"{key or 'model'} is a Mine with its own `{method}`"):
        changed = variant(attrgetter(key)(model) if key else model, **{method: anything})
        pj.replace(model, {key: changed})


@pytest.mark.slow
def test_an_annuity_price_of_ones_own_leaves_the_closed_form():
    model = pj.load_model("cairns_vasicek", {"plan.horizon": 5})
    curved = variant(model.annuity, log_price=lambda self, model, time, rate: 3 - 3.5 * rate + 40 * (rate - 0.06) ** 2)
    mine = pj.replace(model, {"annuity": curved})
    with pytest.raises(pj.ParameterError, match="not exponential"):
        pj.solve(mine, pj.ClosedForm())
    rule = pj.accumulation.ConstantMix(weights=[0.3, 0.4])
    on_grid, sampled = pj.evaluate(mine, rule, SMALL), pj.evaluate(mine, rule, pj.MonteCarlo(steps=20))
    assert on_grid.certainty_equivalent == pytest.approx(float(sampled.certainty_equivalent), rel=5e-3)


def test_a_glide_path_of_ones_own_is_called():
    model = pj.load_model("cairns_simple")
    path = pj.accumulation.GlidePath(years_to_retirement=[0, 10], weights=[[0.0], [1.0]], interpolation="step")
    mine = pj.evaluate(model, variant(path, __call__=lambda self, state: jnp.array([0.4])), SMALL)
    same = pj.evaluate(model, pj.accumulation.ConstantMix(weights=[0.4]), SMALL)
    assert mine.certainty_equivalent == pytest.approx(float(same.certainty_equivalent), rel=1e-9)
