"""Where survival depends on the state, simulated series are those of the living."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import Array

import pensionjax as pj
from pensionjax.analysis.calibration import _measured
from pensionjax.analysis.narrative import Simulated
from pensionjax.analysis.verbs import as_key
from pensionjax.io.saved import runs


class Illness(pj.Problem):
    kind = "illness"
    falls_ill: Array = pj.parameter("The chance, after the first date.", default=0.5)
    survives: Array = pj.parameter("The chance for the ill.", default=0.1)
    dates = range(3)
    states = {"ill": pj.Options([0, 1])}

    @property
    def shocks(self):
        # The spare outcomes keep the two paths of a pair from always differing.
        return {"ill": pj.Discrete([0, 1, 0], [0.9 - self.falls_ill, self.falls_ill, 0.1])}

    def start(self):
        return {"ill": 0}

    def choices(self, date, state):
        return {"effort": pj.Interval(0, 1)}

    def step(self, date, state, choice, shock):
        return {"ill": jnp.where(date == 0, shock.ill, state.ill)}

    def survival(self, date, state):
        return jnp.where(state.ill == 1, self.survives, 1.0)

    def objective(self):
        return pj.Rewards(lambda date, state, choice: 1 - choice.effort**2, survival=self.survival)


def idle(state):
    return {"effort": 0.0}


def share_ill(model):
    ill = model.falls_ill * model.survives
    return ill / (ill + 1 - model.falls_ill)


def test_means_errors_and_quantiles_are_those_of_the_living():
    found = pj.simulate(Illness(), idle, paths=2_001, chunk_size=300)
    alive, ill = np.asarray(found.alive)[:2_000, 2], np.asarray(found.history["ill"])[:2_000, 2]
    mean = alive @ ill / alive.sum()
    influence = (alive * (ill - mean) / alive.mean()).reshape(-1, 2).mean(axis=1)
    assert found.means["ill"][2] == pytest.approx(mean)
    assert found.mean_errors["ill"][2] == pytest.approx(influence.std(ddof=1) / 1_000**0.5)
    assert np.all(np.abs(found.means["ill"] - np.array([0, 0.5, 1 / 11])) <= 3 * found.mean_errors["ill"])
    assert found.quantiles("ill", [0, 0.75, 0.95, 1]).tolist() == [[0, 0, 0], [0, 1, 0], [0, 1, 1], [0, 1, 1]]
    assert list(found.means) == list(found.history) == ["effort", "ill"]


def test_their_derivatives_count_survival_and_the_chances_of_shocks():
    found = jax.grad(lambda model: pj.simulate(model, idle, paths=65_536).means["ill"][2])(Illness())
    exact = jax.grad(share_ill)(Illness())
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(exact), rtol=0.02)


def test_survival_by_date_alone_gives_no_weights():
    model = type("ByDate", (Illness,), {"survival": lambda self, date, state: 0.9**date})()
    assert jax.eval_shape(lambda: pj.simulate(model, idle, paths=16)).alive is None


def test_tables_fans_saved_runs_and_moments_are_weighted(tmp_path, monkeypatch):
    study = pj.Study(Illness(), pj.Grid(scan=4), sampling=pj.MonteCarlo(paths=512))
    run = pj.run(study)
    assert Simulated(run, "Date").spread("ill")[3].tolist() == [0, 1, 0]
    assert pj.io.to_frame(run, "series").query("series == 'ill'").p75.tolist() == [0, 1, 0]
    monkeypatch.setattr(runs, "_LARGE_HISTORY", 0)
    monkeypatch.setattr(runs, "_THINNED_HISTORY", 4_000)
    pj.io.save(runs.thinned(run), tmp_path / "run")
    loaded = pj.io.load_run(tmp_path / "run")
    assert loaded.simulation.alive.shape == loaded.simulation.history["ill"].shape != (512, 3)
    assert loaded.percentiles["ill"][3].tolist() == [0, 1, 0]
    _, noise = _measured(study, as_key(study.seed), (("ill", None),))
    assert np.sqrt(np.diag(noise)) == pytest.approx(np.asarray(run.simulation.mean_errors["ill"]))
