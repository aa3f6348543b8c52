import dataclasses
import re
from pathlib import Path
from xml.etree import ElementTree

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pensionjax as pj
from pensionjax.core.display import brief

SAVED = Path(__file__).parents[1] / "io" / "format_1"
CONFIGS = sorted(path.stem for path in (Path(__file__).parents[2] / "configs").glob("*.toml"))


def rows(shown):
    """The cells of each line of the plain text."""
    return [re.split(r"  +", line.strip()) for line in repr(shown).splitlines()]


def cells(shown):
    """The cells of each row of the HTML, which must be well formed."""
    return [[cell.text or "" for cell in row] for row in ElementTree.fromstring(shown._repr_html_()).iter("tr")]


def score(value, error, status):
    return pj.Score(jnp.array(value), jnp.array(error), jnp.array(status, jnp.int32))


def sensitivities():
    values = {"a": jnp.array(2.0), "b": jnp.array(10.0)}
    slopes = {"a": jnp.array(3.0), "b": jnp.array(-1.0)}
    return pj.Sensitivities({"worth": jnp.array(4.0)}, values, {"worth": slopes}, {"c": "it is on a kink"})


def calibration():
    fitted = {"a": jnp.array(2.5), "b": jnp.array(1.0)}
    model = pj.PowerUtility(risk_aversion=2.5)
    return pj.Calibration(model, fitted, {"worth": jnp.array(7.0)}, jnp.array(0.01), ("b",), {"a": jnp.array(0.25)})


@pytest.fixture(scope="module")
def run():
    return pj.io.load_run(SAVED / "life_cycle")


@pytest.mark.parametrize("config", CONFIGS)
def test_a_model_shows_every_parameter_under_its_key(config):
    study = pj.load_config(config)
    for shown in (rows(study.model), cells(study.model)):
        values = {row[0]: row[1] for row in shown if len(row) > 1}
        for key, value in pj.parameters(study.model).items():
            if value.size <= 6:
                assert np.array(eval(values[key])) == pytest.approx(np.asarray(value), rel=1e-5)
    assert max(map(len, repr(study.model).splitlines())) <= 100
    assert {f"strategies.{name}" for name in study.strategies} <= {row[0] for row in rows(study)}


def test_results_give_their_errors_and_their_status_in_words(run):
    assert rows(score(1.2345678, 0.00123, 0)) == [
        ["Score"],
        ["certainty_equivalent", "1.23457 ± 0.0012"],
        ["status", "ok"],
    ]
    cost = pj.Cost(jnp.array(2.0), jnp.array(0.0), jnp.int32(0), jnp.array(7.5), jnp.array(0.25))
    assert cells(cost) == [["certainty_equivalent", "2"], ["status", "ok"], ["percent", "7.5 ± 0.25"]]
    failed = score(np.nan, np.nan, pj.Status.NOT_CONVERGED)
    assert ["status", "not converged"] in rows(failed)
    assert pj.Status.NOT_CONVERGED.message in repr(failed)
    assert ["value", f"{float(run.solution.value):.6g} ± {float(run.solution.error):.2g}"] in rows(run)
    wealth = next(row for row in rows(run.simulation) if row[0] == "wealth")
    assert float(wealth[-1]) == pytest.approx(float(run.simulation.means["wealth"][-1]), rel=1e-5)


def test_a_result_of_vmap_has_a_row_for_each_case():
    batch = score([1.5, np.nan], [0.1, np.nan], [0, pj.Status.RUIN])
    assert cells(batch) == [["certainty_equivalent", "error", "status"], ["1.5", "0.1", "ok"], ["nan", "nan", "ruin"]]
    many = score(np.arange(600.0).reshape(20, 30), np.zeros((20, 30)), np.zeros((20, 30), int))
    assert rows(many)[0] == ["Score, 20 × 30 cases, 0 failed"]
    assert [row[0] for row in rows(many)[7:]] == ["5", "…", "594", "595", "596", "597", "598", "599"]


def test_analyses_show_what_matters():
    assert cells(sensitivities()) == [
        ["worth = 4", "value", "derivative", "elasticity"],
        ["b", "10", "-1", "-2.500"],
        ["a", "2", "3", "1.500"],
    ]
    assert rows(calibration())[1:3] == [["a", "2.5 ± 0.25"], ["b", "1", "on a bound"]]


def test_arrays_of_one_length_are_columns_and_others_are_summarised():
    path = pj.accumulation.GlidePath(years_to_retirement=[0, 10], weights=[[0.7, 0.1], [0.2, 0.8]])
    assert cells(path)[1:3] == [["0", "0.7", "0.1"], ["10", "0.2", "0.8"]]
    assert ["qx", "50 values from 0.01 to 0.5"] in [
        row[:2] for row in rows(pj.LifeTable(first_age=60, qx=np.arange(1, 51) / 100))
    ]
    assert brief(np.array([[np.nan, 1, 2, 3], [4, 5, 6, np.inf]])) == "2 × 4 values from 1 to 6, 2 not finite"
    assert brief(2_500_000.25) == "2500000"


def test_users_text_stays_text(run):
    class Mine(pj.Part):
        size: jax.Array = pj.parameter("In <b>$</b> & more.")
        name: str = pj.setting("A name.")

    assert cells(Mine(size=1, name="<i>\x1b\n")) == [["size", "1", "In <b>$</b> & more."], ["name", "<i>  ", "A name."]]
    study = dataclasses.replace(run.study, title="<b>Smith & Co\x1b")
    named = dataclasses.replace(run, study=study, summary={"cost_percent": {"<i>": jnp.array(2.5)}})
    assert ["<i>", "2.5"] in cells(named)
    assert ElementTree.fromstring(named._repr_html_()).find("p/strong").text == "Run: <b>Smith & Co "
    assert "\x1b" not in repr(named)


LEAVES = {
    "none": lambda x: None,
    "flag": lambda x: True,
    "shape": lambda x: jax.ShapeDtypeStruct(np.shape(x), float),
    "object": lambda x: object(),
    "stacked": lambda x: np.stack([x, x]),
    "empty": lambda x: np.zeros((0, *np.shape(x))),
    "beyond any status": lambda x: np.asarray(x) + 99,
}


@pytest.mark.parametrize("leaf", LEAVES)
def test_anything_may_stand_at_the_leaves(run, leaf):
    for tree in (run, run.study, run.study.model, run.solution, run.simulation, sensitivities(), calibration()):
        changed = jax.tree.map(LEAVES[leaf], tree)
        assert type(tree).__name__ in rows(changed)[0][0]
        assert cells(changed)


def test_showing_computes_nothing_even_while_tracing(run):
    shown = []

    def show(model, solution):
        shown.extend(map(rows, (model, solution, run, run.simulation, run.study, sensitivities_now)))
        shown.append(cells(dataclasses.replace(run, solution=solution)))

    sensitivities_now = sensitivities()
    assert not jax.make_jaxpr(show)(run.study.model, eqx.filter(run.solution, eqx.is_array)).eqns
    assert ["preferences.eis", "one value, traced"] in [row[:2] for row in shown[0]]
    assert shown[2] == rows(run)


def test_a_part_shows_before_its_fields_are_set_and_after_its_arrays_are_freed():
    assert rows(object.__new__(pj.PowerUtility))[1][:2] == ["risk_aversion", "None"]
    part = pj.PowerUtility(risk_aversion=3)
    part.risk_aversion.delete()
    assert rows(part)[1][:2] == ["risk_aversion", "one value"]


def test_messages_and_digests_do_not_rest_on_the_tables():
    model = pj.load_model("cairns_vasicek")
    with pytest.raises(pj.InputError, match=r"not PowerUtility\(risk_aversion=3\)\.$"):
        pj.solve(model, pj.PowerUtility(risk_aversion=3))
    assert eqx.tree_pformat(model.preferences) == "PowerUtility(risk_aversion=f64[])"  # as checkpoints hold it
