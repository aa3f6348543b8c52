import dataclasses
import tomllib
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

import pensionjax as pj
from pensionjax.core.parts import Parameter
from pensionjax.io import from_config, load_config, load_model, to_config
from pensionjax.io.config import reference
from pensionjax.io.config.studies import bundled

VASICEK = bundled()["cairns_vasicek"].read_text("utf-8")


@pytest.mark.parametrize("name", bundled())
def test_a_study_turns_back_into_the_same_config(name):
    study = load_config(name)
    for text in (tomli_w.dumps(to_config(study)), reference.commented_config(study)):
        assert eqx.tree_equal(from_config(tomllib.loads(text)), study)


def test_the_reference_of_keys_is_current():
    """To renew it, replace the end of the page with the output of `pensionjax keys --markdown`."""
    page = (Path(__file__).parents[2] / "docs" / "configs.md").read_text("utf-8")
    assert page.endswith(reference.markdown())


def test_overrides_reach_any_depth():
    changes = {
        "market.rate.initial": np.float64(0.03),
        "constraints.long_only": True,
        "strategies.B-10.switch_years": 7,
    }
    study = load_config("cairns_vasicek", changes | {"simulation.paths": 1e3, "strategies.M": "none"})
    assert (study.model.market.rate.initial, study.model.constraints.long_only) == (0.03, True)
    assert (study.strategies["B-10"].switch_years, study.sampling.paths, "M" in study.strategies) == (7, 1000, False)


def test_a_new_kind_keeps_the_shared_keys_and_drops_the_rest(file):
    assert load_model("cairns_vasicek", {"market.rate.kind": "cir"}).market.rate.reversion == 0.25
    assert load_model("cairns_vasicek", {"market.rate.kind": "constant"}).market.rate.initial == 0.06
    gridded = file(VASICEK + '[solver]\nmethod = "grid"\npoints = 32\nsteps = 8', "study.toml")
    assert load_config(gridded, {"solver.method": "grid"}).method == pj.Grid(points=32, steps=8)
    assert load_config(gridded, {"solver.method": "auto"}).method is None
    assert load_config(gridded, {"solver.method": "gradient_ascent"}).method.steps == pj.GradientAscent().steps
    assert load_config("cairns_vasicek", {"solver.points": 32}).method == pj.Grid(points=32)


def test_files_are_relative_to_the_config_and_overrides_to_the_current_folder(tmp_path, monkeypatch):
    (tmp_path / "study").mkdir()
    (tmp_path / "study" / "curve.csv").write_text("maturity,rate\n1,3%\n60,4%")
    (tmp_path / "study" / "path.csv").write_text("years,stock,bond\n0,0.2,0.5\n10,0.9,0.1")
    (tmp_path / "curve.csv").write_text("maturity,rate\n1,1%\n60,2%")
    tables = tomllib.loads(VASICEK)
    tables["market"]["rate"] = {"curve": {"file": "curve.csv"}, "reversion": 0.2, "volatility": [-0.02, 0]}
    tables["market"]["rate"]["kind"] = "hull_white"
    tables["strategies"] = {"provider": {"file": "path.csv", "interpolation": "step"}}
    (tmp_path / "study" / "a.toml").write_text(tomli_w.dumps(tables))
    monkeypatch.chdir(tmp_path)
    study = load_config("study/a.toml")
    assert study.model.market.rate.curve.rates.tolist() == [0.03, 0.04]
    path = study.strategies["provider"]
    assert (path.weights.tolist(), path.interpolation) == ([[0.5, 0.2], [0.1, 0.9]], "step")
    assert eqx.tree_equal(from_config(to_config(study)), dataclasses.replace(study, readings=()))
    moved = load_model("study/a.toml", {"market.rate.curve.file": "curve.csv"})
    assert moved.market.rate.curve.rates.tolist() == [0.01, 0.02]


def test_a_life_table_file_stands_in_for_the_built_in_one(file):
    model, ages = load_model("blake_wright_zhang"), np.arange(20, 121)
    rates = np.asarray(model.mortality.death_probability(ages)).round(6)
    rows = "".join(f"{age},{rate},0.5\n" for age, rate in zip(ages, rates, strict=True))
    changes = {"mortality.file": file("age,male,female\n" + rows), "mortality.sex": "male"}
    read = load_model("blake_wright_zhang", changes)
    np.testing.assert_allclose(read.death_probabilities, model.death_probabilities, rtol=1e-11)
    with pytest.raises(pj.InputError, match=r"mortality\.file .* holds 2 life tables"):
        load_model("blake_wright_zhang", {"mortality.file": changes["mortality.file"]})
    tables = tomllib.loads(bundled()["blake_wright_zhang"].read_text("utf-8"))
    tables["mortality"] = {"file": "absent.csv", "year": 1950}
    assert from_config(tables, {"mortality.kind": "pma92"}).model.mortality.year == 2010


def test_a_users_own_kind_is_found():
    class Floored(pj.Vasicek):
        kind = "floored"
        floor: "Parameter" = pj.parameter("The least rate.", default=0.0, rate=True)

    rate = load_model("cairns_vasicek", {"market.rate.kind": "floored", "market.rate.floor": 0.01}).market.rate
    assert (type(rate), rate.floor, rate.mean) == (Floored, 0.01, 0.06)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("preferences.risk_aversoin", 6, "is not a known key; the nearest is preferences.risk_aversion"),
        ("preference.risk_aversion", 6, "is not a known key; the nearest is preferences.risk_aversion"),
        ("horizon", 6, "is not a known key; the nearest is plan.horizon"),
        ("solver.point", 60, "is not a known key; the nearest is solver.points"),
        ("market.rate.initial", 6, "must be a decimal: write 0.06 for 6%"),
        ("market.rate.initial", "6%", "must be a number: write 0.06 for 6%"),
        ("market.rate.kind", "vasicec", "must be one of"),
        ("market.volatility", [[0.1, 0], [0.1]], "must be a matrix"),
        ("market.stock_premium", 0.06, 'is not a key of "loadings"'),
        ("plan.horizon", True, "must be a number"),
        ("plan.horizon", float("nan"), "must be finite"),
        ("plan.horizon", -1, "must be above 0"),
        ("plan.horizon.years", 1, "is not a known key"),
        ("plan", 1, "must be a table"),
        ("constraints.long_only", "yes", "must be true or false"),
        ("simulation.paths", 10**12, "must be at most 1,000,000,000"),
        ("solver.points", 20.5, "must be a whole number"),
        ("solver.method", "magic", "must be one of"),
        ("strategies.B-5.switch_years", 0, "must be above 0"),
        ("seed", -1, "must be a whole number"),
        ("model", "pension", "must be one of"),
    ],
)
def test_errors_give_the_file_the_key_and_what_was_expected(key, value, message):
    with pytest.raises(pj.InputError) as error:
        load_config("cairns_vasicek", {key: value})
    assert str(error.value).startswith(f"cairns_vasicek: {key} {message}")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizon = 20", "", "plan.horizon is missing: expected a number"),
        ("mean = 0.06", "mean = 6%", "line .*mean = 6%\nWrite 0.06 for 6%"),
        ("mean = 0.06", "mean = 0,06", "\nWrite decimals with a point"),
        ('"vasicek"', "“vasicek”", "\nUse straight quotes"),
        (VASICEK, "", "is empty"),
    ],
    ids=range(5),
)
def test_faults_in_the_file(file, old, new, message):
    with pytest.raises(pj.InputError, match=r"study\.toml: .*" + message):
        load_config(file(VASICEK.replace(old, new), "study.toml"))


def test_an_unknown_name_gets_the_nearest():
    with pytest.raises(pj.InputError, match="the nearest is cairns_vasicek"):
        load_config("cairns_vasicec")


def test_configs_as_windows_saves_them(file):
    text = VASICEK.replace("stochastic", "é").replace("\n", "\r\n")
    clean = load_config(file(text, "study.toml"))
    for encoding in ("utf-8-sig", "utf-16"):
        assert eqx.tree_equal(load_config(file(text.encode(encoding), "study.toml")), clean)
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert eqx.tree_equal(load_config(file(text.encode("cp1252"), "study.toml")), clean)


_KEYS = [key.key.replace("NAME", "S") for key in reference.study_keys() + reference.model_keys(pj.accumulation.Model)]
_SCALARS = st.booleans() | st.integers() | st.floats() | st.text(max_size=5) | st.sampled_from(["none", "grid", "cir"])
_VALUES = st.recursive(
    _SCALARS, lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(), inner), max_leaves=4
)


@given(st.lists(st.tuples(st.sampled_from(_KEYS), st.integers(1, 3), _VALUES), min_size=10, max_size=10))
def test_any_value_gives_a_study_that_round_trips_or_a_refusal(changes):
    for key, depth, value in changes:
        try:
            study = load_config("cairns_vasicek", {".".join(key.split(".")[:depth]): value})
        except pj.InputError:
            continue
        assert eqx.tree_equal(from_config(to_config(study)), study)
