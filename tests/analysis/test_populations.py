"""Populations against their members solved one by one, and moments against known distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import pensionjax as pj
from pensionjax.cli import main
from pensionjax.core import statistics


def approx(value, **tolerance):
    return pytest.approx(np.asarray(value), **{name: float(x) for name, x in tolerance.items()})


GRID = pj.Grid(points=65, nodes=7)


class Saver(pj.Problem):
    initial_wealth: jax.Array = pj.parameter("At the start.", default=2.0, above=0)
    discount: jax.Array = pj.parameter("A year's.", default=0.95, above=0, at_most=1)
    preferences: pj.PowerUtility = pj.section("Risk.", default_factory=lambda: pj.PowerUtility(risk_aversion=3))
    first: int = pj.setting("The first age.", default=60)
    states = {"wealth": pj.Interval(0, 30, scale=2)}
    shocks = {"pay": pj.Normal()}
    resource = "initial_wealth"

    @property
    def dates(self):
        return range(self.first, 68)

    def start(self):
        return {"wealth": self.initial_wealth}

    def choices(self, date, state):
        return {"consumption": pj.Interval(0, state.wealth)}

    def step(self, date, state, choice, shock):
        return {"wealth": 1.03 * (state.wealth - choice.consumption) + jnp.exp(0.3 * shock.pay)}

    def objective(self):
        return pj.ExpectedUtility(self.preferences, self.discount)


PEOPLE = pd.DataFrame(
    {
        "id": ["a", "b", "c", "d"],
        "discount": [0.9, 0.98, 0.9, 0.98],
        "wealth": [1.0, 3.0, 5.0, 2.0],
        "age": [60, 60, 63, 65],
        "weight": [1.0, 2.0, 3.0, 2.0],
        "sex": ["f", "m", "m", "f"],
    }
)


def alone(row):
    return Saver(initial_wealth=row.wealth, discount=row.discount, first=row.age)


@pytest.fixture(scope="module")
def solved():
    population = pj.Population(Saver(), PEOPLE)
    return population, pj.solve(population, GRID)


def test_each_person_has_her_own_models_value_and_paths(solved):
    population, solution = solved
    assert population.type_count == 2
    simulation = pj.simulate(population, solution.rule, paths=40_000)
    for row, value in list(zip(PEOPLE.itertuples(), solution.values, strict=True))[1:3]:
        own = pj.solve(alone(row), GRID)
        assert np.asarray(value) == approx(own.value, rel=2e-4)
        paths, hers = pj.simulate(alone(row), own.rule), simulation.by("id")[row.id]
        assert np.isnan(hers.means["wealth"][: row.age - 60]).all()
        gaps = np.abs(hers.means["wealth"][row.age - 60 :] - paths.means["wealth"])
        assert (
            gaps <= 4 * np.hypot(hers.mean_errors["wealth"][row.age - 60 :], paths.mean_errors["wealth"]) + 1e-9
        ).all()
    assert np.asarray(solution.value) == approx(np.average(solution.values, weights=PEOPLE.weight))
    assert np.asarray(solution.by("sex")["m"]) == approx(np.average(solution.values[1:3], weights=[2, 3]))
    assert np.asarray(simulation.means["wealth"][0]) == approx(7 / 3)
    assert pj.io.to_frame(solution, "people").id.tolist() == list("abcd")


def test_a_panel_has_a_row_for_each_person_and_date(solved):
    population, solution = solved
    panel = pj.io.to_frame(pj.simulate(population, solution.rule, paths=4, independent=True), "panel")
    assert panel.groupby("id").size().tolist() == [8, 8, 5, 3]
    assert panel.groupby("id").wealth.first().tolist() == PEOPLE.wealth.tolist()
    assert panel.groupby("id").sex.first().tolist() == PEOPLE.sex.tolist()


@pytest.mark.slow
def test_a_population_of_one_is_the_model_and_independent_paths_have_no_twins():
    model, population = Saver(discount=0.9), pj.Population(Saver(), {"discount": [0.9]})
    own, pooled = pj.solve(model, GRID), pj.solve(population, GRID)
    np.testing.assert_allclose([pooled.value, pooled.error], [own.value, own.error], rtol=1e-9)
    paths, theirs = pj.simulate(model, own.rule, paths=4000), pj.simulate(population, pooled.rule, paths=4000)
    assert np.asarray(theirs.value) == approx(paths.value, rel=1e-9)
    for field in ("history", "means", "mean_errors"):
        np.testing.assert_allclose(getattr(theirs, field)["wealth"], getattr(paths, field)["wealth"], atol=1e-9)
    survey = pj.simulate(model, own.rule, paths=4000, independent=True)
    twins, others = (np.corrcoef(x.history["wealth"][:, 1].reshape(-1, 2).T)[0, 1] for x in (paths, survey))
    assert twins < -0.8 and abs(others) < 0.08
    assert np.asarray(survey.mean_errors["wealth"][1]) == approx(
        survey.history["wealth"][:, 1].std() / 4000**0.5, rel=0.06
    )


def test_a_key_is_the_mean_and_has_a_spread(solved):
    population, _ = solved
    assert np.asarray((population.discount, population.people.discount_spread)) == approx((0.94, 0.04))
    moved = pj.replace(population, {"discount": 0.9, "people.discount_spread": 0.01})
    assert np.asarray([moved.model_of(n).discount for n in range(2)]) == approx([0.89, 0.91])
    many = pj.Population(Saver(), {"initial_wealth": np.linspace(1, 5, 40), "risk_aversion": [2, 4] * 20})
    assert many.type_count == 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"discount": [0.9, 1.2, 0.9, 0.9]}, r"discount .* id b"),
        ({"wealth": [1, 2, 50, 1]}, r"wealth is 50, .* id c"),
        ({"age": [60, 60, 60, 59]}, r"date is 59, .* id d"),
        ({"wealth": [1, np.nan, 1, 1]}, "person 2 has nan"),
        ({"discuont": [0.9] * 4}, "the nearest is discount"),
        ({"first": [60] * 4}, "cannot vary by person"),
        ({"weight": [0] * 4}, "zero for everybody"),
    ],
)
def test_bad_columns_are_refused_by_name(changes, message):
    with pytest.raises(pj.InputError, match=message):
        pj.Population(Saver(), PEOPLE.assign(**changes))


def test_people_and_moments_come_from_files(tmp_path, capsys):
    PEOPLE.to_csv(tmp_path / "people.csv", index=False, sep=";", decimal=",")
    found, given = (pj.Population(Saver(), x).roster().columns() for x in (tmp_path / "people.csv", PEOPLE))
    assert {name: list(x) for name, x in found.items()} == {name: list(x) for name, x in given.items()}
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["table", str(tmp_path / "people.csv"), "--kind", "people"])
    assert "4 people" in capsys.readouterr().out
    (tmp_path / "people.csv").write_text("ID,wealth\n007,1\n8,2\n")
    assert list(pj.Population(Saver(), tmp_path / "people.csv").roster().columns()["id"]) == ["007", "8"]
    for text, message in (("id,wealth\na,1\nTotal,1", "row 3: looks like a total"), ("id,Age\na,61", "nearest is age")):
        (tmp_path / "people.csv").write_text(text)
        with pytest.raises(pj.InputError, match=message):
            pj.Population(Saver(), tmp_path / "people.csv")
    lines = [
        "moment,statistic,group,age,value",
        "wealth,p25,,60-64,1",
        "wealth,> 0,sex = f,65,0.5",
        "median(wealth),,,66,2",
    ]
    (tmp_path / "moments.csv").write_text("\n".join(lines))
    labels = ["p25(wealth) at 60 to 64", "share(wealth > 0 | sex = f) at 65", "median(wealth) at 66"]
    assert pj.io.read_moments(tmp_path / "moments.csv").labels == labels
    (tmp_path / "moments.csv").write_text("moment,group,age,value\nwealth,all,60,1\nwealth,female,61,2\n")
    with pytest.warns(UserWarning, match="the group 'female' is taken for everybody"):
        pj.io.read_moments(tmp_path / "moments.csv")


@pytest.mark.parametrize("seed", range(3))
def test_quantiles_and_shares_have_the_populations_derivatives_and_errors(seed):
    """x = exp(a z₁ + z₂), under weights that tilt z₂ by t: a lognormal law, which one path's slope says little of."""
    z = np.random.default_rng(seed).normal(size=(2, 40_000))

    def found(p):
        x, weights = jnp.exp(p[0] * z[0] + z[1]), jnp.exp(p[1] * z[1])
        piled = jnp.maximum(p[0] + z[0], 0) * (1 + z[1] ** 2)
        pairs = statistics.quantile(x, weights, 0.75), statistics.share_above(x, weights, 3.0)
        pairs += statistics.share_above(piled, weights, 0.0), statistics.quantile(piled, weights, 0.1)
        return jnp.stack([pair[0] for pair in pairs]), [jnp.linalg.norm(pair[1]) for pair in pairs]

    def exact(p):
        spread, cdf = jnp.hypot(p[0], 1), jax.scipy.stats.norm.cdf
        return jnp.stack([jnp.exp(p[1] + spread * norm.ppf(0.75)), cdf((p[1] - np.log(3)) / spread), cdf(p[0]), 0])

    point = jnp.array([0.8, 0.0])
    slopes, errors = jax.jit(jax.jacfwd(found, has_aux=True))(point)
    np.testing.assert_allclose(found(point)[0], exact(point), rtol=0.025)
    np.testing.assert_allclose(slopes, jax.jacfwd(exact)(point), rtol=0.12, atol=0.01)
    sparsity = exact(point)[0] * np.hypot(0.8, 1) / norm.pdf(norm.ppf(0.75))
    assert np.asarray(errors[0]) == approx(sparsity * (0.75 * 0.25 / 40_000) ** 0.5, rel=0.06)


def test_a_spread_of_types_is_recovered_and_a_second_fit_compiles_nothing(solved, compilations):
    population, solution = solved
    wanted = {"p25(wealth)": [(62, 64)], "median(wealth | sex = f)": [(61, 64), 66], "share(wealth > 1.5)": [(64, 67)]}
    bounds, start = {"discount": (0.85, 0.95), "people.discount_spread": (0, 0.05)}, {"discount": 0.9}
    for seed in range(2):
        survey = pj.moments_of(
            pj.simulate(population, solution.rule, paths=8000, independent=True, key=9 + seed), wanted
        )
        study = pj.Study(pj.replace(population, start), GRID, sampling=pj.MonteCarlo(paths=4000), seed=seed)
        compilations.clear()
        fit = pj.calibrate(study, bounds, survey, starts=2)
        for key, true in zip(bounds, (0.94, 0.04), strict=True):
            assert abs(fit.parameters[key] - true) < 3 * fit.standard_errors[key] < 0.05
    assert not compilations and len(fit.local_fits) == 2


def test_a_measure_with_one_paths_slope_is_warned_of_and_is_followed_when_it_changes(compilations):
    z, shift = np.random.default_rng(1).normal(size=(2, 2001)), [0.0]

    def measure(model):
        return {"median": jnp.median(model.discount * (1 + 3 * z[0]) + 5 * z[1]) + shift[0]}

    def fit():
        return pj.calibrate(Saver(), {"discount": (0.01, 1)}, {"median": 0.5}, measure=measure).parameters["discount"]

    with pytest.warns(UserWarning) as caught:
        first = fit()
        compilations.clear()
        assert fit() == first and not compilations
        shift[0] = 0.2
        assert fit() != first
    assert any("from wide finite differences" in str(each.message) for each in caught)


def test_euler_errors_are_those_of_the_usual_equation():
    model = Saver()

    def rule(state):
        return {"consumption": jnp.minimum(0.7 + 0.2 * state.wealth, state.wealth)}

    errors = pj.euler_errors(model, rule, paths=8).errors["consumption"]
    nodes, chances = np.polynomial.hermite_e.hermegauss(21)
    later = rule(pj.Record(wealth=1.03 * 0.9 + np.exp(0.3 * nodes)))["consumption"]
    wanted = (0.95 * 1.03 * np.average(later**-3.0, weights=chances)) ** (-1 / 3)
    np.testing.assert_allclose(errors[:, 0], wanted / 1.1 - 1, rtol=1e-6)


@pytest.mark.slow
def test_every_verb_takes_a_population(tmp_path):
    population = pj.Population(Saver(), {"discount": [0.9, 0.98], "weight": [1, 3]})
    models, solution = [Saver(discount=0.9), Saver(discount=0.98)], pj.solve(population)

    def half(state):
        return {"consumption": 0.6 * state.wealth}

    np.testing.assert_allclose(solution.values, [pj.solve(each).value for each in models], rtol=1e-4)
    np.testing.assert_allclose(pj.evaluate(population, half).values, [pj.evaluate(x, half).value for x in models], 1e-4)
    richer = pj.replace(population, {"initial_wealth": 2 * (1 + pj.cost(population, half).percent / 100)})
    assert np.asarray(pj.evaluate(richer, half).value) == approx(solution.value, rel=1e-4)
    table = pj.sweep(population, {"people.discount_spread": [0.01, 0.02]})
    assert np.asarray(table.certainty_equivalent[1]) == approx(
        pj.solve(pj.replace(population, {"people.discount_spread": 0.02})).value, rel=1e-4
    )
    assert {"people.weight[0]", "discount"} <= set(pj.sensitivity(population).to_frame().parameter)
    pj.io.save(pj.run(population), tmp_path / "run")
    assert pj.io.load_run(tmp_path / "run", like=population).solution.values.tolist() == solution.values.tolist()
    assert np.asarray(pj.solve(population, pj.GradientAscent()).value) == approx(solution.value, rel=2e-3)


@pytest.mark.slow
def test_weights_starts_and_types_are_differentiable():
    def value(x):
        people = {
            "discount": x[0] + jnp.array([-0.03, 0.03]),
            "wealth": [x[1], 3.0],
            "weight": [x[2], 1.0],
            "age": [60, 62],
        }
        population = pj.Population(Saver(), people)
        solution = pj.solve(population, GRID)
        return jnp.stack([solution.value, pj.simulate(population, solution.rule).means["wealth"][4]])

    point = jnp.array([0.93, 2.0, 2.0])
    differences = np.array([(value(point + step) - value(point - step)) / 2e-3 for step in 1e-3 * np.eye(3)]).T
    np.testing.assert_allclose(jax.jacfwd(value)(point), differences, rtol=0.01)
    np.testing.assert_allclose(jax.grad(lambda x: value(x)[0])(point), differences[0], rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cairns_vasicek", "cocco_gomes_maenhout"])
def test_built_in_models_have_types(name):
    model = pj.load_model(name)
    population = pj.Population(model, {"risk_aversion": [4, 8]})
    solution, own = pj.solve(population), pj.solve(pj.replace(model, {"preferences.risk_aversion": 8}))
    assert np.asarray(solution.values[1]) == approx(own.value, rel=1e-9)
    paths = pj.simulate(population, solution.rule).by("risk_aversion")[8]
    alone = pj.simulate(population.model_of(1), own.rule, history=True)
    assert np.asarray(paths.means["wealth"][20]) == approx(
        alone.means["wealth"][20], abs=5 * paths.mean_errors["wealth"][20]
    )
    mix = pj.ConstantMix(assets=("stock" if name == "cairns_vasicek" else "equity", "cash"), weights=[0.5, 0.5])
    assert np.asarray(pj.evaluate(population, mix).values[1]) == approx(pj.evaluate(population.model_of(1), mix).value)


class Mortal(Saver):
    """With a value that is V itself, whose level differs from date to date."""

    def objective(self):
        preferences = pj.EpsteinZin(risk_aversion=4, eis=0.5, discount=self.discount, bequest=0.5)
        return pj.RecursiveUtility(preferences, survival=pj.PMA92(), estate="wealth", as_consumption=False)


@pytest.mark.slow
def test_someone_who_starts_later_has_the_epstein_zin_value_of_her_own_age():
    found = pj.solve(pj.Population(Mortal(), {"wealth": [2.0, 3.0], "age": [60, 64]})).values
    np.testing.assert_allclose(found, [pj.solve(x).value for x in (Mortal(), Mortal(first=64, initial_wealth=3))], 1e-4)


def test_weights_of_ones_own_are_not_passed_over_for_a_late_starter():
    class Doubled(pj.EpsteinZin):
        def weights(self, deaths):
            weights, log_level = super().weights(deaths)
            return weights, log_level + np.log(2)

    class Own(Saver):
        def objective(self):
            return pj.RecursiveUtility(Doubled(risk_aversion=4, eis=0.5, discount=self.discount), as_consumption=False)

    with pytest.raises(pj.InputError, match="need as_consumption=True"):
        pj.solve(pj.Population(Own(), {"age": [60, 64]}), pj.Grid(points=16, nodes=3))


def test_a_label_that_only_ends_like_age_is_a_label():
    assert list(pj.Population(Saver(), {"stage": [1, 2], "ID": [1.0, 2.0]}).roster().columns()["stage"]) == [1, 2]


@pytest.mark.slow
def test_the_life_cycles_own_solver_meets_its_euler_equations_and_too_little_equity_does_not():
    model = pj.load_model("cocco_gomes_maenhout", {"plan.entry_age": 60})
    best = pj.euler_errors(model, pj.solve(model).rule).summary()
    assert max(best["consumption"]["mean"], best["equity_share"]["mean"]) < -4
    timid = pj.euler_errors(model, pj.ConstantMix(assets=("equity", "cash"), weights=[0.1, 0.9])).errors["equity_share"]
    assert np.nanmin(timid) > 0.05


@pytest.mark.slow
def test_the_life_cycles_people_have_the_values_of_its_own_solver():
    model = pj.load_model("cocco_gomes_maenhout", {"plan.entry_age": 55})
    population = pj.Population(model, {"wealth": [0.0, 12.0], "income": [1.0, 3.0]})
    solution, richer = pj.solve(population), pj.replace(model, {"plan.initial_wealth": 12, "salary.initial": 3})
    own = [pj.solve(each) for each in (model, richer)]
    np.testing.assert_allclose(solution.values, [each.value for each in own], rtol=5e-4)
    np.testing.assert_allclose(pj.evaluate(population, own[0].rule).values, solution.values, rtol=5e-4)
    paths, alone = pj.simulate(population, solution.rule).by("id")[1], pj.simulate(richer, own[1].rule)
    assert np.asarray(paths.means["wealth"][9]) == approx(alone.means["wealth"][9], rel=0.02)
