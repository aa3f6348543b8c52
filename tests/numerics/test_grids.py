import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pensionjax.numerics import newton, search
from pensionjax.numerics.dependence import dependence, downstream
from pensionjax.numerics.interpolation import ContinuousAxis, Cubics, read
from pensionjax.numerics.special import within


def axis(low, high, points, scale=1.0):
    return ContinuousAxis.spanning(*jnp.array([low, high, scale]), points)


@jax.jit
def cubic(axes, table, *point):
    return Cubics.through(table[None], axes).at(jnp.int32(0), point)


def test_cubics_converge_at_fourth_order_and_go_on_as_lines():
    x, errors = jnp.linspace(1, 8, 101), []
    for points in (21, 41):
        nodes = axis(0, 20, points)
        errors.append(np.abs(cubic([nodes], jnp.log1p(nodes.nodes), x) - jnp.log1p(x)).max())
    assert errors[1] < errors[0] / 12 < 1e-5
    np.testing.assert_allclose(cubic([nodes], 3 * nodes.nodes + 1, 10 * x - 20), 30 * x - 59, atol=1e-9)


def test_no_interpolation_rings_beside_a_jump():
    nodes, x = axis(-3, 5, 21), jnp.linspace(-3, 5, 400)
    step = (nodes.nodes > 1).astype(float)
    for values in (cubic([nodes], step, x), jax.jit(lambda x: read(step, [nodes.monotone(x)]))(x)):
        assert np.diff(values).min() > -1e-12


@pytest.mark.parametrize("size", [1, 2, 3])
def test_the_search_finds_the_higher_of_two_peaks_inside_or_on_a_face(size):
    rng = np.random.default_rng(size)
    peak = rng.uniform(-0.1, 1.1, (size, 1, 200))
    decoy = peak.copy()
    decoy[0] = np.where(peak[0] > 0.5, 0.25, 0.75)
    top = -np.sum((np.clip(peak, 0, 1) - peak) ** 2, axis=0)

    def functions(x):
        lower = top - 1e-4 - jnp.sum((x - np.clip(decoy, 0, 1)) ** 2, axis=0)
        return jnp.maximum(-jnp.sum((x - peak) ** 2, axis=0), lower)

    found, undefined = jax.jit(lambda guess: search.maximise(functions, guess, 24, 1.0))(jnp.full((size, 200), 0.5))
    np.testing.assert_allclose(found.value, top[0], atol=1e-6)
    np.testing.assert_allclose(newton.fraction(found.point), np.clip(peak[:, 0], 0, 1), atol=1e-3)
    assert not undefined.any()


def test_dependence_follows_the_traced_program():
    inputs = dict.fromkeys("abc", jnp.ones(()))
    found = dependence(lambda x: {"p": jnp.where(x["a"] > 0, x["b"], 1), "q": x["c"], "r": 2.0}, inputs)
    assert found == {"p": {"a", "b"}, "q": {"c"}, "r": set()}


def test_dependence_is_followed_through_any_number_of_steps():
    reads = {"c": {"b"}, "b": {"a", "z"}, "a": {"choice"}, "z": {"z", "shock"}}
    assert downstream(reads, "choice") == {"a", "b", "c"}


def test_a_value_on_its_limit_keeps_its_whole_derivative():
    values, slopes = jax.jvp(lambda x: within(x, 0.0, 1.0), (jnp.array([-1, 0, 0.5, 1, 2]),), (jnp.ones(5),))
    assert values.tolist() == [0, 0, 0.5, 1, 1]
    assert slopes.tolist() == [0, 1, 1, 1, 0]


def test_the_search_follows_a_narrow_curved_ridge():
    top = np.random.default_rng(0).uniform(0.1, 0.9, 100)

    def functions(x):
        return -0.05 * (x[0] - top) ** 2 - 20 * (x[1] - 0.2 / (1.2 - x[0])) ** 2 - 1e-4 * (x[2] - 0.3) ** 2

    found, _ = jax.jit(lambda guess: search.maximise(functions, guess, 12, 1.0))(jnp.ones((3, 100)))
    assert found.value.min() > -1e-6
