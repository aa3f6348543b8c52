"""The life cycle as a `Problem`: overrides, the general grid and deferred annuities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pensionjax as pj
from pensionjax import life_cycle
from pensionjax.life_cycle import Decision, Lifestyle, State
from pensionjax.life_cycle.overrides import has_fast_solver

SMALL = pj.Grid(points=25, other_points=17, nodes=3)


def recast(part, kind, **more):
    """`part` as an instance of its subclass `kind`."""
    return kind(**{name: value for name, value in vars(part).items() if not name.startswith("_")}, **more)


class Taxed(life_cycle.Model):
    kind = "taxed_life_cycle"
    tax: jax.Array = pj.parameter("The yearly rate.")
    threshold: jax.Array = pj.parameter("Wealth that is free of tax.")

    def step(self, age, state, choice, shock):
        later = super().step(age, state, choice, shock)
        return later | {"wealth": later["wealth"] - self.tax * jnp.maximum(later["wealth"] - self.threshold, 0)}

    def observe(self, age, state, choice):
        return {"taxable": state.wealth > self.threshold}


@pytest.mark.slow
def test_a_wealth_tax_in_step_is_honoured(late_joiner):
    def value(tax, threshold):
        return pj.solve(recast(late_joiner, Taxed, tax=tax, threshold=threshold), SMALL).value

    untaxed, as_a_fee = (pj.solve(pj.replace(late_joiner, {"plan.fee": fee})).value for fee in (0.01, 1 - 0.99 * 0.9))
    assert value(0.1, 1e6) == pytest.approx(float(untaxed), rel=1e-4)
    assert value(0.1, 0) == pytest.approx(float(as_a_fee), rel=1e-4)
    assert 1.01 * as_a_fee < value(0.1, 1.5) < 0.99 * untaxed


@pytest.mark.slow
def test_a_subclass_is_costed_simulated_reported_and_saved(late_joiner, tmp_path):
    model = recast(late_joiner, Taxed, tax=0.1, threshold=0)
    same = pj.replace(late_joiner, {"plan.fee": 1 - 0.99 * 0.9})
    strategies, sampling = {"steady": Lifestyle(contribution_rate=0.05, switch_years=2)}, pj.MonteCarlo(paths=2048)
    run, fast = (pj.run(pj.Study(each, None, strategies, sampling)) for each in (model, same))
    for name in ("cost_percent", "cost_parts_percent"):
        np.testing.assert_allclose(*(jax.tree.leaves(each.summary[name]) for each in (run, fast)), atol=0.02)
    assert run.summary["annuitisation_ratio"] == pytest.approx(float(fast.summary["annuitisation_ratio"]), abs=0.005)
    assert set(run.simulation.means) == {*fast.simulation.means, "taxable"}
    for name, means in fast.simulation.means.items():
        np.testing.assert_allclose(run.simulation.means[name], means, rtol=0.01, atol=0.005, err_msg=name)

    pj.io.save(run, tmp_path / "run")
    state = State(66, 2.0, 0.3)
    np.testing.assert_allclose(
        pj.io.load_run(tmp_path / "run").solution.rule(state)[:2], fast.solution.rule(state)[:2], atol=0.005
    )
    pj.report.write_report(run, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(heading in page for heading in ("Policies", "What the costs are made of"))
    assert "outside the grid in income" in page and "outside the grid in wealth" not in page


@pytest.mark.slow
def test_the_general_grid_values_a_rule_that_does_not_scale(late_joiner):
    def capped(state):
        return Decision(jnp.minimum(state.income + state.wealth / 4, 0.4), 0.3, 0.5)

    model = pj.replace(late_joiner, {"preferences.eis": 0.25})
    with pytest.raises(pj.SolverError, match=r"Grid\(general=True\)"):
        pj.evaluate(model, capped)
    fine = pj.Grid(general=True, points=97, other_points=49)  # the cap puts a kink in the value at every age
    on_grid, sampled = (pj.evaluate(model, capped, how) for how in (fine, pj.MonteCarlo(paths=20_000)))
    assert abs(on_grid.value - sampled.value) < 3 * (on_grid.error + sampled.error) < 0.02 * sampled.value


@pytest.mark.slow
def test_deferred_annuities_add_value_unless_they_are_too_dear(late_joiner):
    model = pj.replace(late_joiner, {"preferences.bequest": 0.3})
    plain = pj.solve(model).value
    fair, dear = (
        pj.solve(
            pj.replace(model, {"annuity": life_cycle.DeferredAnnuitisation(loading=0.03, deferred_loading=x)}), SMALL
        )
        for x in (0.0, 2.0)
    )
    assert dear.value == pytest.approx(float(plain), rel=5e-5)
    assert fair.value > 1.01 * plain
    assert fair.rule(State(62, 2.0, 1.0)).annuitisation_ratio > 0.1 > 1e-6 > dear.rule(State(62, 2.0, 1.0))[2]


def test_the_fast_solver_is_kept_only_for_what_it_honours(late_joiner):
    class Flat(life_cycle.Salary):
        def profile(self, age):
            return 1.0 + 0 * age

    class Capped(life_cycle.Plan):
        def pension(self, last_salary):
            return jnp.minimum(super().pension(last_salary), 0.1)

    class Labelled(life_cycle.Model):
        def label(self):
            return "only an addition"

    assert isinstance(late_joiner, pj.Problem)
    assert has_fast_solver(recast(pj.replace(late_joiner, {"salary": Flat()}), Labelled))
    assert not has_fast_solver(pj.replace(late_joiner, {"plan": recast(late_joiner.plan, Capped)}))


def test_an_override_that_no_solver_would_call_is_refused(late_joiner):
    class Habits(life_cycle.EpsteinZin):
        def utility(self, amount):
            return amount

    class Lenient(life_cycle.Plan):
        def permitted(self, age, income, wish):
            return wish, False

    for key, kind, name in (("preferences", Habits, "utility"), ("plan", Lenient, "permitted")):
        with pytest.raises(pj.ParameterError, match=f"`{name}`, which would be ignored"):
            pj.replace(late_joiner, {key: recast(getattr(late_joiner, key), kind)})


def test_the_general_grids_settings_are_not_ignored(late_joiner):
    with pytest.raises(pj.ParameterError, match=r"nodes has no meaning .* set general"):
        pj.solve(late_joiner, pj.Grid(nodes=5))
