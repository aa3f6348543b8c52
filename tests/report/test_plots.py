import dataclasses
import io
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import pensionjax as pj
from pensionjax.io.saved.frames import write_csv
from pensionjax.projection.designer import Design
from pensionjax.projection.forms import Form
from pensionjax.report.sweeps import sweep_charts

SAVED = Path(__file__).parents[1] / "io" / "format_1"


@pytest.fixture(scope="module")
def run():
    return pj.io.load_run(SAVED / "accumulation")


def titles(figure):
    return [panel.get_suptitle() for panel in figure.subfigs or [figure]]


def swept(varied, **columns):
    table = pd.DataFrame(columns | {"error": 0.0, "status": "ok", "message": ""})
    table.attrs["varied"] = varied
    return table


def test_a_run_has_the_charts_of_its_report_or_those_named(run):
    alone = pj.report.figures(run)
    assert titles(pj.plot(run)) == [figure.get_suptitle() for figure in alone.values()]
    assert titles(pj.plot(run, "outcomes", "glide_path")) == ["At retirement", "The typical member's mix"]


def test_a_simulation_is_drawn_from_its_paths(run):
    times, medians = pj.plot(run.simulation, "wealth").axes[0].lines[0].get_data()
    assert times == pytest.approx(run.simulation.times)
    assert medians == pytest.approx(np.median(run.simulation.history["wealth"], axis=0))
    many = pj.plot(pj.io.load_run(SAVED / "fund").simulation)
    assert len(many.axes) == 8
    assert "insolvent" in many.get_supxlabel()


def test_a_fit_alone_shows_its_progress(run):
    assert pj.plot(run.solution).axes[0].lines[0].get_ydata() == pytest.approx(run.solution.trace)


def test_sensitivities_are_ranked_by_elasticity():
    found = pj.Sensitivities({"worth": 4.0}, {"a": 2.0, "b": 10.0}, {"worth": {"a": 3.0, "b": -1.0}}, {})
    axes = pj.plot(found, "worth").axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()] == ["b", "a"]
    assert [bar.get_width() for bar in axes.patches] == [-2.5, 1.5]


def test_a_projections_frontier_and_design_show_and_plot():
    model, ones = pj.load_model("target_date"), np.ones(2)
    rule = Form.neutral(model, "glide_path", jax.random.key(0)).table()
    frontier = pj.Frontier(
        model, [rule, rule], np.array([50.0, 60]), ones, np.array([7.0, 9]), ones, ones, np.ones((2, 0))
    )
    assert pj.plot(frontier).axes[0].lines[0].get_xydata().tolist() == [[7, 50], [9, 60]]
    assert repr(frontier).splitlines()[-1].split() == ["2", "60", "1", "9", "1"]

    members = pj.Members(
        years_to_retirement=[30, 5],
        fund=ones,
        salary=ones,
        contribution_rate=ones / 10,
        risk_aversion=ones,
        weight=[3, 1],
    )
    path = pj.projection.GlidePath(years_to_retirement=[0, 30], weights=[[0.25, 0.75], [1, 0]])
    design = Design(model, members, path, rule, None, {"objective": np.array([10.0, 30]), "mean_outcome": ones})
    shown = [line.split() for line in repr(design).splitlines()]
    assert ["mean_objective", "15"] in shown
    assert ["0", "25.0%", "75.0%"] in shown
    assert titles(pj.plot(design)) == ["The default's glide path"]


def test_a_sweep_is_drawn_as_curves_a_map_or_bars():
    table = swept(["a", "b"], a=[1, 1, 1, 2, 2, 2], b=[30, 10, 20] * 2, worth=[3, 1, 2, 6, np.nan, 5])
    first, second = pj.plot(table).axes[0].lines
    np.testing.assert_array_equal(first.get_xydata(), [[10, 1], [20, 2], [30, 3]])
    np.testing.assert_array_equal(second.get_ydata(), [np.nan, 5, 6])
    assert len(pj.plot(table[table["a"] == 2]).axes[0].lines) == 1

    a, b = np.meshgrid(np.arange(9.0), np.arange(8.0))
    mesh = pj.plot(swept(["b", "a"], a=a.ravel(), b=b.ravel(), worth=(a + 10 * b).ravel())).axes[0].collections[0]
    np.testing.assert_array_equal(mesh.get_array(), a + 10 * b)

    bars = pj.plot(swept(["flag"], flag=[False, True], worth=[2.0, 3.0])).axes[0].patches
    assert [bar.get_width() for bar in bars] == [2, 3]


def test_swept_values_that_read_alike_are_kept_apart():
    profiles = [[0.0] * 7] * 2 + [[0.01] * 7] * 2
    (chart,) = sweep_charts(swept(["a", "b"], a=profiles, b=[2, 4] * 2, worth=[1.0, 2, 3, 4]))
    assert {label: y.tolist() for label, (_, y) in chart.curves.items()} == {
        "1: 7 entries": [1, 2],
        "2: 7 entries": [3, 4],
    }
    (chart,) = sweep_charts(swept(["a"], a=[0.1, 0.1 + 1e-8], worth=[1.0, 2]))
    assert chart.curves["Solved points"][1].tolist() == [1, 2]
    (chart,) = sweep_charts(swept(["a"], a=[0.1, 0.1], worth=[1.0, 1]))
    assert chart.values == {"The one point": 1}


@pytest.mark.parametrize(
    "keys",
    [
        {"plan.horizon": [20, 20, 40, 40], "preferences.risk_aversion": [2.0, 6.0] * 2},
        {"aversion": [2.0, 2.0, 6.0, 6.0], "beta": [0.9, 0.95] * 2},  # in the order of results
        {"taper": [0.1, 0.2, 0.3, 0.4], "wage": [1.0] * 4},  # the first tells the points apart
        {"constraints.long_only": [True, True, False, False], "annuity.kind": ["life", "none"] * 2},
    ],
)
@pytest.mark.parametrize("writer", ["pandas", "command"])
def test_a_sweep_is_drawn_alike_from_its_file(tmp_path, keys, writer):
    results = {"certainty_equivalent": [1, 2, np.nan, 4], "value": [4.0, 3, 2, 1], "cost_percent.S": [5.0, 6, 7, 8]}
    table, path = swept(list(keys), **keys, **results), tmp_path / "sweep.csv"
    table.to_csv(path) if writer == "pandas" else write_csv(path, dict(table))
    assert repr(sweep_charts(pd.read_csv(path))) == repr(sweep_charts(table))


def test_a_sweep_over_parts_solves_and_draws_each():
    model = pj.load_model("cairns_vasicek")
    parts = [pj.PowerUtility(risk_aversion=aversion) for aversion in (2, 6, 6 + 1e-7)]
    table = pj.sweep(pj.Study(model, pj.ClosedForm()), {"preferences": parts})
    alone = [float(pj.solve(pj.replace(model, {"preferences": part}), pj.ClosedForm()).value) for part in parts]
    assert table["certainty_equivalent"].tolist() == pytest.approx(alone, rel=1e-12)
    assert titles(pj.plot(pd.read_csv(io.StringIO(table[:2].to_csv())))) == titles(pj.plot(table[:2]))
    labels = pj.plot(table[:2]).axes[0].get_yticklabels()
    assert [label.get_text() for label in labels] == ["PowerUtility(risk_aversion=2)", "PowerUtility(risk_aversion=6)"]


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda run: pj.plot(run.study.model), "A Model cannot be plotted.*pensionjax.run"),
        (lambda run: pj.plot(pd.DataFrame({"a": [1.0]})), r"the table that sweep returns.*attrs\[.varied.\] ="),
        (lambda run: pj.plot(run, "glide"), "There is no chart 'glide'. Choose from glide_path"),
        (lambda run: pj.plot(run, model=run.study.model), "only for plotting a solution"),
        (lambda run: pj.plot(run.solution, run.study.model), "as model=model"),
        (lambda run: pj.plot(pj.Solution(jnp.array(1.0), jnp.array(0.0), jnp.int32(0), None)), "need its model"),
        (lambda run: pj.plot(dataclasses.replace(run.simulation, status=jnp.int32(6))), "failed.*wealth fall to zero"),
        (lambda run: pj.plot(jax.tree.map(lambda x: np.stack([x, x]), run.simulation)), "several cases"),
        (lambda run: jax.jit(pj.plot)(run.simulation), "inside jit"),
        (lambda run: pj.plot(swept(["a"], a=[1], worth=[np.nan])), "no solved point"),
        (lambda run: pj.plot(swept(["a"], worth=[1.0])), "lost its column a"),
        (lambda run: pj.plot(swept(["a"], a=list(map(str, range(40))), worth=1.0)), "40 cases of a"),
    ],
)
def test_what_cannot_be_plotted_is_refused_with_the_cause(run, attempt, message):
    with pytest.raises(pj.InputError, match=message):
        attempt(run)


def test_a_figure_shows_in_a_notebook_without_pyplot_and_in_a_script_with_it(tmp_path):
    script = """
import sys, pensionjax as pj
found = pj.Sensitivities({"worth": 4.0}, {"$\\\\frac$": 2.0}, {"worth": {"$\\\\frac$": 3.0}}, {})
assert "worth" in repr(found) + found._repr_html_() and not {"matplotlib", "pandas"} & set(sys.modules)
figure = pj.plot(found)
assert figure._repr_png_().startswith(b"\\x89PNG") and "matplotlib.pyplot" not in sys.modules
from matplotlib import pyplot
pyplot.switch_backend("agg")
shown = []
pyplot.show = lambda: shown.append(list(map(pyplot.figure, pyplot.get_fignums())))
figure.show(), figure.show()
assert shown == [[figure], [figure]] and not pyplot.get_fignums()
figure.savefig("figure.pdf")
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=tmp_path)
    assert (tmp_path / "figure.pdf").read_bytes().startswith(b"%PDF")
