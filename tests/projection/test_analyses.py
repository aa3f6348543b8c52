import json

import numpy as np
import pandas as pd
import pytest

import pensionjax as pj
from pensionjax import projection as pr
from pensionjax.cli import main

SMALL = {"plan.entry_age": 61, "scored_paths": 2_048, "solver.iterations": 150, "solver.paths": 256}
UTILITY = SMALL | {"objective": {"kind": "utility", "risk_aversion": 3}, "solver.rule": "constant_mix"}


def command(capsys, *words, **changes):
    sets = [f"--set={key}={json.dumps(value)}" for key, value in changes.items()]
    with pytest.raises(SystemExit) as stop:
        main([*map(str, words), *sets, "--json"])
    captured = capsys.readouterr()
    assert stop.value.code == 0, captured.err
    return json.loads(captured.out)


@pytest.mark.slow
def test_one_command_reports_on_a_history_file_and_the_result_opens_again(tmp_path, capsys):
    returns = np.random.default_rng(0).normal([6, 2], [18, 6], (60, 2)).round(2)
    frame = pd.DataFrame(returns, pd.RangeIndex(1950, 2010, name="Year"), ["Equities (real)", "Bonds (real)"])
    frame.to_csv(tmp_path / "history.csv")
    changes = SMALL | {"plan.final_age": 69, "plan.initial_wealth": 3, "scenarios.file": str(tmp_path / "history.csv")}
    changes |= {"scenarios.held_out": [1990, 2009], "solver.rule": "table", "simulation.paths": 256}
    summary = command(capsys, "run", "whole_life", "--out", tmp_path / "out", **changes)
    assert summary["difference"]["lifestyle"] < -3 * summary["difference_error"]["lifestyle"] < 0
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert all(words in page for words in ("worst starting years", "chance of ruin", "History is one sample"))
    run, table = pj.io.load_run(tmp_path / "out"), pd.read_csv(tmp_path / "out" / "tables" / "rule.csv")
    row = table[table.age == 65].iloc[3]
    choice = run.solution.rule({"date": 65.0, "wealth": row.fund})
    np.testing.assert_allclose(choice["weights"], row[["weight.stock", "weight.bond"]].to_numpy(float), atol=1e-9)
    assert choice["withdrawal"] == pytest.approx(row.withdrawal_rate * row.fund)
    again = pj.load_model(tmp_path / "out" / "config.toml")
    np.testing.assert_allclose(again.scenarios.returns, 1 + returns / 100)


def test_a_config_names_a_scenario_file_and_a_providers_path(tmp_path):
    returns = np.random.default_rng(0).normal(0.03, 0.1, (40, 4))
    np.savez(tmp_path / "set.npz", stock=returns)
    (tmp_path / "path.csv").write_text("years_to_retirement,stock,cash\n4,100%,0%\n0,20%,80%\n")
    scenarios = {"file": str(tmp_path / "set.npz"), "units": "decimal", "money": "real", "frequency": "yearly"}
    scenarios |= {"risk_free_rate": 0.01, "held_out": 1}
    provider = {"file": str(tmp_path / "path.csv")}
    study = pj.load_config("target_date", UTILITY | {"scenarios": scenarios, "strategies": {"provider": provider}})
    fund = 0
    for year, share in enumerate([1, 0.8, 0.6, 0.4]):
        fund = (fund + 1) * (1.01 + share * (returns[:, year] - 0.01))
    again = pj.io.from_config(pj.io.to_config(study))
    assert pj.evaluate(again.model, again.strategies["provider"]).value == pytest.approx(np.mean(fund**-2.0) ** -0.5)
    with pytest.raises(pj.InputError, match="run for 4 years, but the plan runs for 5"):
        pj.solve(pj.replace(study.model, {"plan.entry_age": 60}))


@pytest.mark.slow
def test_sensitivities_agree_with_a_sweep():
    study = pj.load_config("target_date", UTILITY | {"strategies.lifestyle": "none", "plan.fee": 0.01})
    found = pj.sensitivity(study, ["plan.fee"])
    swept = pj.sweep(study, {"plan.fee": [0.009, 0.011]})
    for name in ("objective", "objective_by_rule.balanced"):
        assert found.derivatives[name]["plan.fee"] == pytest.approx(swept[name].diff()[1] / 0.002, rel=1e-3)
    assert "objective_error" in found.omitted


@pytest.mark.slow
def test_the_frontier_of_one_period_is_the_line_from_cash_to_stock(tmp_path, capsys):
    changes = SMALL | {"plan.entry_age": 64, "solver.rule": "constant_mix", "solver.iterations": 400}
    config = pj.io.to_config(
        pj.load_config("target_date", changes | {"objective": {"kind": "mean_variance", "aversion": 1}})
    )
    study = pj.io.from_config(config | {"strategies": {}})
    found = pr.frontier(study.model, study.method, points=5)
    np.testing.assert_allclose(found.mean_outcome, 1.01 + found.risk * 0.05 / 0.18, atol=2e-3)
    assert found.risk[0] < 0.01 and found.risk[-1] > 0.17 and np.all(np.diff(found.risk) > 0.01)
    columns = command(capsys, "frontier", "target_date", "--points=3", "--out", tmp_path / "out", **changes)
    assert columns["mean_outcome"] == sorted(columns["mean_outcome"])
    assert "Each point of the frontier" in (tmp_path / "out" / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_a_design_for_members_of_one_risk_aversion_and_no_contributions_is_their_constant_mix():
    model = pj.load_model("target_date", UTILITY | {"scored_paths": "none"})
    members = pj.Members(
        years_to_retirement=[2, 6],
        fund=[50, 300],
        salary=[25, 100],
        contribution_rate=[0, 0],
        risk_aversion=[4, 4],
        weight=[1, 2],
    )
    provider = pr.GlidePath(years_to_retirement=[0], weights=[[0, 1]])
    found = pj.design(model, members, provider=provider, target=2)
    returns, chances = model.source.quadrature(9, 0, None)
    shares = np.linspace(0, 1, 201)
    growths = np.asarray((1.01 + shares[:, None] * (returns["stock"] - 1.01)) ** -3.0 @ chances) ** (-1 / 3)
    np.testing.assert_allclose(found.default.weights[:, 0], shares[growths.argmax()], atol=0.03)
    frame, horizons = found.to_frame(), np.array([2, 6])
    np.testing.assert_allclose(frame.objective, [2, 3] * growths.max() ** horizons, rtol=2e-3)
    np.testing.assert_allclose(frame.provider_cost_percent, 100 * ((growths.max() / 1.01) ** horizons - 1), atol=0.2)
    np.testing.assert_allclose(frame.optimum, frame.objective, rtol=1e-3)  # her own optimum is that mix too
    assert frame.provider_shortfall.tolist() == [0, 0] and frame.shortfall[0] > 0.1
    assert "provider's" in found.story("", {}).answer
    with pytest.raises(pr.LimitError, match="The best found gives"):
        pj.design(model, members, target=5, max_shortfall=0.1, iterations=20)
