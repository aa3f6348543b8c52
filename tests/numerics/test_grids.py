import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pensionjax.numerics import newton, search
from pensionjax.numerics.cuts import halves
from pensionjax.numerics.dependence import dependence, downstream
from pensionjax.numerics.interpolation import TICKS, ContinuousAxis, Spacing
from pensionjax.numerics.mesh import Cubics, Mesh
from pensionjax.numerics.special import within


def axis(low, high, points, scale=1.0):
    return ContinuousAxis.spanning(*jnp.array([low, high, scale]), points)


@jax.jit
def cubic(axes, table, x):
    return Cubics.through(Mesh(("x",), tuple(axes)), table, ("x",)).at({"x": x}, {})


def read(kind, nodes, tables, x):
    mesh, tables = Mesh(("x",), (nodes,)), jnp.stack(tables)
    return jax.jit(jax.vmap(lambda x: mesh.read(kind, {"x": x}, (tables, jnp.arange(len(tables)))), out_axes=1))(x)


def test_uneven_nodes_of_a_traced_number_give_the_same_cubics():
    rng = np.random.default_rng(0)
    ticks = [[0, *np.sort(rng.choice(TICKS - 1, count, replace=False) + 1), TICKS] for count in (30, 25)]
    x, y = rng.uniform(0.5, 3.5, (2, 50))

    @jax.jit
    def found(spacings):
        mesh = Mesh(
            ("x", "y"), tuple(axis(0, 4, each) for each in spacings), None if spacings[0].used is None else 2_000
        )
        at = mesh.values(mesh.indices(jnp.arange(mesh.length, dtype=jnp.int32)))
        return Cubics.through(mesh, jnp.exp(at["x"] / 4 - at["y"] / 5), mesh.names).at({"x": x, "y": y}, {})

    fixed, traced = (found([Spacing.of(each, room) for each in ticks]) for room in (None, 40))
    np.testing.assert_allclose(traced, fixed, rtol=1e-12)
    np.testing.assert_allclose(fixed, np.exp(x / 4 - y / 5), rtol=5e-4)


def test_a_maximiser_is_not_averaged_across_its_jump():
    nodes, x = axis(0, 4, 21), jnp.linspace(1, 3, 400)
    best = lambda x: (jnp.maximum(x, 3 * x - 4.2), jnp.where(x < 2.1, 0.1 + x / 50, 0.9 - x / 40))  # noqa: E731
    np.testing.assert_allclose(read("unaveraged", nodes, best(nodes.nodes), x)[1], best(x)[1], atol=2e-3)


def test_a_function_is_cut_at_the_fewest_numbers_that_its_early_inputs_act_through():
    def step(early, late, shared):
        saved = lambda: jnp.maximum(early[0] + shared - early[1], 0)  # noqa: E731
        return saved() * jnp.exp(late), jnp.sqrt(saved()) + late

    early, late, shared = [jnp.array(5.0), jnp.array(2.0)], jnp.array(0.1), jnp.array(1.0)
    found = halves(step, early, late, shared, most=2)
    assert (found.before(early, shared), found.reads) == ([4.0], [False])
    np.testing.assert_allclose(found.after([jnp.array(9.0)], late, shared), [9 * np.exp(0.1), 3.1])
    assert halves(lambda x, late, _: x[0] * late + x[1], early, late, shared, most=1) is None
    assert (
        halves(lambda x, late, _: (x[0] + x[1]) * late + x[0] * x[1] * late**2 + x[1], early, late, shared, 2) is None
    )


@pytest.mark.parametrize("has_slopes", [True, False])
def test_the_search_ends_on_a_kink_and_finds_a_narrow_peak_in_more_sections(has_slopes):
    top = np.random.default_rng(0).uniform(0.05, 0.45, 100)

    def functions(x):
        return jnp.maximum(-0.05 - (x[0] - 0.8) ** 2, jnp.minimum(7 * (x[0] - top), 11 * (top - x[0])))

    found = jax.jit(
        lambda count: search.maximise(functions, jnp.full((1, 100), 0.9), search.Search(8, count, 1.0, has_slopes))[0]
    )
    assert np.mean(found(1).value < -0.04) > 0.2
    np.testing.assert_allclose(newton.fraction(found(20).point[0]), top, atol=2e-6 if has_slopes else 1e-4)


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
    for values in (cubic([nodes], step, x), read("monotone", nodes, [step], x)[0]):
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

    found, undefined = jax.jit(lambda guess: search.maximise(functions, guess, search.Search(24, unit=1.0)))(
        jnp.full((size, 200), 0.5)
    )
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

    found, _ = jax.jit(lambda guess: search.maximise(functions, guess, search.Search(12, unit=1.0)))(jnp.ones((3, 100)))
    assert found.value.min() > -1e-6
