import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import pensionjax as pj

SMALL = pj.Grid(points=33, steps=24)


@pytest.fixture(scope="module")
def study():
    return pj.Study(pj.load_model("cairns_simple"), SMALL)


def test_a_sweep_matches_single_solves_and_flags_a_bad_point(study):
    vary = {
        "constraints.long_only": [False, True],
        "preferences.risk_aversion": [2, -1],
        "salary.exposure[0]": [0, 0.1],
    }
    table = pj.sweep(study, vary)
    assert list(table.columns) == [*vary, "certainty_equivalent", "error", "status", "message"]
    assert table["status"].tolist() == ["ok", "ok", "invalid_input", "invalid_input"] * 2
    for row in table.to_dict("records"):
        if row["status"] == "ok":
            alone = pj.solve(pj.replace(study.model, {key: row[key] for key in vary}), SMALL).certainty_equivalent
            assert row["certainty_equivalent"] == pytest.approx(float(alone), rel=1e-12)
        else:
            assert np.isnan(row["certainty_equivalent"])
            assert row["message"].startswith("preferences.risk_aversion must be above 0")


def test_an_interrupted_sweep_resumes_and_another_job_is_refused(study, tmp_path):
    vary, store = {"plan.horizon": np.arange(5, 15)}, pj.io.Checkpoint(tmp_path)

    def stop(label, done, total):
        if done >= 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        pj.sweep(study, vary, chunk_size=2, progress=stop, checkpoint=store)
    resumed = pj.sweep(study, vary, chunk_size=2, checkpoint=store)
    pd.testing.assert_frame_equal(resumed, pj.sweep(study, vary), rtol=1e-12)
    with pytest.raises(pj.InputError, match="different job"):
        pj.sweep(study, {"plan.horizon": np.arange(6, 16)}, chunk_size=2, checkpoint=store)


def test_an_optimisation_resumes_only_with_its_own_optimiser(study, tmp_path):
    start, method = (
        pj.accumulation.ConstantMix(weights=jnp.zeros(1)),
        pj.GradientAscent(iterations=50, paths=8, steps=4),
    )
    store, adam, reports = pj.io.Checkpoint(tmp_path), optax.adam(0.01), []

    def fit(optimiser=adam, **options):
        return pj.optimise(study.model, start, method, optimiser=optimiser, score=SMALL, **options)

    def stop(label, done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(checkpoint=store, progress=stop)
    resumed = fit(checkpoint=store, progress=lambda label, done, total: reports.append(done))
    assert reports == [40, 50]
    np.testing.assert_array_equal(resumed.trace, fit().trace)
    with pytest.raises(pj.InputError, match="different job"):
        fit(optax.adam(0.05), checkpoint=store)


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({}, "at least one key"),
        ({"plan.horizon": []}, "one or more values"),
        ({"plan.horizon": ["ten"]}, "takes numbers"),
        ({"plan.horizn": [10]}, "nearest"),
        ({"plan.target": ["fame"]}, "must be one of"),
        ({"plan.horizon": range(10_000), "plan.fee": range(10_000)}, "limit is 10,000,000"),
    ],
)
def test_bad_sweeps_are_refused(study, vary, message):
    with pytest.raises(pj.InputError, match=message):
        pj.sweep(study, vary)


SHORT_LIFE = {"plan.entry_age": 50, "plan.final_age": 80}
LOADED = {"annuity.kind": "gradual", "plan.state_pension": 0.2, "salary.transitory_volatility": 0.1}


@pytest.mark.slow
@pytest.mark.parametrize(("changes", "with_strategies"), [({}, False), (LOADED, True)], ids=str)
def test_retirement_ages_share_one_compilation_and_match_single_solves(changes, with_strategies, compilations):
    study = pj.load_config("blake_wright_zhang", SHORT_LIFE | changes)
    study = study if with_strategies else pj.Study(study.model)
    compilations.clear()
    table = pj.sweep(study, {"plan.retirement_age": [50, 51, 60, 67, 80, 81]}).set_index("plan.retirement_age")
    assert sum("_rows_at_once" in name for name in compilations) == 1
    assert table["status"].tolist() == ["invalid_input", "ok", "ok", "ok", "ok", "invalid_input"]
    assert "must be above entry_age" in table["message"][50]
    assert "must be at least retirement_age" in table["message"][81]
    for age in (51, 67):
        model = pj.replace(study.model, {"plan.retirement_age": age})
        alone = pj.solve(model)
        assert table["value"][age] == pytest.approx(float(alone.value), rel=1e-10)
        assert table["annuitisation_ratio"][age] == pytest.approx(float(alone.annuitisation_ratio), rel=1e-8)
    if with_strategies:
        cost = pj.cost(model, study.strategies["lifestyle"], optimum=alone)
        assert table["cost_percent.lifestyle"][67] == pytest.approx(float(cost.percent), rel=1e-5)


def test_a_retirement_age_between_birthdays_is_refused():
    with pytest.raises(pj.ParameterError, match="whole number"):
        pj.sweep(pj.load_model("liquid_saver"), {"plan.retirement_age": [60.5]})
