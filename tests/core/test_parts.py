import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pensionjax as pj
from pensionjax.core.parts import is_valid
from pensionjax.core.results import Status
from pensionjax.core.trees import scalars, trainable


@pytest.mark.parametrize("value", [6, 6.0, np.int64(6), np.float32(6), jnp.asarray(6), jnp.asarray(6.0)])
def test_every_way_of_typing_a_number_gives_one_type(value):
    stored = pj.PowerUtility(risk_aversion=value).risk_aversion
    assert jax.typeof(stored) == jax.typeof(jnp.zeros(()))


@pytest.mark.parametrize("value", ["6", True, None, [1, 2], float("inf"), {"a": 1}])
def test_what_is_not_one_finite_number_is_refused_by_name(value):
    with pytest.raises(pj.ParameterError, match="risk_aversion must be"):
        pj.PowerUtility(risk_aversion=value)


@pytest.mark.parametrize("options", [{"points": 3}, {"points": 100.5}, {"steps": 10**6}, {"extrapolate": "yes"}])
def test_settings_are_checked(options):
    with pytest.raises(pj.ParameterError, match=next(iter(options))):
        pj.Grid(**options)


def test_under_a_trace_validity_is_data():
    flags = jax.vmap(lambda x: is_valid(pj.PowerUtility(risk_aversion=x)))(jnp.array([2, -2, jnp.nan]))
    assert flags.tolist() == [True, False, False]


def test_entries_of_arrays_have_keys():
    model = pj.replace(pj.load_model("cairns_vasicek"), {"market.volatility[1][0]": 0.05, "salary.exposure[0]": 0})
    values = scalars(pj.parameters(model))
    assert [values[f"market.volatility[1][{i}]"] for i in (0, 1)] == [0.05, 0.2]
    assert [values[f"salary.exposure[{i}]"] for i in (0, 1)] == [0, 0.02]
    with pytest.raises(pj.ParameterError, match="not an entry"):
        pj.replace(model, {"salary.exposure[2]": 0})


def test_fixed_fields_are_not_trained_even_inside_a_users_module():
    class Scaled(eqx.Module):
        path: pj.accumulation.GlidePath
        scale: jax.Array
        label: str

    mask = trainable(Scaled(pj.accumulation.GlidePath(years_to_retirement=[0], weights=[[1]]), jnp.ones(()), "mine"))
    assert (mask.path.years_to_retirement, mask.path.weights, mask.scale, mask.label) == (False, True, True, False)


def test_every_status_has_its_own_message():
    assert len({status.message for status in Status}) == len(Status.__members__)
