import runpy
import sys
from pathlib import Path

import matplotlib
import pandas as pd
import pytest

FOLDER = Path(__file__).parents[1] / "experiments"


@pytest.fixture
def run(monkeypatch):
    """Runs a script in this process, so that it shares compiled programs with the other tests."""
    monkeypatch.setenv("PENSIONJAX_CACHE", "off")
    monkeypatch.syspath_prepend(FOLDER)

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        with matplotlib.rc_context():
            runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")

    return run


@pytest.mark.parametrize(
    ("name", "figures"),
    [
        ("cairns_blake_dowd", 6),
        ("ma", 8),
        ("battocchio", 1),
        ("blake_wright_zhang", 19),
        pytest.param("cocco_gomes_maenhout", 3, marks=pytest.mark.slow),
        ("menoncin_scaillet", 5),
        pytest.param("readme_figure", 1, marks=pytest.mark.slow),
    ],
)
def test_a_quick_run_writes_every_figure(run, tmp_path, name, figures):
    run(name, "--quick", "--out", tmp_path)
    assert len(list(tmp_path.glob("*.png"))) >= figures
    assert all(len(pd.read_csv(table)) for table in tmp_path.glob("*.csv"))


@pytest.mark.slow
@pytest.mark.optimised
def test_calibration_recovers_preferences_from_simulated_profiles(run, tmp_path):
    run("calibration", "--quick", "--out", tmp_path)
    table = pd.read_csv(tmp_path / "recovered_preferences.csv")
    assert (table["start"] / table["true"]).tolist() == pytest.approx([1.3, 0.7, 1.3])
    assert table["fitted"].tolist() == pytest.approx(table["true"].tolist(), rel=0.01)
    assert (tmp_path / "implied_risk_aversion.png").exists()


@pytest.mark.optimised
@pytest.mark.slow
def test_the_demo_prints_both_optima_and_six_costs(run, capsys):
    run("demo")
    printed = capsys.readouterr().out
    assert "0.16500" in printed
    assert "by gradient ascent  0.1649" in printed
    assert all(cost in printed for cost in ("5.6%", "15.1%", "6.6%", "13.0%", "13.4%", "17.8%"))
