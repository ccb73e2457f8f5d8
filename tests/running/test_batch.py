import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import CIRCLE, Counter, gravity, spring

import jaxsplit as js


@pytest.mark.parametrize("count", [1, 601])
def test_batch_of_any_size_of_starts_parameters_times_and_steps(count):
    random = np.random.default_rng(0)
    k, x, t0 = random.uniform(0.5, 2, (3, count))
    ts, dt = random.uniform(-3, 6, (count, 3)), random.uniform(0.02, 0.1, count)
    states = js.State(x, np.zeros(count), t0)
    run = js.integrate_batch(js.newtonian(spring, k), states, ts, dt=dt, in_axes=(0, 0, 0))
    wanted = x[:, None] * np.cos(np.sqrt(k)[:, None] * (ts - t0[:, None]))
    np.testing.assert_allclose(run.x, wanted, atol=1e-12)
    assert run.ok.all() and run.status.shape == (count,)


@pytest.mark.slow
def test_batch_axis_may_be_any_and_vmaps_nest():
    gm, x = jnp.array([0.9, 1.0, 1.2]), jnp.array([[1.0, 1.1], [0.0, 0.2]])

    def batch(gm):
        states, axes = js.State(x, x[::-1]), (None, 1, None)
        return js.integrate_batch(js.newtonian(gravity, gm), states, 2.0, dt=0.02, in_axes=axes).x

    exact = jax.jit(jax.vmap(lambda gm: js.orbits.kepler(gm, x.T, x[::-1].T, 2.0)[0]))(gm)
    np.testing.assert_allclose(jax.jit(jax.vmap(batch))(gm), exact, atol=1e-10)


@pytest.mark.slow
def test_failing_orbit_spoils_neither_its_neighbours_nor_their_gradient():
    def final(gm):
        states = js.State([[1, 0], [0, 0], [1, 0]], [[0, 1], [0, 0], [0, 1]])
        return js.integrate_batch(js.newtonian(gravity, gm), states, 2 * np.pi, dt=0.1)

    with pytest.warns(RuntimeWarning, match="1 of 3 orbits, first orbit 1"):
        run = final(1.0)
    assert run.status.tolist() == [js.Status.DONE, js.Status.NON_FINITE, js.Status.DONE]
    np.testing.assert_allclose(run.x[::2], [[1, 0], [1, 0]], atol=1e-12)
    slope = jax.jit(jax.grad(lambda gm: jnp.nansum(final(gm).x[:, 1])))(1.0)
    assert slope == pytest.approx(2 * 4 * np.pi, rel=1e-10)


def test_new_batch_of_the_same_shape_compiles_nothing_and_bad_orbits_are_named(compiles):
    counter, ones = Counter(), np.ones(4)
    js.integrate_batch(js.newtonian(counter.force, 1.0), js.State(ones, ones), 1.0, dt=0.1)
    before, broken = len(compiles), js.State([1, 1, np.nan, 1], ones)
    with pytest.raises(ValueError, match="orbit 2: the start's x holds NaN"):
        js.integrate_batch(js.newtonian(counter.force, 2.0), broken, 9.0, dt=0.2)
    assert len(compiles) == before


def test_a_shared_fault_is_refused_before_anything_is_compiled(compiles):
    system = js.newtonian(lambda t, x: -(x**5))
    with pytest.raises(ValueError, match="tol is a relative error"):
        js.integrate_batch(system, js.State(np.ones(7), np.ones(7)), 1.0, tol=-1.0)
    with pytest.raises(ValueError, match="tol is a relative error"):
        js.crossings(system, js.State(1.0, 1.0), 1.0, lambda s: s.x, max_count=2, tol=-1.0)
    assert compiles == []


@pytest.mark.unoptimized
def test_a_uniform_field_adds_to_a_potential_in_a_batch():
    system = js.conservative(lambda t, x: x @ x / 2 - x @ np.array([1.0, 2.0]))
    ends = js.integrate_batch(system, js.State(*np.zeros((2, 3, 2))), np.pi, dt=0.1)
    np.testing.assert_allclose(ends.x, [[2, 4]] * 3)


def test_sizes_that_disagree_are_named():
    system = js.newtonian(gravity, np.ones(3))
    with pytest.raises(ValueError, match=r"3 in system.*2 in state\.x"):
        js.integrate_batch(system, CIRCLE, 1.0, dt=0.1, in_axes=(0, 0, None))


@pytest.mark.parametrize("array", [np.array, jnp.array])
def test_bad_rows_are_named_before_anything_is_run_or_else_end_alone(array, compiles):
    x, v = np.ones((2, 14))
    x[[0, 5]], v[2] = np.nan, np.inf
    system, states = js.newtonian(spring, 1.0), js.State(array(x), array(v))
    before = len(compiles)
    with pytest.raises(ValueError, match=r'orbit 0: .* x holds NaN.*orbits 2, 5\..*invalid="flag"'):
        js.integrate_batch(system, states, 1.0, dt=0.1)
    with pytest.raises(ValueError, match=r"orbits 1, 2, .* 9 and 4 more"):
        js.integrate_batch(system, states.replace(v=v * np.nan), 1.0, dt=0.1)
    assert len(compiles) == before
    run = js.integrate_batch(system, states, 1.0, dt=0.1, invalid="flag")
    is_bad = ~np.isfinite(x + v)
    np.testing.assert_array_equal(run.status, is_bad * js.Status.INVALID_INPUT)
    np.testing.assert_array_equal(run.ok, ~is_bad)
    np.testing.assert_allclose(run.x, np.where(is_bad, np.nan, np.cos(1) + np.sin(1)))
    with pytest.raises(ValueError, match="^dt must be positive"):
        js.integrate_batch(system, states, 1.0, dt=-0.1, invalid="flag")
    with pytest.raises(ValueError, match="give 'raise' or 'flag'"):
        js.integrate_batch(system, states, 1.0, invalid="skip")


@pytest.mark.slow
def test_a_bad_step_among_jax_arrays_is_named():
    states = js.State(jnp.ones(3), jnp.ones(3))
    with pytest.raises(ValueError, match=r"orbit 1: dt must be positive.*invalid: orbit 2\."):
        js.integrate_batch(js.newtonian(spring, 1.0), states, 1.0, dt=jnp.array([0.1, -1, 0]))


@pytest.mark.slow
@pytest.mark.unoptimized
@pytest.mark.parametrize("options", [{}, {"dt": 1.0}])
def test_a_flagged_star_spoils_no_derivative_of_the_catalogue(options):
    def total(p, distance):
        stars = js.orbits.from_sky(10, 20, distance, 1, 2, 3, z_sun=p[0], invalid="flag")
        halo = js.conservative(js.potentials.logarithmic(p[1]))
        return js.integrate_batch(halo, stars, 20.0, invalid="flag", **options).x[0, 0]

    p, slopes = np.array([0.02, 0.22]), jax.jit(jax.grad(total))
    wanted = slopes(p, np.array([1.0, 2.0, 3.0]))
    np.testing.assert_allclose(slopes(p, np.array([1.0, -2.0, np.nan])), wanted, equal_nan=False)
